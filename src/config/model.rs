//! The shape of an `[[apis.models]]` table, and of the settings of an API that has some.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use crate::domain::{Item, Money, Name};

/// What becomes of a route, or an MCP tool, that nothing prices.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Unlisted {
    Refuse,
    Pass,
}

/// How much of a model's answer is still read once its caller has left.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AfterHangUp {
    For(Duration),
    ToTheEnd,
}

impl FromStr for AfterHangUp {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match humantime::parse_duration(text) {
            Ok(time) if time <= Duration::from_hours(1) => Ok(Self::For(time)),
            _ if text == "end" => Ok(Self::ToTheEnd),
            _ => Err(r#"expected "end", or a time of up to an hour such as "2s""#),
        }
    }
}

#[derive(Debug, Deserialize)]
#[serde(untagged, expecting = "expected a name, or a table such as { spare = \"large-2030\" }")]
pub enum UpstreamModel {
    Everywhere(String),
    ByProvider(BTreeMap<String, String>),
}

/// Prices are per million tokens.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ModelConfig {
    pub name: Spanned<String>,
    pub provider: Option<Spanned<Name>>,
    /// In order of preference.
    #[serde(default)]
    pub providers: Vec<Spanned<Name>>,
    pub upstream_model: Option<Spanned<UpstreamModel>>,
    #[serde(default)]
    pub aliases: Vec<Spanned<String>>,
    /// Required, unless the model is sold by the item.
    pub input_price: Option<Money>,
    #[serde(default)]
    pub output_price: Money,
    pub cached_input_price: Option<Money>,
    pub cache_write_price: Option<Money>,
    pub cache_write_1h_price: Option<Money>,
    pub audio_input_price: Option<Money>,
    pub audio_output_price: Option<Money>,
    #[serde(default)]
    pub tiers: Vec<TierConfig>,
    /// The price of one item of each kind.
    #[serde(default)]
    pub item_prices: BTreeMap<Item, Money>,
    pub media_tokens: Option<u32>,
    pub max_input_tokens: Option<u32>,
    pub max_output_tokens: Option<u32>,
}

/// Prices that replace a model's own for some calls.
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TierConfig {
    pub service_tier: Option<Name>,
    pub above_input_tokens: Option<u32>,
    pub input_price: Option<Money>,
    pub output_price: Option<Money>,
    pub cached_input_price: Option<Money>,
    pub cache_write_price: Option<Money>,
    pub cache_write_1h_price: Option<Money>,
    pub audio_input_price: Option<Money>,
    pub audio_output_price: Option<Money>,
}
