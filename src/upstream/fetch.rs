//! Fetching a small document from a URL that a stranger has named, under the rules for upstreams.

use std::time::Duration;

use http::header::{ACCEPT, CONNECTION, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use pingora::connectors::TransportConnector;
use tokio::sync::{OnceCell, Semaphore};

use super::{Upstream, UpstreamSettings, dns};
use crate::config::{Target, UpstreamsConfig};

const BYTES_MAX: usize = 16 * 1024;
const TIME_MAX: Duration = Duration::from_secs(5);
static RUNNING: Semaphore = Semaphore::const_new(64);
static CONNECTOR: OnceCell<TransportConnector> = OnceCell::const_new();

/// It follows no redirect. The error is for the log, since it could tell of the seller's network.
pub async fn fetch(target: Target, shared: &UpstreamsConfig) -> anyhow::Result<Vec<u8>> {
    let _running = RUNNING.try_acquire()?;
    tokio::time::timeout(TIME_MAX, get(target, shared)).await?
}

async fn get(target: Target, shared: &UpstreamsConfig) -> anyhow::Result<Vec<u8>> {
    let upstream = Upstream::new(UpstreamSettings {
        api: "".into(),
        targets: vec![target],
        shared: shared.clone(),
        ca: None,
        client_certificate: None,
        timeout: TIME_MAX,
        connect_timeout: TIME_MAX,
        keepalive: Duration::ZERO,
        retries: 0,
        max_in_flight: None,
        websocket_idle: None,
        breaker: Default::default(),
        health_check: None,
        probe_headers: Vec::new(),
    });
    let node = dns::first_node(&upstream).await?;
    // Making a connector reads the system's roots.
    let make = || tokio::task::spawn_blocking(|| TransportConnector::new(None));
    let stream = CONNECTOR.get_or_try_init(make).await?.new_stream(&*node.peer(true)).await?;
    let headers = [(ACCEPT, "application/json"), (CONNECTION, "close"), (USER_AGENT, "tollgate")];
    let headers =
        HeaderMap::from_iter(headers.map(|(name, it)| (name, HeaderValue::from_static(it))));
    let path = node.target.join("", None);
    let (mut session, head) = node.request(stream, Method::GET, &path, &headers, &[]).await?;
    anyhow::ensure!(head.status == StatusCode::OK, "it answered {}", head.status);
    let mut body = Vec::new();
    while let Some(piece) = session.read_body_ref().await? {
        body.extend_from_slice(piece);
        anyhow::ensure!(body.len() <= BYTES_MAX, "it is over 16 KiB");
    }
    Ok(body)
}
