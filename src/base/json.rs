//! Looking into a caller's JSON without building a tree of it.

use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;

const MEMBERS_MAX: usize = 10_000;

/// An object's members as written, repeats included.
pub struct Members<'a>(pub Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Self, A::Error> {
        while let Some(member) = members.next_entry()? {
            if self.0.len() == MEMBERS_MAX {
                return Err(A::Error::custom(format_args!(
                    "an object has at most {MEMBERS_MAX} members"
                )));
            }
            self.0.push(member);
        }
        Ok(self)
    }
}

/// About how many values the text has, which is what a tree of it costs.
pub fn count_values(json: &[u8]) -> usize {
    let (mut quoted, mut escaped) = (false, false);
    let starts_value = |&&byte: &&u8| {
        quoted ^= byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        !quoted && matches!(byte, b',' | b'[' | b'{')
    };
    json.iter().filter(starts_value).count()
}
