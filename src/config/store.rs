//! `[store]`: where the books are kept, and what a cluster shares.

use std::path::PathBuf;
use std::time::Duration;

use openssl::ssl::SslConnector;
use redis::RedisConnectionInfo;
use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::connector::connector;
use super::postgres::{PostgresSettings, PostgresUrl};
use super::{ConfigError, ConfigFile, Secret, Span};

/// A lease must outlast four heartbeats.
const LEASE_MIN: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StoreConfig {
    pub dir: PathBuf,
    #[serde(default)]
    pub sync: SyncPolicy,
    pub retention: Option<Span>,
    pub postgres: Option<Spanned<PostgresUrl>>,
    pub redis: Option<RedisUrl>,
    #[serde(default)]
    pub redis_down: WhenDown,
    #[serde(default)]
    pub lease: LeaseLength,
    ca: Option<Spanned<PathBuf>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Span")]
pub struct LeaseLength(pub Duration);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SyncPolicy {
    /// A power cut loses at most the last 50 ms of charges.
    #[default]
    Interval,
    /// A response completes only after its charge is on disk.
    Always,
}

/// `redis://user:password@host:port/database`, or `rediss://` for TLS.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Secret")]
pub struct RedisUrl(Secret);

/// What a node does about rates while Redis is down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WhenDown {
    /// Each node applies the limits by itself.
    #[default]
    Local,
    Refuse,
}

impl StoreConfig {
    /// `None` for the embedded store.
    pub fn shared(&self, source: &ConfigFile) -> Result<Option<PostgresSettings>, ConfigError> {
        let Some(url) = &self.postgres else { return Ok(None) };
        url.get_ref().settings(self.ca.as_ref(), self.lease.0, url.span(), source).map(Some)
    }

    pub fn redis_tls(&self, source: &ConfigFile) -> Result<SslConnector, ConfigError> {
        Ok(connector(self.ca.as_ref(), None, source)?.build())
    }
}

impl Default for LeaseLength {
    fn default() -> Self {
        Self(Duration::from_secs(30))
    }
}

impl TryFrom<Span> for LeaseLength {
    type Error = &'static str;

    fn try_from(Span(length): Span) -> Result<Self, Self::Error> {
        (length >= LEASE_MIN).then_some(Self(length)).ok_or("a lease must be 2s or longer")
    }
}

impl RedisUrl {
    pub fn parts(&self) -> Option<(Url, RedisConnectionInfo)> {
        let url = Url::parse(self.0.expose())
            .ok()
            .filter(|url| matches!(url.scheme(), "redis" | "rediss"))?;
        // The crate reads the login and the database; TLS is done here, with the gateway's own library.
        let mut plain = url.clone();
        plain.set_scheme("redis").ok()?;
        let info = redis::IntoConnectionInfo::into_connection_info(plain).ok()?;
        Some((url, info.redis_settings().clone()))
    }
}

impl TryFrom<Secret> for RedisUrl {
    type Error = &'static str;

    fn try_from(text: Secret) -> Result<Self, Self::Error> {
        Some(Self(text))
            .filter(|url| url.parts().is_some())
            .ok_or("expected redis://[user:password@]host[:port][/database], or rediss:// for TLS")
    }
}
