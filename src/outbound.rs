//! The client for the few requests that Tollgate makes on its own behalf. It blocks.

use std::time::Duration;

use once_cell::sync::Lazy;
use ureq::Agent;
use ureq::tls::{RootCerts, TlsConfig, TlsProvider};

pub const TIMEOUT: Duration = Duration::from_secs(5);

/// It trusts the system's roots, and follows no redirect and no proxy setting.
pub fn agent() -> &'static Agent {
    static AGENT: Lazy<Agent> = Lazy::new(|| {
        let tls = TlsConfig::builder()
            .provider(TlsProvider::NativeTls)
            .root_certs(RootCerts::PlatformVerifier)
            .build();
        let config = Agent::config_builder()
            .tls_config(tls)
            .proxy(None)
            .max_redirects(0)
            .max_idle_connections(0);
        config.user_agent("tollgate").timeout_global(Some(TIMEOUT)).build().into()
    });
    &AGENT
}
