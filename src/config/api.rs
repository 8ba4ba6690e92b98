//! The shape of an `[[apis]]` table.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::str::FromStr;

use http::Method;
use http::uri::PathAndQuery;
use serde::Deserialize;
use toml::Spanned;

use super::{
    AfterHangUp, CorsConfig, EndpointConfig, ExampleConfig, ModelConfig, OneOrMany, Parsed, Secret,
    Span, StatusRange, Target, UnitRule, Unlisted,
};
use crate::domain::{Limits, Money, Name};
use crate::errors::Dialect;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ApiConfig {
    pub id: Option<Spanned<Name>>,
    pub slug: Spanned<Name>,
    pub path_prefix: Option<Spanned<String>>,
    pub strip_prefix: Option<bool>,
    pub errors: Option<Dialect>,
    #[serde(default)]
    pub upstream_errors: UpstreamErrors,
    pub security_headers: Option<bool>,
    pub description: Option<String>,
    #[serde(default)]
    pub example: ExampleConfig,

    pub provider_key: Option<Secret>,
    pub service_token: Option<Secret>,
    #[serde(default)]
    pub oauth: bool,
    #[serde(default)]
    pub referrer_filters_required: bool,
    #[serde(default)]
    pub metrics: Vec<MetricConfig>,

    #[serde(default)]
    pub price: Money,
    pub units: Option<Spanned<UnitRule>>,
    pub meter: Option<Spanned<Name>>,
    #[serde(default)]
    pub cost_headers: bool,
    pub billable: Option<OneOrMany<Parsed<StatusRange>>>,
    #[serde(default)]
    pub endpoints: Vec<EndpointConfig>,
    #[serde(default)]
    pub models: Vec<ModelConfig>,
    #[serde(default)]
    pub providers: Vec<ProviderConfig>,
    pub protocol: Option<Spanned<Protocol>>,
    #[serde(default)]
    pub tools: Vec<NamedPrice>,
    #[serde(default)]
    pub prompts: Vec<NamedPrice>,
    #[serde(default)]
    pub resources: Vec<NamedPrice>,
    pub unlisted: Option<Spanned<Unlisted>>,
    pub request_usage: Option<Spanned<bool>>,
    pub after_hang_up: Option<Spanned<Parsed<AfterHangUp>>>,
    pub bridge: Option<Spanned<Bridge>>,
    #[serde(default)]
    pub bridge_strict: bool,
    #[serde(default)]
    pub history: HistoryConfig,

    pub auth: Option<Spanned<OneOrMany<AuthMethod>>>,
    pub key_in: Option<OneOrMany<Parsed<KeyPlace>>>,
    #[serde(default)]
    pub scopes: Vec<String>,
    pub public_limits: Option<Spanned<Limits>>,
    pub methods: Option<OneOrMany<Parsed<Method>>>,
    pub max_body_bytes: Option<u64>,
    #[serde(default)]
    pub websocket: bool,
    pub websocket_idle: Option<Span>,
    pub cors: Option<CorsConfig>,

    /// Required, unless the API has `providers` or is only a 3scale service.
    pub upstream: Option<OneOrMany<Parsed<Target>>>,
    pub upstream_path: Option<Spanned<String>>,
    #[serde(default)]
    pub headers: Headers,
    #[serde(default)]
    pub pass_headers: Vec<Spanned<String>>,
    pub rewrite_redirects: Option<bool>,
    pub mark_private: Option<bool>,
    pub ca: Option<Spanned<PathBuf>>,
    pub client_cert: Option<Spanned<PathBuf>>,
    pub client_key: Option<Spanned<PathBuf>>,
    pub timeout: Option<Span>,
    pub connect_timeout: Option<Span>,
    pub deadline: Option<Span>,
    pub keepalive: Option<Span>,
    pub retries: Option<Spanned<u8>>,
    pub failover: Option<Spanned<OneOrMany<Parsed<StatusRange>>>>,
    pub max_in_flight: Option<NonZeroU32>,
    #[serde(default)]
    pub breaker: BreakerConfig,
    pub health_check: Option<HealthCheckConfig>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AuthMethod {
    Key,
    Jwt,
    Signed,
    Oauth,
    Public,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Mcp,
}

/// An MCP tool or prompt, or the resources whose URIs begin with `name`.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NamedPrice {
    #[serde(alias = "uri")]
    pub name: Spanned<String>,
    pub price: Money,
}

/// Where a caller may put its key.
#[derive(Clone, Debug, PartialEq)]
pub enum KeyPlace {
    Header,
    /// In the parameter of this name.
    Query(String),
    Basic,
    Subprotocol,
}

impl FromStr for KeyPlace {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match (text, text.strip_prefix("query:")) {
            ("header", _) => Ok(Self::Header),
            ("basic", _) => Ok(Self::Basic),
            ("subprotocol", _) => Ok(Self::Subprotocol),
            (_, Some(name)) if !name.is_empty() => Ok(Self::Query(name.into())),
            _ => Err(r#"expected "header", "query:NAME", "basic" or "subprotocol""#),
        }
    }
}

pub type Headers = BTreeMap<Spanned<String>, Secret>;

impl ApiConfig {
    pub fn id(&self) -> &str {
        &self.id.as_ref().unwrap_or(&self.slug).get_ref().0
    }

    pub fn meter(&self) -> &str {
        self.meter.as_ref().map_or(self.id(), |name| &name.get_ref().0)
    }

    /// Where a call goes unless its model names a provider, and the headers that it gets.
    pub fn own_upstream(&self) -> Option<(&OneOrMany<Parsed<Target>>, &Headers)> {
        let first_provider = self.providers.first().map(|it| (&it.upstream, &it.headers));
        self.upstream.as_ref().map(|targets| (targets, &self.headers)).or(first_provider)
    }

    /// Empty if the seller has not limited them.
    pub fn allowed_methods(&self) -> Vec<Method> {
        self.methods.as_ref().map(OneOrMany::in_upper_case).unwrap_or_default()
    }

    /// Whether any of its calls is sold by the unit, and not by the token or as a tool.
    pub fn sells_units(&self) -> bool {
        let has_unmetered = self.endpoints.iter().any(|it| it.metered == Some(false));
        self.own_upstream().is_some()
            && self.protocol.is_none()
            && (self.models.is_empty() || has_unmetered)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum UpstreamErrors {
    #[default]
    Pass,
    Map,
    /// Only those that are about the seller's account are mapped.
    Mask,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MetricConfig {
    pub name: Spanned<Name>,
    pub parent: Option<Name>,
    /// Its parent's when absent.
    pub price: Option<Money>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ProviderConfig {
    pub name: Spanned<Name>,
    pub upstream: OneOrMany<Parsed<Target>>,
    #[serde(default)]
    pub headers: Headers,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Bridge {
    Responses,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HistoryConfig {
    pub retention: Span,
    pub depth: usize,
}

impl Default for HistoryConfig {
    fn default() -> Self {
        Self { retention: Span::seconds(30 * 86_400), depth: 64 }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BreakerConfig {
    /// Failures in a row that open it; zero turns it off.
    pub failures: u32,
    pub cooldown: Span,
    /// Responses that count as failures.
    pub statuses: Option<OneOrMany<Parsed<StatusRange>>>,
}

impl Default for BreakerConfig {
    fn default() -> Self {
        Self { failures: 5, cooldown: Span::seconds(10), statuses: None }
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
