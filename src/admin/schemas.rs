//! The JSON schemas that cannot be derived.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::json;

use super::accounts::AccountName;
use super::terms::Patch;
use crate::clock::Timestamp;
use crate::config::{Name, Network};
use crate::ids::KeyId;
use crate::ledger::{Money, SignedMoney};

macro_rules! text {
    ($($type:ident: $keyword:literal = $value:literal,)*) => {$(
        impl JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({ "type": "string", $keyword: $value })
            }
        }
    )*};
}

text! {
    AccountName: "pattern" = "^[A-Za-z0-9][A-Za-z0-9_.@:+|-]{0,127}$",
    KeyId: "pattern" = "^key_[0-9]+$",

    Name: "pattern" = "^[A-Za-z0-9_-][A-Za-z0-9_.-]{0,63}$",
    Network: "description" = "An address, or a range in CIDR notation",
    Timestamp: "description" = "An RFC 3339 time",
}

impl JsonSchema for Money {
    fn schema_name() -> Cow<'static, str> {
        "Money".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        match generator.contract().is_serialize() {
            true => json_schema!({ "type": "string", "pattern": r"^-?[0-9]+\.[0-9]+$" }),
            false => {
                json_schema!({ "type": ["string", "number"], "pattern": r"^[0-9]+(\.[0-9]+)?$", "minimum": 0 })
            }
        }
    }
}

impl JsonSchema for SignedMoney {
    fn schema_name() -> Cow<'static, str> {
        "SignedMoney".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": ["string", "number"], "pattern": r"^[-+]?[0-9]+(\.[0-9]+)?$" })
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
