//! Looking into a caller's JSON without building a tree of it.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::Deserialize;
use serde::de::{Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;

const MEMBERS_MAX: usize = 10_000;
const POINTER_BYTES_MAX: usize = 256;
const POINTER_STEPS_MAX: usize = 8;

/// A JSON pointer (RFC 6901), as the names or indexes that lead to its value.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pointer(pub Arc<[String]>);

impl FromStr for Pointer {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let unescape = |step: &str| step.replace("~1", "/").replace("~0", "~");
        let steps: Arc<[String]> = text.split('/').skip(1).map(unescape).collect();
        if !text.is_empty() && !text.starts_with('/') {
            Err("a JSON pointer has a `/` before each name, as in \"/options/depth\"")
        } else if steps.iter().any(|step| step.is_empty() || step == "*") {
            Err("a JSON pointer has no empty name and no `*`; \"\" points to the whole body")
        } else if text.len() > POINTER_BYTES_MAX || steps.len() > POINTER_STEPS_MAX {
            Err("a JSON pointer has at most 8 names and 256 bytes")
        } else {
            Ok(Self(steps))
        }
    }
}

impl fmt::Display for Pointer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let escape = |step: &String| step.replace('~', "~0").replace('/', "~1");
        self.0.iter().try_for_each(|step| write!(formatter, "/{}", escape(step)))
    }
}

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
