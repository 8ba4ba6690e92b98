//! The connections that Tollgate makes on its own behalf.

use std::io;
use std::time::Duration;

use once_cell::sync::{Lazy, OnceCell};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use ureq::Agent;
use ureq::config::ConfigBuilder;
use ureq::tls::{RootCerts, TlsConfig, TlsProvider};
use ureq::typestate::AgentScope;

pub const TIMEOUT: Duration = Duration::from_secs(5);
const API_TIMEOUT: Duration = Duration::from_secs(10);

/// A blocking HTTP client. It trusts the system's roots, and follows no redirect and no proxy setting.
pub fn agent() -> &'static Agent {
    static AGENT: Lazy<Agent> =
        Lazy::new(|| settings().timeout_global(Some(TIMEOUT)).build().into());
    &AGENT
}

/// The same, for a service whose refusals have a body to read. Setting that on each request would
/// make ureq load the roots each time.
pub fn api_agent() -> &'static Agent {
    static AGENT: Lazy<Agent> = Lazy::new(|| {
        settings().http_status_as_error(false).timeout_global(Some(API_TIMEOUT)).build().into()
    });
    &AGENT
}

fn settings() -> ConfigBuilder<AgentScope> {
    let tls = TlsConfig::builder()
        .provider(TlsProvider::NativeTls)
        .root_certs(RootCerts::PlatformVerifier)
        .build();
    let config = Agent::config_builder().tls_config(tls).proxy(None).max_redirects(0);
    config.max_idle_connections(0).user_agent("tollgate")
}

/// Bounds the blocking calls to one outside service. They get threads of their own, so that a slow
/// service holds up nothing else.
pub struct Calls(Semaphore);

impl Calls {
    pub const fn at_most(calls: usize) -> Self {
        Self(Semaphore::const_new(calls))
    }

    /// Fails if no call ends within [`TIMEOUT`] to make room.
    pub async fn run<T: Send + 'static>(
        &'static self,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        let slot = tokio::time::timeout(TIMEOUT, self.0.acquire()).await;
        let slot = slot.map_err(|_| io::Error::other("too many calls are waiting for it"))?;
        runtime()?.spawn_blocking(move || (call(), slot).0).await.map_err(io::Error::other)
    }
}

/// A thread that drives the connections to PostgreSQL and Redis, started when first wanted.
pub fn runtime() -> io::Result<&'static Handle> {
    static RUNTIME: OnceCell<Handle> = OnceCell::new();
    RUNTIME.get_or_try_init(|| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let handle = runtime.handle().clone();
        let drive = move || runtime.block_on(std::future::pending::<()>());
        std::thread::Builder::new().name("cluster".into()).spawn(drive).map(|_| handle)
    })
}
