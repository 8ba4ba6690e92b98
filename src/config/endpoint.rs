//! The shape of an `[[apis.endpoints]]` table.

use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroU32;

use http::{HeaderName, Method};
use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use toml::Spanned;

use super::{OneOrMany, Parsed};
use crate::base::json::Pointer;
use crate::domain::{Money, Name};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EndpointConfig {
    pub id: Option<Spanned<Name>>,
    pub path: Spanned<String>,
    pub methods: Option<Spanned<OneOrMany<Parsed<Method>>>>,
    pub when: Option<Spanned<WhenConfig>>,
    /// False for an endpoint of a token-metered API that names no model.
    pub metered: Option<bool>,
    /// These three are the API's own when absent.
    pub price: Option<Money>,
    pub units: Option<Spanned<UnitRule>>,
    pub upstream_path: Option<Spanned<String>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WhenConfig {
    #[serde(default)]
    pub query: BTreeMap<String, Value>,
    /// By JSON pointer.
    #[serde(default)]
    pub json: BTreeMap<String, Value>,
}

/// How many units a call uses.
#[derive(Clone, Debug, PartialEq)]
pub enum UnitRule {
    Fixed(u64),
    Reported { source: UnitSource, max: u64 },
}

/// Where a response reports its units.
#[derive(Clone, Debug, PartialEq)]
pub enum UnitSource {
    Header(HeaderName),
    Json(Pointer),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ReportedUnits {
    header: Option<Parsed<HeaderName>>,
    json: Option<Parsed<Pointer>>,
    max: NonZeroU32,
}

impl<'de> Deserialize<'de> for UnitRule {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(UnitRuleVisitor)
    }
}

struct UnitRuleVisitor;

impl<'de> Visitor<'de> for UnitRuleVisitor {
    type Value = UnitRule;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a whole number, or a table such as { header = \"X-Pages\", max = 50 }")
    }

    fn visit_i64<E: Error>(self, count: i64) -> Result<UnitRule, E> {
        let count = u32::try_from(count).map_err(|_| E::custom("units are 0 to 4,294,967,295"))?;
        Ok(UnitRule::Fixed(count.into()))
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<UnitRule, A::Error> {
        let ReportedUnits { header, json, max } =
            Deserialize::deserialize(MapAccessDeserializer::new(table))?;
        let source = match (header, json) {
            (Some(header), None) => UnitSource::Header(header.0),
            (None, Some(pointer)) => UnitSource::Json(pointer.0),
            _ => return Err(A::Error::custom("reported units have either `header` or `json`")),
        };
        Ok(UnitRule::Reported { source, max: max.get().into() })
    }
}
