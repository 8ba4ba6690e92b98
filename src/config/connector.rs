//! TLS towards PostgreSQL and Redis.

use std::path::PathBuf;

use openssl::pkey::{PKey, Private};
use openssl::ssl::{SslConnector, SslConnectorBuilder, SslMethod};
use openssl::x509::X509;
use openssl::x509::store::X509StoreBuilder;
use toml::Spanned;

use super::{ConfigError, ConfigFile};

/// A client's chain of certificates, and its key.
pub type Identity = (Vec<X509>, PKey<Private>);

/// Trusts `ca` alone if that is set, and otherwise the system's roots.
pub fn connector(
    ca: Option<&Spanned<PathBuf>>,
    identity: Option<Identity>,
    source: &ConfigFile,
) -> Result<SslConnectorBuilder, ConfigError> {
    let trusted = ca.map(|file| source.certificates(file)).transpose()?;
    let build = || {
        let mut connector = SslConnector::builder(SslMethod::tls_client())?;
        if let Some(certificates) = trusted {
            let mut roots = X509StoreBuilder::new()?;
            certificates.into_iter().try_for_each(|certificate| roots.add_cert(certificate))?;
            connector.set_cert_store(roots.build());
        }
        if let Some((chain, key)) = identity {
            let mut chain = chain.into_iter();
            chain.next().map_or(Ok(()), |leaf| connector.set_certificate(&leaf))?;
            chain.try_for_each(|issuer| connector.add_extra_chain_cert(issuer))?;
            connector.set_private_key(&key)?;
        }
        Ok::<_, openssl::error::ErrorStack>(connector)
    };
    build().map_err(|error| source.error(ca.map_or(0..0, Spanned::span), error))
}
