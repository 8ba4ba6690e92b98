//! The JSON schemas of the types that are written as strings.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};

use super::{Currency, Discount, KeyName, Money, Name, Network, SignedMoney};
use crate::base::clock::Timestamp;
use crate::base::ids::KeyId;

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
    Currency: "pattern" = "^[A-Za-z]{1,12}$",
    KeyId: "pattern" = "^key_[0-9]+$",
    KeyName: "description" = "1 to 64 characters",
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

impl JsonSchema for Discount {
    fn schema_name() -> Cow<'static, str> {
        "Discount".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let pattern = r"^(0(\.[0-9]{1,7})?|1(\.0{1,7})?)$";
        json_schema!({ "type": ["string", "number"], "pattern": pattern, "minimum": 0, "maximum": 1 })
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
