//! `store.postgres`: a connection string as libpq takes it, and as hosting providers print it.

mod names;
mod parameters;
mod passfile;
mod servers;
mod syntax;
#[cfg(test)]
mod tests;
mod tls;

use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use openssl::ssl::SslConnector;
use parameters::Parameters;
use serde::Deserialize;
use servers::Server;
use tls::Tls;
use tokio_postgres::config::{ChannelBinding, Config, Host, SslMode};
use toml::Spanned;

use super::{ConfigError, ConfigFile, Secret};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Secret")]
pub struct PostgresUrl {
    servers: Vec<Config>,
    tls: Tls,
    passfile: Option<PathBuf>,
    /// About what is accepted, but may not do what its writer meant.
    warnings: Vec<String>,
}

/// How to reach a store that several machines use.
pub struct PostgresSettings {
    /// Each names one host.
    pub servers: Vec<Config>,
    pub tls: SslConnector,
    /// False if any certificate from a trusted authority will do.
    pub checks_name: bool,
    /// Whether the handshake tells the host's name, by SNI.
    pub sends_name: bool,
    pub lease: Duration,
}

impl TryFrom<Secret> for PostgresUrl {
    type Error = String;

    fn try_from(text: Secret) -> Result<Self, String> {
        Self::parse(text.expose())
    }
}

impl PostgresUrl {
    fn parse(text: &str) -> Result<Self, String> {
        let parameters = Parameters::new(syntax::read(text)?)?;
        let mut warnings = Vec::new();
        let tls = Tls::read(&parameters, &mut warnings)?;
        let servers = servers::read(&parameters, &mut warnings)?;
        refuse_unchecked_demands(&parameters, &tls, &servers)?;
        let login = login(&parameters)?;
        let servers = servers.into_iter().map(|server| aim(login.clone(), server, &tls)).collect();
        // As in libpq, a password that is given wins over the file.
        let passfile = parameters.text("passfile").filter(|_| !parameters.has("password"));
        Ok(Self { servers, tls, passfile: passfile.map(PathBuf::from), warnings })
    }

    /// Reads the files that it names. `span` is where `source` has it.
    pub fn settings(
        &self,
        default_ca: Option<&Spanned<PathBuf>>,
        lease: Duration,
        span: Range<usize>,
        source: &ConfigFile,
    ) -> Result<PostgresSettings, ConfigError> {
        for warning in &self.warnings {
            tracing::warn!("store.postgres: {warning}");
        }
        let mut servers = self.servers.clone();
        if let Some(path) = &self.passfile {
            // The server may ask for no password, so libpq goes on without the file.
            let file = std::fs::read(source.resolve(path)).unwrap_or_else(|error| {
                tracing::warn!(%error, "store.postgres: cannot read `passfile`");
                Vec::new()
            });
            for server in &mut servers {
                if let Some(password) = passfile::find(&file, server) {
                    server.password(password);
                }
            }
        }
        Ok(PostgresSettings {
            servers,
            tls: self.tls.connector(default_ca, span, source)?,
            checks_name: self.tls.checks_name,
            sends_name: self.tls.sends_name,
            lease,
        })
    }
}

/// The driver does not tell how it logged in, or who owns a socket.
fn refuse_unchecked_demands(
    parameters: &Parameters,
    tls: &Tls,
    servers: &[Server],
) -> Result<(), &'static str> {
    let uses_socket = servers.iter().any(|server| matches!(server.host, Host::Unix(_)));
    if uses_socket && parameters.has("requirepeer") {
        return Err("`requirepeer` is not supported; remove it, and guard the socket's folder");
    }
    let Some(methods) = parameters.text("require_auth") else { return Ok(()) };
    let methods: Vec<_> = methods.split(',').collect();
    let allows_scram = match methods.iter().all(|method| method.starts_with('!')) {
        true => !methods.contains(&"!scram-sha-256"),
        false => methods.contains(&"scram-sha-256"),
    };
    // Only SCRAM can bind a channel.
    if allows_scram && tls.binding == ChannelBinding::Require {
        return Ok(());
    }
    Err("`require_auth` is supported only for scram-sha-256, with `channel_binding=require`")
}

/// What every server is told.
fn login(parameters: &Parameters) -> Result<Config, &'static str> {
    let mut config = Config::new();
    if let Some(user) = parameters.text("user") {
        config.user(user);
    }
    if let Some(password) = parameters.bytes("password") {
        config.password(password);
    }
    if let Some(database) = parameters.text("dbname") {
        config.dbname(database);
    }
    let options: Vec<_> =
        parameters.text("options").into_iter().chain(schema(parameters)).collect();
    if !options.is_empty() {
        config.options(options.join(" "));
    }
    let name = parameters.text("application_name");
    let name = name.or_else(|| parameters.text("fallback_application_name"));
    config.application_name(name.as_deref().unwrap_or("tollgate"));
    if let Some(seconds) = parameters.text("connect_timeout") {
        let seconds: i64 = seconds.trim().parse().map_err(|_| "`connect_timeout` is in seconds")?;
        if seconds > 0 {
            config.connect_timeout(Duration::from_secs(seconds.unsigned_abs()));
        }
    }
    Ok(config)
}

/// The server's option for a schema that is named as Prisma, JDBC or pgx would name it.
fn schema(parameters: &Parameters) -> Option<String> {
    let path = match parameters.text("schema") {
        // Prisma writes this by default, and PgBouncer refuses the option.
        Some(name) if name == "public" && parameters.is("pgbouncer", "true") => return None,
        Some(name) => format!("\"{}\"", name.replace('"', "\"\"")),
        None => parameters.text("currentSchema").or_else(|| parameters.text("search_path"))?,
    };
    Some(format!("-csearch_path={}", path.replace('\\', "\\\\").replace(' ', "\\ ")))
}

fn aim(mut config: Config, server: Server, tls: &Tls) -> Config {
    match server.host {
        Host::Tcp(name) if tls.is_on => config.host(name).ssl_mode(SslMode::Require),
        Host::Tcp(name) => config.host(name).ssl_mode(SslMode::Disable),
        // PostgreSQL has no TLS on a local socket, so libpq ignores `sslmode` there.
        Host::Unix(folder) => config.host_path(folder).ssl_mode(SslMode::Disable),
    };
    if let Some(address) = server.address {
        config.hostaddr(address);
    }
    config.port(server.port).channel_binding(tls.binding).ssl_negotiation(tls.negotiation);
    config
}
