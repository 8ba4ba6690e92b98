//! Everything that the configuration file determines, read and checked as a whole.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use openssl::ssl::SslAcceptor;

use crate::catalog::Catalog;
use crate::config::{Config, ConfigError, ConfigFile, Listen, PostgresSettings, StoreConfig};
use crate::downstream::tls;

pub struct Setup {
    pub source: ConfigFile,
    pub config: Config,
    pub catalog: Catalog,
    pub tls: Option<Arc<SslAcceptor>>,
    pub portal_tls: Option<Arc<SslAcceptor>>,
    pub shared_store: Option<PostgresSettings>,
}

/// The settings that only a restart or an upgrade applies.
#[derive(PartialEq)]
pub struct StartupSettings {
    listen: [Listen; 2],
    portal_listen: Option<Listen>,
    max_connections: u32,
    pub workers: usize,
    pub store_dir: PathBuf,
    pub store: StoreConfig,
    pub retention: Duration,
    pub drain_timeout: Duration,
}

impl Setup {
    pub fn load(path: &Path, previous: Option<&Catalog>) -> Result<Self, ConfigError> {
        let source = ConfigFile::read(path)?;
        let config = source.parse()?;
        let catalog = Catalog::build(&config, &source, previous)?;
        let acceptor = |protocols| {
            config
                .tls
                .as_ref()
                .map(|it| tls::acceptor(it, protocols, &source).map(Arc::new))
                .transpose()
        };
        let (tls, portal_tls) = (acceptor(tls::HTTP_1_AND_2)?, acceptor(tls::HTTP_1)?);
        let shared_store = config.store.shared(&source)?;
        Ok(Self { source, config, catalog, tls, portal_tls, shared_store })
    }

    pub fn startup(&self) -> StartupSettings {
        let config = &self.config;
        let cores = || std::thread::available_parallelism().map_or(1, Into::into);
        StartupSettings {
            listen: [config.listen, config.admin.listen],
            portal_listen: config.portal.as_ref().map(|portal| portal.listen),
            max_connections: config.clients.max_connections.get(),
            workers: config.threads.map_or_else(cores, |threads| threads.get().into()),
            store_dir: self.source.resolve(&config.store.dir),
            store: config.store.clone(),
            retention: config.store.retention.map_or(Duration::from_hours(90 * 24), |span| span.0),
            drain_timeout: config.drain_timeout.map_or(Duration::from_mins(1), |span| span.0),
        }
    }
}
