//! Finding the host that takes writes.
//!
//! tokio-postgres times only a socket's connect, so a host that accepts and then says nothing would keep
//! it from the rest of its list. Each host therefore gets a configuration and a timeout of its own.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use postgres_openssl::MakeTlsConnector;
use tokio_postgres::config::{Config, Host, SslMode, TargetSessionAttrs};

use super::ANSWER_WAIT_MAX;
use super::session::Session;
use crate::config::PostgresSettings;
use crate::store::{Result, StoreError};

/// For one host, from its name's lookup to the end of the login, unless `connect_timeout` is set.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Hosts {
    /// Each with the time that its login may take.
    configs: Vec<(Config, Duration)>,
    tls: MakeTlsConnector,
    /// Tried first, so that only one connection waits for a silent host.
    last_good: AtomicUsize,
}

impl Hosts {
    pub fn new(settings: &PostgresSettings) -> Self {
        let PostgresSettings { checks_name, sends_name, .. } = *settings;
        let mut tls = MakeTlsConnector::new(settings.tls.clone());
        tls.set_callback(move |session, _| {
            session.set_verify_hostname(checks_name);
            session.set_use_server_name_indication(sends_name);
            Ok(())
        });
        let configs = settings.servers.iter().cloned().map(with_timeouts).collect();
        Self { configs, tls, last_good: AtomicUsize::new(0) }
    }

    pub fn connect(&self) -> Result<Session> {
        let (first, count) = (self.last_good.load(Relaxed), self.configs.len());
        let mut failure = StoreError::Postgres("no host is named".into());
        let mut advice = None;
        for index in (first..first + count).map(|turn| turn % count) {
            let (config, timeout) = &self.configs[index];
            match Session::connect(config, self.tls.clone(), *timeout) {
                Ok(session) => {
                    self.last_good.store(index, Relaxed);
                    return Ok(session);
                }
                Err(
                    StoreError::Postgres(refusal) | StoreError::Statement { message: refusal, .. },
                ) if is_plain(config) && wants_tls(&refusal) => {
                    advice = Some(StoreError::Postgres(format!(
                        "{refusal}; if the server requires TLS, add `sslmode=require` to store.postgres"
                    )));
                }
                Err(error) => failure = error,
            }
        }
        // A later host that is merely down must not hide the remedy.
        Err(advice.unwrap_or(failure))
    }
}

fn with_timeouts(mut config: Config) -> (Config, Duration) {
    let login_timeout = config.get_connect_timeout().copied().unwrap_or(LOGIN_TIMEOUT);
    // One of a host's addresses gets half, which leaves time for another.
    config.connect_timeout(login_timeout / 2).tcp_user_timeout(ANSWER_WAIT_MAX);
    config.keepalives_idle(ANSWER_WAIT_MAX).keepalives_interval(Duration::from_secs(1));
    config.target_session_attrs(TargetSessionAttrs::ReadWrite);
    (config, login_timeout)
}

/// Whether it goes without TLS where it could have it.
fn is_plain(config: &Config) -> bool {
    config.get_ssl_mode() == SslMode::Disable && matches!(config.get_hosts(), [Host::Tcp(_)])
}

/// No SQLSTATE means this, and each pooler and provider has its own words for it.
fn wants_tls(refusal: &str) -> bool {
    // What is in quotes is the name of a user or a database.
    let unquoted = refusal.split('"').step_by(2).collect::<String>().to_lowercase();
    // The file's name is there in every language that a server may speak.
    let signs = ["pg_hba.conf", "ssl", "tls", "encrypt", "secure", "client certificate"];
    signs.iter().any(|sign| unquoted.contains(sign))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_for_lack_of_tls_is_told_from_others() {
        for refusal in [
            r#"no pg_hba.conf entry for host "::1", user "me", database "shop", SSL off"#,
            "kein pg_hba.conf-Eintrag für Host »::1«, keine Verschlüsselung",
            "SSL required",
            "connection is insecure (try using `sslmode=require`)",
            "This RDS Proxy requires TLS connections",
            "server requires encryption",
            "connection requires a valid client certificate",
        ] {
            assert!(wants_tls(refusal), "{refusal}");
        }
        for refusal in [r#"password authentication failed for user "ssl""#, "no answer in time"] {
            assert!(!wants_tls(refusal), "{refusal}");
        }
    }
}
