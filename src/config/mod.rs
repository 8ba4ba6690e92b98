//! The shape of `tollgate.toml`. `conf/tollgate.toml` explains every setting.

mod allowlist;
mod api;
mod connector;
mod endpoint;
mod file;
mod model;
mod plan;
mod portal;
mod postgres;
mod store;
mod target;
mod values;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::num::{NonZeroU16, NonZeroU32};
use std::path::PathBuf;

pub use allowlist::Allowlist;
pub use api::{
    ApiConfig, AuthMethod, BreakerConfig, Headers, HealthCheckConfig, HistoryConfig, KeyPlace,
    NamedPrice, UpstreamErrors,
};
pub use endpoint::{EndpointConfig, UnitRule, UnitSource, WhenConfig};
pub use file::{ConfigError, ConfigFile};
pub use model::{AfterHangUp, ModelConfig, TierConfig, Unlisted, UpstreamModel};
pub use plan::{PlanConfig, PlanTierConfig};
pub use portal::{ExampleConfig, OidcConfig, PortalConfig, SignUpConfig, StripeConfig};
pub use postgres::PostgresSettings;
use serde::Deserialize;
pub use store::{RedisUrl, StoreConfig, SyncPolicy, WhenDown};
pub use target::Target;
use toml::Spanned;
pub use values::{Listen, OneOrMany, Origin, Parsed, Secret, Span, StatusRange, WebUrl};

use crate::domain::{Currency, Money, Network};
use crate::errors::Dialect;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub listen: Listen,
    pub public_url: Option<WebUrl>,
    pub threads: Option<NonZeroU16>,
    #[serde(default)]
    pub errors: Dialect,
    #[serde(default)]
    pub access_log: LogTarget,
    #[serde(default)]
    pub security_headers: bool,
    pub drain_timeout: Option<Span>,
    pub currency: Option<Spanned<Currency>>,
    pub tls: Option<TlsConfig>,
    pub cors: Option<CorsConfig>,
    pub admin: AdminConfig,
    pub store: StoreConfig,
    #[serde(default)]
    pub clients: ClientsConfig,
    #[serde(default)]
    pub upstreams: UpstreamsConfig,
    pub jwt: Option<Spanned<JwtConfig>>,
    pub webhook: Option<WebhookConfig>,
    pub soroban: Option<SorobanConfig>,
    pub portal: Option<PortalConfig>,
    pub stripe: Option<Spanned<StripeConfig>>,
    #[serde(default)]
    pub plans: BTreeMap<String, PlanConfig>,
    #[serde(default)]
    pub apis: Vec<ApiConfig>,
}

impl Config {
    /// Payments need one, so with `[stripe]` it has a default.
    pub fn currency(&self) -> Option<Currency> {
        let default = || self.stripe.as_ref().map(|_| Currency("USD".into()));
        self.currency.as_ref().map(|it| it.get_ref().clone()).or_else(default)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(from = "String")]
pub enum LogTarget {
    Off,
    #[default]
    Stdout,
    File(PathBuf),
}

impl From<String> for LogTarget {
    fn from(text: String) -> Self {
        match text.as_str() {
            "off" => Self::Off,
            "stdout" => Self::Stdout,
            _ => Self::File(text.into()),
        }
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsConfig {
    pub cert: Spanned<PathBuf>,
    pub key: Spanned<PathBuf>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CorsConfig {
    pub origins: OneOrMany<Parsed<Origin>>,
    pub max_age: Option<Span>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AdminConfig {
    pub listen: Listen,
    pub token: Secret,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ClientsConfig {
    pub header_timeout: Span,
    pub idle_timeout: Span,
    pub timeout: Span,
    pub max_connections: NonZeroU32,
    pub trusted_proxies: Vec<Network>,
    pub proxy_protocol: Option<Spanned<bool>>,
    pub auth_failures_per_minute: u32,
    pub buffer_bytes: usize,
    /// Has no effect. Files that set it must still load.
    fast_path: bool,
}

impl ClientsConfig {
    pub fn trusts(&self, address: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.0.contains(&address))
    }

    pub fn expects_proxy_header(&self, peer: IpAddr) -> bool {
        self.proxy_protocol.as_ref().is_some_and(|it| *it.get_ref()) && self.trusts(peer)
    }

    pub fn check(&self, source: &ConfigFile) -> Result<(), ConfigError> {
        match &self.proxy_protocol {
            Some(setting) if *setting.get_ref() && self.trusted_proxies.is_empty() => {
                Err(source.error(setting.span(), "`proxy_protocol` needs `trusted_proxies`"))
            }
            _ => Ok(()),
        }
    }
}

impl Default for ClientsConfig {
    fn default() -> Self {
        Self {
            header_timeout: Span::seconds(10),
            idle_timeout: Span::seconds(60),
            timeout: Span::seconds(60),
            max_connections: const { NonZeroU32::new(50_000).unwrap() },
            trusted_proxies: Vec::new(),
            proxy_protocol: None,
            auth_failures_per_minute: 100,
            buffer_bytes: 256 * 1024 * 1024,
            fast_path: true,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct UpstreamsConfig {
    pub allow: Allowlist,
    /// Empty for the system's.
    pub nameservers: Vec<SocketAddr>,
    pub dns_refresh: Span,
}

impl Default for UpstreamsConfig {
    fn default() -> Self {
        Self {
            allow: Allowlist::default(),
            nameservers: Vec::new(),
            dns_refresh: Span::seconds(30),
        }
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct JwtConfig {
    pub secret: Option<Secret>,
    pub public_key: Option<Spanned<PathBuf>>,
    pub jwks_url: Option<WebUrl>,
    pub algorithm: Option<JwtAlgorithm>,
    pub issuer: Option<String>,
    pub audience: Option<String>,
    #[serde(default)]
    pub scopes: Vec<String>,
    pub require_exp: Option<bool>,
    pub user_claim: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
pub enum JwtAlgorithm {
    HS256,
    RS256,
    ES256,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WebhookConfig {
    pub url: WebUrl,
    pub secret: Secret,
    /// No balance is below zero, so by default none is reported.
    #[serde(default)]
    pub low_balance: Money,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SorobanConfig {
    pub rpc_url: WebUrl,
    pub passphrase: String,
    pub secret_key: Spanned<Secret>,
    #[serde(default)]
    pub channel_keys: Vec<Spanned<Secret>>,
    pub max_unsettled: Money,
    pub min_settlement: Option<Spanned<Money>>,
    pub max_deduct: Option<Money>,
    pub interval: Option<Span>,
    pub timeout: Option<Span>,
    pub rpc_timeout: Option<Span>,
    pub inclusion_fee: Option<u32>,
    pub max_fee: Option<u32>,
}
