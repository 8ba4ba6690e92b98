//! Active health checks. A probe reaches an address as a call would, with the same headers and TLS.

use std::sync::Weak;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use http::header::CONNECTION;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method};
use pingora::connectors::TransportConnector;
use pingora::{Error, ErrorType, OrErr, Result};
use tokio::net::TcpStream;

use super::{Node, Upstream, UpstreamSettings};
use crate::config::HealthCheckConfig;

const CHECK_TIMEOUT: Duration = Duration::from_secs(2);

struct HttpProbe {
    connector: TransportConnector,
    path: PathAndQuery,
}

/// Checks every address of the upstream for as long as it is in use.
pub async fn maintain(upstream: Weak<Upstream>, config: HealthCheckConfig) {
    let http = config
        .path
        .map(|path| HttpProbe { connector: TransportConnector::new(None), path: path.0 });
    while let Some(upstream) = upstream.upgrade() {
        upstream.resolved.wait().await;
        let nodes = upstream.nodes();
        join_all(nodes.iter().map(|node| check(&upstream.settings, node, http.as_ref()))).await;
        drop(upstream);
        tokio::time::sleep(config.interval.0).await;
    }
}

async fn check(settings: &UpstreamSettings, node: &Node, http: Option<&HttpProbe>) {
    let probe = async {
        match http {
            Some(http) => http.send(settings, node).await,
            None => {
                TcpStream::connect(node.address).await.map(drop).or_err(ErrorType::ConnectError, "")
            }
        }
    };
    let fault = match tokio::time::timeout(CHECK_TIMEOUT, probe).await {
        Ok(result) => result.err().map(|error| error.to_string()),
        Err(_) => Some("it did not answer in time".to_owned()),
    };
    let was_healthy = node.healthy.swap(fault.is_none(), Ordering::Relaxed);
    let (api, address) = (&*settings.api, node.address);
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

impl HttpProbe {
    async fn send(&self, settings: &UpstreamSettings, node: &Node) -> Result<()> {
        let stream = self.connector.new_stream(&*node.peer(true)).await?;
        let mut headers = HeaderMap::from_iter([(CONNECTION, HeaderValue::from_static("close"))]);
        headers.extend(settings.probe_headers.iter().cloned());
        let status =
            node.request(stream, Method::GET, self.path.as_str(), &headers, &[]).await?.1.status;
        if status.is_success() {
            return Ok(());
        }
        Error::e_explain(ErrorType::HTTPStatus(status.as_u16()), format!("it answered {status}"))
    }
}
