//! A router that documents itself: each route's OpenAPI entry comes from its handler's types.

use std::sync::Arc;

use axum::extract::Request;
use axum::handler::Handler;
use axum::routing::{MethodFilter, on};
use axum::{Extension, Json, Router};
use http::{Method, StatusCode};
use schemars::JsonSchema;
use schemars::generate::{Contract, SchemaSettings};
use serde_json::{Value, json};

use super::{Admin, Answer, State};
use crate::api::rest::answers::{Created, Csv, Exposition, Verdict};
use crate::api::rest::extract::{Body, Id, IdempotencyKey, Query};
use crate::api::rest::paging::{Item, Listing};

#[derive(Default)]
pub struct Routes {
    pub router: Router<Arc<Admin>>,
    pub paths: serde_json::Map<String, Value>,
}

/// An argument or a result of a handler, which adds itself to the OpenAPI operation.
pub trait Documented {
    fn document(_operation: &mut Value) {}
}

/// `Arguments` is the tuple by which axum knows the handler.
pub trait DocumentedHandler<Arguments> {
    fn document(operation: &mut Value);
}

impl Routes {
    pub fn add<H, T>(mut self, method: Method, path: &str, summary: &str, handler: H) -> Self
    where
        H: Handler<T, Arc<Admin>> + DocumentedHandler<T>,
        T: 'static,
    {
        let mut operation = json!({ "summary": summary, "parameters": [], "responses": {} });
        H::document(&mut operation);
        self.paths.entry(path).or_insert(Value::Null)[method.as_str().to_lowercase()] = operation;
        self.router =
            self.router.route(path, on(method.try_into().unwrap_or(MethodFilter::GET), handler));
        self
    }
}

/// Only the `guarded` routes need the token.
pub fn document(guarded: &Routes, open: &Routes) -> Value {
    let mut paths = open.paths.clone();
    for operation in
        paths.values_mut().filter_map(Value::as_object_mut).flat_map(|path| path.values_mut())
    {
        operation["security"] = json!([]);
    }
    paths.extend(guarded.paths.clone());
    let text = json!({ "type": "string" });
    let detail =
        json!({ "type": "object", "properties": { "field": text, "message": text, "code": text } });
    let error = json!({
        "type": "object",
        "required": ["code", "message"],
        "properties": { "code": text, "message": text, "requestId": text, "details": { "type": "array", "items": detail } },
    });
    json!({
        "openapi": "3.1.0",
        "info": { "title": "Tollgate admin API", "version": env!("CARGO_PKG_VERSION") },
        "security": [{ "adminToken": [] }],
        "paths": paths,
        "components": {
            "securitySchemes": { "adminToken": { "type": "http", "scheme": "bearer" } },
            "responses": { "Error": { "description": "A reason from the catalogue", "content": { "application/json": { "schema": error } } } },
        },
    })
}

pub fn schema<T: JsonSchema>(contract: Contract) -> Value {
    let settings = SchemaSettings::draft2020_12()
        .with(|it| (it.inline_subschemas, it.meta_schema, it.contract) = (true, None, contract));
    settings.into_generator().into_root_schema_for::<T>().into()
}

pub fn respond(operation: &mut Value, status: StatusCode, content_type: &str, schema: Value) {
    let content = json!({ content_type: { "schema": schema } });
    operation["responses"][status.as_str()] =
        json!({ "description": status.canonical_reason(), "content": content });
}

fn add_parameter(operation: &mut Value, place: &str, name: &str, schema: Value) {
    let parameter =
        json!({ "name": name, "in": place, "required": place == "path", "schema": schema });
    operation["parameters"].as_array_mut().into_iter().for_each(|all| all.push(parameter.clone()));
}

impl Documented for State {}
impl<T> Documented for Extension<T> {}

impl Documented for Id {
    fn document(operation: &mut Value) {
        add_parameter(operation, "path", "id", json!({ "type": "string", "minLength": 1 }));
    }
}

impl Documented for IdempotencyKey {
    fn document(operation: &mut Value) {
        add_parameter(
            operation,
            "header",
            "Idempotency-Key",
            json!({ "type": "string", "minLength": 1 }),
        );
    }
}

impl<T: JsonSchema> Documented for Query<T> {
    fn document(operation: &mut Value) {
        for (name, field) in
            schema::<T>(Contract::Deserialize)["properties"].as_object().into_iter().flatten()
        {
            // In a query, an optional field is absent rather than null.
            let mut field = field.clone();
            if field["type"].is_array() {
                field["type"] = field["type"][0].take();
            }
            add_parameter(operation, "query", name, field);
        }
    }
}

impl<T: JsonSchema> Documented for Body<T> {
    fn document(operation: &mut Value) {
        let schema = schema::<T>(Contract::Deserialize);
        let required = schema.get("required").is_some();
        operation["requestBody"] = json!({ "required": required, "content": { "application/json": { "schema": schema } } });
    }
}

/// The one body that is not JSON.
impl Documented for Request {
    fn document(operation: &mut Value) {
        operation["requestBody"] = json!({ "required": true, "content": { "text/csv": { "schema": { "type": "string" } } } });
    }
}

impl<T: JsonSchema> Documented for Json<T> {
    fn document(operation: &mut Value) {
        respond(operation, StatusCode::OK, "application/json", schema::<T>(Contract::Serialize));
    }
}

impl<T: JsonSchema> Documented for Created<T> {
    fn document(operation: &mut Value) {
        respond(
            operation,
            StatusCode::CREATED,
            "application/json",
            schema::<T>(Contract::Serialize),
        );
    }
}

impl<T: JsonSchema> Documented for Verdict<T> {
    fn document(operation: &mut Value) {
        for status in [StatusCode::OK, StatusCode::SERVICE_UNAVAILABLE] {
            respond(operation, status, "application/json", schema::<T>(Contract::Serialize));
        }
    }
}

impl Documented for Csv {
    fn document(operation: &mut Value) {
        respond(operation, StatusCode::OK, "text/csv", json!({ "type": "string" }));
    }
}

impl Documented for Exposition {
    fn document(operation: &mut Value) {
        respond(operation, StatusCode::OK, "text/plain", json!({ "type": "string" }));
    }
}

impl<T: Item> Documented for Listing<T> {
    fn document(operation: &mut Value) {
        let properties = json!({ T::PLURAL: schema::<Vec<T>>(Contract::Serialize), "next": { "type": ["string", "null"] } });
        let page =
            json!({ "type": "object", "required": [T::PLURAL, "next"], "properties": properties });
        respond(operation, StatusCode::OK, "application/json", page);
    }
}

impl<T: Documented> Documented for Answer<T> {
    fn document(operation: &mut Value) {
        T::document(operation);
        for statuses in ["4XX", "503"] {
            operation["responses"][statuses] = json!({ "$ref": "#/components/responses/Error" });
        }
    }
}

macro_rules! handlers {
    ($(($($argument:ident),*))*) => {$(
        impl<F, R, Marker, $($argument: Documented),*> DocumentedHandler<(Marker, $($argument,)*)> for F
        where
            F: FnOnce($($argument),*) -> R,
            R: Future<Output: Documented>,
        {
            fn document(operation: &mut Value) {
                $($argument::document(operation);)*
                R::Output::document(operation);
            }
        }
    )*};
}

handlers! { () (A) (A, B) (A, B, C) (A, B, C, D) (A, B, C, D, E) }
