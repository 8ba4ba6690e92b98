//! TLS on the public listener and the portal's.

use openssl::error::ErrorStack;
use openssl::pkey::{PKey, Private};
use openssl::ssl::{AlpnError, SslAcceptor, SslMethod, select_next_proto};
use openssl::x509::X509;

use crate::config::{ConfigError, ConfigFile, TlsConfig};

/// The protocols to offer, as ALPN writes them.
pub const HTTP_1_AND_2: &[u8] = b"\x02h2\x08http/1.1";
pub const HTTP_1: &[u8] = b"\x08http/1.1";

pub fn acceptor(
    config: &TlsConfig,
    protocols: &'static [u8],
    source: &ConfigFile,
) -> Result<SslAcceptor, ConfigError> {
    let (chain, key) = source.identity(&config.cert, &config.key)?;
    build(chain, &key, protocols).map_err(|errors| {
        let reason = errors.errors().first().and_then(|error| error.reason()).unwrap_or("unknown");
        source.error(
            config.key.span(),
            format!("the certificate and key cannot be used together: {reason}"),
        )
    })
}

fn build(
    chain: Vec<X509>,
    key: &PKey<Private>,
    protocols: &'static [u8],
) -> Result<SslAcceptor, ErrorStack> {
    let mut builder = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls_server())?;
    let mut chain = chain.into_iter();
    chain.next().map_or(Ok(()), |leaf| builder.set_certificate(&leaf))?;
    chain.try_for_each(|issuer| builder.add_extra_chain_cert(issuer))?;
    builder.set_private_key(key)?;
    builder.check_private_key()?;
    builder.set_alpn_select_callback(move |_, offered| {
        select_next_proto(protocols, offered).ok_or(AlpnError::NOACK)
    });
    Ok(builder.build())
}
