//! `[store]`: where the books are kept, and what a cluster shares.

use std::path::PathBuf;
use std::time::Duration;

use openssl::ssl::{SslConnector, SslMethod};
use openssl::x509::store::X509StoreBuilder;
use serde::Deserialize;
use toml::Spanned;

use super::{ConfigError, Secret, Source, Span};
use crate::ledger::SyncPolicy;
use crate::limits::{RedisUrl, WhenDown};
use crate::store::Shared;

/// Four heartbeats.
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
    pub lease: Lease,
    ca: Option<Spanned<PathBuf>>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Secret")]
pub struct PostgresUrl(tokio_postgres::Config);

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Span")]
pub struct Lease(pub Duration);

impl StoreConfig {
    /// `None` for the embedded store.
    pub fn shared(&self, source: &Source) -> Result<Option<Shared>, ConfigError> {
        let shared = |url: &PostgresUrl| {
            Ok(Shared { postgres: url.0.clone(), tls: self.tls(source)?, lease: self.lease.0 })
        };
        self.postgres.as_ref().map(shared).transpose()
    }

    /// Trusts `ca` alone if that is set, and otherwise the system's roots.
    pub fn tls(&self, source: &Source) -> Result<SslConnector, ConfigError> {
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

impl Default for Lease {
    fn default() -> Self {
        Self(Duration::from_secs(30))
    }
}

impl TryFrom<Span> for Lease {
    type Error = &'static str;

    fn try_from(Span(length): Span) -> Result<Self, Self::Error> {
        (length >= LEASE_MIN).then_some(Self(length)).ok_or("a lease must be 2s or longer")
    }
}
