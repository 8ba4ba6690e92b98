//! The `ssl` parameters, and the connector that they describe.

use std::error::Error;
use std::fmt;
use std::ops::Range;
use std::path::PathBuf;

use openssl::pkey::PKey;
use openssl::ssl::{SslConnector, SslConnectorBuilder, SslFiletype, SslVersion};
use openssl::x509::store::X509Lookup;
use openssl::x509::verify::X509VerifyFlags;
use tokio_postgres::config::{ChannelBinding, SslNegotiation};
use toml::Spanned;

use super::parameters::Parameters;
use crate::config::connector::{Identity, connector};
use crate::config::{ConfigError, ConfigFile};

/// TLS is verified or it is off: to try it and fall back would protect no one. So `require` checks
/// the certificate and its name, which libpq calls `verify-full`.
const MODES: [(&str, Option<bool>); 7] = [
    ("disable", Some(false)),
    ("allow", None),
    ("prefer", None),
    ("require", Some(true)),
    ("no-verify", Some(true)),
    ("verify-ca", Some(true)),
    ("verify-full", Some(true)),
];
const VERSIONS: [(&str, SslVersion); 4] = [
    ("TLSv1", SslVersion::TLS1),
    ("TLSv1.1", SslVersion::TLS1_1),
    ("TLSv1.2", SslVersion::TLS1_2),
    ("TLSv1.3", SslVersion::TLS1_3),
];
const BINDINGS: [(&str, ChannelBinding); 3] = [
    ("disable", ChannelBinding::Disable),
    ("prefer", ChannelBinding::Prefer),
    ("require", ChannelBinding::Require),
];
const NEGOTIATIONS: [(&str, SslNegotiation); 2] =
    [("postgres", SslNegotiation::Postgres), ("direct", SslNegotiation::Direct)];

#[derive(Clone, Debug, PartialEq)]
pub struct Tls {
    pub is_on: bool,
    pub checks_name: bool,
    pub sends_name: bool,
    pub binding: ChannelBinding,
    pub negotiation: SslNegotiation,
    pub roots: Roots,
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
    passphrase: Option<Passphrase>,
    revocation_file: Option<PathBuf>,
    revocation_folder: Option<PathBuf>,
    version_min: Option<SslVersion>,
    version_max: Option<SslVersion>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Roots {
    /// `store.ca`, or else the system's.
    Default,
    System,
    File(PathBuf),
}

#[derive(Clone, PartialEq)]
struct Passphrase(Vec<u8>);

impl fmt::Debug for Passphrase {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("<secret>")
    }
}

impl Tls {
    pub fn read(parameters: &Parameters, warnings: &mut Vec<String>) -> Result<Self, String> {
        let path = |name| parameters.text(name).map(PathBuf::from);
        let roots = match path("sslrootcert") {
            Some(_) if parameters.is("sslrootcert", "system") => Roots::System,
            Some(file) => Roots::File(file),
            None => Roots::Default,
        };
        let binding =
            parameters.choice("channel_binding", &BINDINGS)?.unwrap_or(ChannelBinding::Prefer);
        let files = ["sslrootcert", "sslcert", "sslcrl", "sslcrldir"];
        let is_implied =
            binding == ChannelBinding::Require || files.iter().any(|name| parameters.has(name));
        let is_on = parameters.choice("sslmode", &MODES)?.flatten().unwrap_or(is_implied);
        for (name, value) in
            [("gssencmode", "require"), ("sslnegotiation", "direct"), ("sslaccept", "strict")]
        {
            if !is_on && parameters.is(name, value) {
                warnings.push(format!("`{name}={value}` encrypts nothing; add `sslmode=require`"));
            }
        }
        if parameters.is("sslcertmode", "require") {
            return Err("`sslcertmode=require` is not supported; remove it".into());
        }
        let sends_cert =
            parameters.choice("sslcertmode", &[("disable", false), ("allow", true)])?;
        Ok(Self {
            is_on,
            // Anyone can get a certificate from a public authority, so only its name proves anything.
            checks_name: !parameters.is("sslmode", "verify-ca") || roots == Roots::System,
            sends_name: !parameters.is("sslsni", "0"),
            binding,
            negotiation: parameters.choice("sslnegotiation", &NEGOTIATIONS)?.unwrap_or_default(),
            roots,
            cert: if sends_cert == Some(false) { None } else { path("sslcert") },
            key: path("sslkey"),
            passphrase: parameters.bytes("sslpassword").map(|bytes| Passphrase(bytes.into())),
            revocation_file: path("sslcrl"),
            revocation_folder: path("sslcrldir"),
            version_min: version(parameters, "ssl_min_protocol_version")?,
            version_max: version(parameters, "ssl_max_protocol_version")?,
        })
    }

    /// `span` is where the file has the connection string.
    pub fn connector(
        &self,
        default_ca: Option<&Spanned<PathBuf>>,
        span: Range<usize>,
        source: &ConfigFile,
    ) -> Result<SslConnector, ConfigError> {
        let ca = match &self.roots {
            Roots::Default => default_ca.cloned(),
            Roots::System => None,
            Roots::File(path) => Some(Spanned::new(span.clone(), path.clone())),
        };
        let mut builder = connector(ca.as_ref(), self.identity(&span, source)?, source)?;
        self.restrict(&mut builder, source).map_err(|cause| source.error(span, cause))?;
        Ok(builder.build())
    }

    fn identity(
        &self,
        span: &Range<usize>,
        source: &ConfigFile,
    ) -> Result<Option<Identity>, ConfigError> {
        let Some(cert) = &self.cert else { return Ok(None) };
        let key = Spanned::new(span.clone(), self.key.as_ref().unwrap_or(cert).clone());
        let cert = Spanned::new(span.clone(), cert.clone());
        let Some(Passphrase(passphrase)) = &self.passphrase else {
            return source.identity(&cert, &key).map(Some);
        };
        let private = PKey::private_key_from_pem_passphrase(&source.file(&key)?, passphrase)
            .map_err(|_| source.error(span.clone(), "`sslpassword` does not open `sslkey`"))?;
        Ok(Some((source.certificates(&cert)?, private)))
    }

    fn restrict(
        &self,
        builder: &mut SslConnectorBuilder,
        source: &ConfigFile,
    ) -> Result<(), Box<dyn Error>> {
        // Without the parameters, the system's own bounds must stay.
        if self.version_min.is_some() {
            builder.set_min_proto_version(self.version_min)?;
        }
        if self.version_max.is_some() {
            builder.set_max_proto_version(self.version_max)?;
        }
        // PostgreSQL drops a direct handshake that does not name its protocol.
        if self.negotiation == SslNegotiation::Direct {
            builder.set_alpn_protos(b"\x0apostgresql")?;
        }
        let store = builder.cert_store_mut();
        let resolve = |path: &PathBuf| source.resolve(path).display().to_string();
        if let Some(file) = self.revocation_file.as_ref().map(resolve) {
            let loaded =
                store.add_lookup(X509Lookup::file())?.load_crl_file(&file, SslFiletype::PEM);
            loaded.map_err(|_| format!("`sslcrl`: cannot read a PEM revocation list in {file}"))?;
        }
        if let Some(folder) = self.revocation_folder.as_ref().map(resolve) {
            std::fs::read_dir(&folder)
                .map_err(|error| format!("`sslcrldir`: cannot read {folder}: {error}"))?;
            store.add_lookup(X509Lookup::hash_dir())?.add_dir(&folder, SslFiletype::PEM)?;
        }
        if self.revocation_file.is_some() || self.revocation_folder.is_some() {
            store.set_flags(X509VerifyFlags::CRL_CHECK | X509VerifyFlags::CRL_CHECK_ALL)?;
        }
        Ok(())
    }
}

/// libpq takes a version's name in either case.
fn version(parameters: &Parameters, name: &str) -> Result<Option<SslVersion>, String> {
    let written = parameters.text(name).unwrap_or_default();
    match VERSIONS.iter().find(|(word, _)| word.eq_ignore_ascii_case(&written)) {
        Some((_, version)) => Ok(Some(*version)),
        None => parameters.choice(name, &VERSIONS),
    }
}
