//! `store.postgres`: a connection string as libpq takes it, and as hosting providers print it.

use std::path::PathBuf;
use std::time::Duration;

use openssl::ssl::SslConnector;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use tokio_postgres::config::{Config, SslMode};

use super::Secret;

const SHAPE: &str =
    "expected postgres://user:password@host[:port]/database, with ?sslmode=require for TLS";

/// Parameters for other clients, which mean nothing here.
const IGNORED: [&str; 6] =
    ["connection_limit", "gssencmode", "pgbouncer", "pool_timeout", "sslcompression", "supa"];

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "Secret")]
pub struct PostgresUrl {
    pub config: Config,
    /// False if any certificate from a trusted authority will do.
    pub checks_name: bool,
    pub root_cert: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

/// How to reach a store that several machines use.
pub struct PostgresSettings {
    pub postgres: Config,
    pub tls: SslConnector,
    pub checks_name: bool,
    pub lease: Duration,
}

impl TryFrom<Secret> for PostgresUrl {
    type Error = String;

    fn try_from(text: Secret) -> Result<Self, String> {
        Self::parse(text.expose())
    }
}

impl PostgresUrl {
    /// Takes out the parameters that tokio-postgres lacks, and leaves it the rest.
    fn parse(text: &str) -> Result<Self, String> {
        let is_url = text.starts_with("postgres://") || text.starts_with("postgresql://");
        // A password may have a raw `?`, and ends at the first `@`.
        let host_at = text.find('@').unwrap_or(0);
        let query_at = text[host_at..].find('?').map_or(text.len(), |at| host_at + at + 1);
        let (start, parameters) = text.split_at(if is_url { query_at } else { 0 });
        let separator = if is_url { "&" } else { " " };

        let (mut url, mut mode, mut kept) = (Self::default(), None, Vec::new());
        let mut names_files = false;
        for pair in parameters.split(separator) {
            let (name, value) = pair.split_once('=').unwrap_or_default();
            let value = if is_url {
                percent_decode_str(value).decode_utf8_lossy().into_owned()
            } else {
                value.trim_matches('\'').to_owned()
            };
            names_files |= matches!(name, "sslrootcert" | "sslcert");
            match name {
                "sslmode" => mode = Some(value),
                "ssl" if value == "true" => mode = mode.or(Some("require".into())),
                "sslrootcert" => url.root_cert = (value != "system").then(|| value.into()),
                "sslcert" => url.cert = Some(value.into()),
                "sslkey" => url.key = Some(value.into()),
                _ if IGNORED.contains(&name) => {}
                _ => kept.push(pair),
            }
        }
        url.config = [start, &kept.join(separator)].concat().parse().map_err(|error| {
            let cause = std::error::Error::source(&error).map(ToString::to_string);
            // Only in a URL's query is a stray word sure not to be a part of the password.
            let names_parameter = |cause: &String| is_url && cause.starts_with("unknown option");
            cause
                .filter(names_parameter)
                .map_or(SHAPE.into(), |cause| format!("{cause}; remove it"))
        })?;
        if url.config.get_hosts().is_empty() {
            return Err(SHAPE.into());
        }
        // TLS is verified or it is off: to try it and fall back would protect no one. So `require`
        // checks the certificate and its name, which libpq calls `verify-full`.
        let is_on = match mode.as_deref() {
            Some("require" | "verify-ca" | "verify-full") => true,
            Some("disable") => false,
            Some("allow" | "prefer") | None => {
                names_files || url.config.get_ssl_mode() == SslMode::Require
            }
            Some(_) => return Err("`sslmode` is disable, require, verify-ca or verify-full".into()),
        };
        url.config.ssl_mode(if is_on { SslMode::Require } else { SslMode::Disable });
        url.checks_name = mode.as_deref() != Some("verify-ca");
        Ok(url)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameters_are_read_from_urls_and_from_keywords() {
        for text in [
            "postgresql://me:p?w@db/shop?sslmode=verify-ca&sslrootcert=%2Fetc%2Fca.pem&pgbouncer=true",
            "postgres://me:p%3Fw@db/shop?sslrootcert=/etc/ca.pem&sslmode=verify-ca&channel_binding=require",
            "host=db user=me password='p?w' dbname=shop sslmode=verify-ca sslrootcert='/etc/ca.pem'",
        ] {
            let PostgresUrl { config, checks_name, root_cert, .. } =
                PostgresUrl::parse(text).unwrap();
            assert_eq!(
                (config.get_password(), config.get_dbname()),
                (Some(&b"p?w"[..]), Some("shop"))
            );
            assert_eq!((config.get_ssl_mode(), checks_name), (SslMode::Require, false), "{text}");
            assert_eq!(root_cert, Some("/etc/ca.pem".into()));
        }
    }

    #[test]
    fn tls_is_verified_or_off() {
        for (query, mode) in [
            ("", SslMode::Disable),
            ("?sslmode=prefer", SslMode::Disable),
            ("?sslmode=disable&sslrootcert=ca.pem", SslMode::Disable),
            ("?ssl=true", SslMode::Require),
            ("?sslrootcert=system", SslMode::Require),
            ("?sslmode=verify-full", SslMode::Require),
        ] {
            let url = PostgresUrl::parse(&format!("postgres://me@db/shop{query}")).unwrap();
            assert_eq!((url.config.get_ssl_mode(), url.checks_name), (mode, true), "{query}");
        }
        let error = PostgresUrl::parse("postgres://me:secret@db/shop?sslcrl=list").unwrap_err();
        assert_eq!(error, "unknown option `sslcrl`; remove it");
    }
}
