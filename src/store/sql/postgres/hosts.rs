//! Finding the host that takes writes.
//!
//! tokio-postgres times only a socket's connect, so a host that accepts and then says nothing would keep
//! it from the rest of its list. Each host therefore gets a configuration and a timeout of its own.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use postgres_openssl::MakeTlsConnector;
use tokio_postgres::config::{Config, Host, TargetSessionAttrs};

use super::ANSWER_WAIT_MAX;
use super::session::Session;
use crate::config::PostgresSettings;
use crate::store::{Result, StoreError};

/// For one host, from its name's lookup to the end of the login.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(3);
/// For one of a host's addresses, which leaves time for another.
const SOCKET_TIMEOUT: Duration = Duration::from_millis(1500);

pub struct Hosts {
    configs: Vec<Config>,
    tls: MakeTlsConnector,
    /// Tried first, so that only one connection waits for a silent host.
    last_good: AtomicUsize,
}

impl Hosts {
    pub fn new(settings: &PostgresSettings) -> Self {
        let (mut tls, checks_name) =
            (MakeTlsConnector::new(settings.tls.clone()), settings.checks_name);
        tls.set_callback(move |session, _| {
            session.set_verify_hostname(checks_name);
            Ok(())
        });
        let hosts = settings.postgres.get_hosts().iter().enumerate();
        let configs =
            hosts.map(|(index, host)| one_host(&settings.postgres, index, host)).collect();
        Self { configs, tls, last_good: AtomicUsize::new(0) }
    }

    pub fn connect(&self) -> Result<Session> {
        let (first, count) = (self.last_good.load(Relaxed), self.configs.len());
        let mut failure = StoreError::Postgres("no host is named".into());
        for index in (first..first + count).map(|turn| turn % count) {
            match Session::connect(&self.configs[index], self.tls.clone(), LOGIN_TIMEOUT) {
                Ok(session) => {
                    self.last_good.store(index, Relaxed);
                    return Ok(session);
                }
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}

fn one_host(all: &Config, index: usize, host: &Host) -> Config {
    let mut config = Config::new();
    match host {
        Host::Tcp(name) => config.host(name),
        Host::Unix(folder) => config.host_path(folder),
    };
    all.get_hostaddrs().get(index).map(|address| config.hostaddr(*address));
    all.get_ports().get(index).or(all.get_ports().first()).map(|port| config.port(*port));
    all.get_user().map(|user| config.user(user));
    all.get_password().map(|password| config.password(password));
    all.get_dbname().map(|name| config.dbname(name));
    all.get_options().map(|options| config.options(options));
    config.ssl_mode(all.get_ssl_mode()).ssl_negotiation(all.get_ssl_negotiation());
    config.channel_binding(all.get_channel_binding()).application_name("tollgate");
    config.connect_timeout(SOCKET_TIMEOUT).tcp_user_timeout(ANSWER_WAIT_MAX);
    config.keepalives_idle(ANSWER_WAIT_MAX).keepalives_interval(Duration::from_secs(1));
    config.target_session_attrs(TargetSessionAttrs::ReadWrite);
    config
}
