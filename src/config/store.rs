//! `[store]`: where the books are kept, and what a cluster shares.

use std::path::PathBuf;
use std::time::Duration;

use openssl::ssl::{SslConnector, SslMethod};
use openssl::x509::store::X509StoreBuilder;
use redis::RedisConnectionInfo;
use serde::Deserialize;
use toml::Spanned;
use url::Url;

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
    pub postgres: Option<PostgresUrl>,
    pub redis: Option<RedisUrl>,
    #[serde(default)]
    pub redis_down: WhenDown,
    #[serde(default)]
    pub lease: LeaseLength,
    ca: Option<Spanned<PathBuf>>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Secret")]
pub struct PostgresUrl(tokio_postgres::Config);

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

/// How to reach a store that several machines use.
pub struct PostgresSettings {
    pub postgres: tokio_postgres::Config,
    pub tls: openssl::ssl::SslConnector,
    pub lease: Duration,
}

impl StoreConfig {
    /// `None` for the embedded store.
    pub fn shared(&self, source: &ConfigFile) -> Result<Option<PostgresSettings>, ConfigError> {
        let shared = |url: &PostgresUrl| {
            Ok(PostgresSettings {
                postgres: url.0.clone(),
                tls: self.tls(source)?,
                lease: self.lease.0,
            })
        };
        self.postgres.as_ref().map(shared).transpose()
    }

    /// Trusts `ca` alone if that is set, and otherwise the system's roots.
    pub fn tls(&self, source: &ConfigFile) -> Result<SslConnector, ConfigError> {
        let ca = self.ca.as_ref().map(|file| source.certificates(file)).transpose()?;
        let build = || {
            let mut connector = SslConnector::builder(SslMethod::tls_client())?;
            if let Some(certificates) = ca {
                let mut roots = X509StoreBuilder::new()?;
                certificates.into_iter().try_for_each(|certificate| roots.add_cert(certificate))?;
                connector.set_cert_store(roots.build());
            }
            Ok::<_, openssl::error::ErrorStack>(connector.build())
        };
        build().map_err(|error| source.error(self.ca.as_ref().map_or(0..0, Spanned::span), error))
    }
}

impl TryFrom<Secret> for PostgresUrl {
    type Error = &'static str;

    /// `require` checks the certificate and its name here, which libpq calls `verify-full`.
    fn try_from(text: Secret) -> Result<Self, Self::Error> {
        let parsed = text.expose().replace("sslmode=verify-full", "sslmode=require").parse().ok();
        let parsed = parsed.filter(|it: &tokio_postgres::Config| !it.get_hosts().is_empty());
        parsed.map(Self).ok_or(
            "expected postgres://user:password@host[:port]/database, with ?sslmode=require for TLS",
        )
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
