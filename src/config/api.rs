//! The shape of an `[[apis]]` table.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::PathBuf;

use http::Method;
use http::uri::PathAndQuery;
use serde::Deserialize;
use toml::Spanned;

use super::{CorsConfig, Name, OneOrMany, Parsed, Secret, Span};
use crate::auth;
use crate::catalog::StatusRange;
use crate::errors::Dialect;
use crate::ledger::Money;
use crate::limits::Limits;
use crate::upstream::Target;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ApiConfig {
    pub id: Option<Spanned<Name>>,
    pub slug: Spanned<Name>,
    pub errors: Option<Dialect>,

    #[serde(default)]
    pub price: Money,
    pub billable: Option<OneOrMany<Parsed<StatusRange>>>,
    #[serde(default)]
    pub endpoints: Vec<EndpointConfig>,
    #[serde(default)]
    pub models: Vec<ModelConfig>,

    pub auth: Option<Spanned<OneOrMany<auth::Method>>>,
    #[serde(default)]
    pub scopes: Vec<String>,
    pub public_limits: Option<Spanned<Limits>>,
    pub methods: Option<OneOrMany<Parsed<Method>>>,
    pub max_body_bytes: Option<u64>,
    #[serde(default)]
    pub websocket: bool,
    pub cors: Option<CorsConfig>,

    pub upstream: OneOrMany<Parsed<Target>>,
    #[serde(default)]
    pub headers: BTreeMap<Spanned<String>, Secret>,
    pub ca: Option<Spanned<PathBuf>>,
    pub timeout: Option<Span>,
    pub connect_timeout: Option<Span>,
    pub deadline: Option<Span>,
    pub keepalive: Option<Span>,
    pub retries: Option<Spanned<u8>>,
    pub max_in_flight: Option<NonZeroU32>,
    #[serde(default)]
    pub breaker: BreakerConfig,
    pub health_check: Option<HealthCheckConfig>,
}

impl ApiConfig {
    pub fn id(&self) -> &str {
        &self.id.as_ref().unwrap_or(&self.slug).get_ref().0
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EndpointConfig {
    pub id: Option<Spanned<Name>>,
    pub path: Spanned<String>,
    /// The API's own when absent.
    pub price: Option<Money>,
    /// False for an endpoint of a token-metered API that names no model.
    pub metered: Option<bool>,
}

/// Prices are per million tokens.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ModelConfig {
    pub name: Spanned<String>,
    pub input_price: Money,
    #[serde(default)]
    pub output_price: Money,
    pub cached_input_price: Option<Money>,
    pub cache_write_price: Option<Money>,
    pub max_input_tokens: Option<u32>,
    pub max_output_tokens: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BreakerConfig {
    /// Failures in a row that open it; zero turns it off.
    pub failures: u32,
    pub cooldown: Span,
}

impl Default for BreakerConfig {
    fn default() -> Self {
        Self { failures: 5, cooldown: Span::seconds(10) }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HealthCheckConfig {
    /// Without one, the check only connects.
    pub path: Option<Parsed<PathAndQuery>>,
    pub interval: Span,
}

impl Default for HealthCheckConfig {
    fn default() -> Self {
        Self { path: None, interval: Span::seconds(2) }
    }
}
