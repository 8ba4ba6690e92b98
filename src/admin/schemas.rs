//! The JSON schemas of the values that are written as text.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};

use super::accounts::AccountName;
use crate::clock::Timestamp;
use crate::config::{Name, Network};
use crate::ids::KeyId;
use crate::ledger::Money;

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
    Money: "pattern" = "^-?[0-9]+(\\.[0-9]+)?$",
    Name: "pattern" = "^[A-Za-z0-9_-][A-Za-z0-9_.-]{0,63}$",
    Network: "description" = "An address, or a range in CIDR notation",
    Timestamp: "description" = "An RFC 3339 time",
}
