//! Lists come in pages: pass an answer's `next` back as `cursor` until it is null.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use schemars::JsonSchema;
use schemars::generate::Contract;
use serde::Serialize;
use serde_json::{Value, json};

use super::Answer;
use super::openapi::{Documented, respond, schema};
use crate::errors::Failure;
use crate::store::Page;

const LIMIT_DEFAULT: u32 = 100;
const LIMIT_MAX: u32 = 1000;

/// Asks for one row more than `limit`, which is how [`listing`] knows that there is a next page.
pub fn page(cursor: Option<i64>, limit: Option<u32>) -> Answer<Page> {
    match limit.unwrap_or(LIMIT_DEFAULT) {
        limit @ 1..=LIMIT_MAX => Ok(Page { after: cursor, limit: limit + 1 }),
        _ => Err(Failure::invalid(
            "query.limit",
            format_args!("expected a number from 1 to {LIMIT_MAX}"),
        )),
    }
}

/// Something that comes in lists.
pub trait Item: Serialize + JsonSchema {
    const PLURAL: &str;
}

pub struct Listing<T> {
    items: Vec<T>,
    next: Option<String>,
}

/// `rows` pairs each item with its number in the store.
pub fn listing<T>(page: Page, rows: impl IntoIterator<Item = (i64, T)>) -> Listing<T> {
    let (mut numbers, mut items): (Vec<i64>, Vec<T>) = rows.into_iter().unzip();
    let mut next = None;
    if items.len() == page.limit as usize {
        items.pop();
        numbers.pop();
        next = numbers.last().map(i64::to_string);
    }
    Listing { items, next }
}

impl<T: Item> IntoResponse for Listing<T> {
    fn into_response(self) -> Response {
        Json(json!({ T::PLURAL: self.items, "next": self.next })).into_response()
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
