//! The JSON schemas that cannot be derived.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::json;

use super::accounts::AccountName;
use crate::api::rest::patch::Patch;

impl JsonSchema for AccountName {
    fn schema_name() -> Cow<'static, str> {
        "AccountName".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "string", "pattern": "^[A-Za-z0-9][A-Za-z0-9_.@:+|-]{0,127}$" })
    }
}

impl<T: JsonSchema> JsonSchema for Patch<T> {
    fn schema_name() -> Cow<'static, str> {
        format!("PatchOf{}", T::schema_name()).into()
    }

    /// Any field may be null, and one that is an object is a patch in its turn.
    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let mut fields = T::json_schema(generator).to_value()["properties"].take();
        for field in fields.as_object_mut().into_iter().flat_map(|all| all.values_mut()) {
            let whole = if field["properties"].is_object() {
                json!({ "type": "object" })
            } else {
                field.take()
            };
            *field = json!({ "anyOf": [whole, { "type": "null" }] });
        }
        json_schema!({ "type": "object", "description": "A JSON merge patch", "properties": fields })
    }
}
