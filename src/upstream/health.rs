//! Active health checks, with pingora-load-balancing's probes.

use std::sync::Weak;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use http::header::HOST;
use http::uri::PathAndQuery;
use pingora::lb::Backend;
use pingora::lb::health_check::{HealthCheck, HttpHealthCheck, TcpHealthCheck};
use pingora::{Error, ErrorType};

use super::{Node, Upstream};
use crate::config::HealthCheckConfig;

const CHECK_TIMEOUT: Duration = Duration::from_secs(2);

type Probe = Box<dyn HealthCheck + Send + Sync>;

/// Checks every address of the upstream for as long as it is in use.
pub async fn maintain(upstream: Weak<Upstream>, config: HealthCheckConfig) {
    // One per target, made once: each loads the system's trust roots.
    let mut probes: Vec<Option<Probe>> = Vec::new();
    while let Some(upstream) = upstream.upgrade() {
        upstream.resolved.wait().await;
        let (settings, pool) = (&upstream.settings, upstream.pool.load_full());
        probes.resize_with(settings.targets.len(), || None);
        let mut checks = Vec::new();
        for (target, slot) in settings.targets.iter().zip(&mut probes) {
            let nodes = pool.nodes.iter().filter(|node| node.target == *target);
            let Some(first) = nodes.clone().next() else { continue };
            let probe = &*slot
                .get_or_insert_with(|| probe(first, config.path.as_ref().map(|path| &path.0)));
            checks.extend(nodes.map(|node| check(&settings.api, node, probe)));
        }
        join_all(checks).await;
        drop(upstream);
        tokio::time::sleep(config.interval.0).await;
    }
}

fn probe(node: &Node, path: Option<&PathAndQuery>) -> Probe {
    let Some(path) = path else { return TcpHealthCheck::new() };
    let mut probe = HttpHealthCheck::new("unset", false);
    probe.peer_template = *node.peer(false);
    probe.req.set_uri(path.clone().into());
    let _ = probe.req.insert_header(HOST, node.target.authority.clone());
    probe.validator = Some(Box::new(|response| match response.status {
        status if status.is_success() => Ok(()),
        status => Error::e_explain(
            ErrorType::HTTPStatus(status.as_u16()),
            format!("it answered {status}"),
        ),
    }));
    Box::new(probe)
}

async fn check(api: &str, node: &Node, probe: &Probe) {
    let backend = Backend { addr: node.address.into(), weight: 1, ext: Default::default() };
    let fault = match tokio::time::timeout(CHECK_TIMEOUT, probe.check(&backend)).await {
        Ok(result) => result.err().map(|error| error.to_string()),
        Err(_) => Some("it did not answer in time".to_owned()),
    };
    let (was_healthy, address) =
        (node.healthy.swap(fault.is_none(), Ordering::Relaxed), node.address);
    match fault {
        Some(cause) if was_healthy => {
            tracing::warn!(api, %address, cause, "an upstream target is unhealthy")
        }
        None if !was_healthy => {
            tracing::info!(api, %address, "an upstream target is healthy again")
        }
        _ => {}
    }
}
