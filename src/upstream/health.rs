//! Active health checks. A probe reaches an address as a call would, with the same headers and TLS.

use std::sync::Weak;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use http::header::{CONNECTION, HOST};
use http::uri::PathAndQuery;
use http::{Method, StatusCode};
use pingora::connectors::TransportConnector;
use pingora::http::RequestHeader;
use pingora::protocols::http::v1::client::HttpSession;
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
        let mut session = HttpSession::new(self.connector.new_stream(&*node.peer(true)).await?);
        if !node.is_verified(Some(session.digest())) {
            let cause = "the certificate does not name the address";
            return Error::e_explain(ErrorType::InvalidCert, cause);
        }
        let mut request = RequestHeader::build(Method::GET, self.path.as_str().as_bytes(), None)?;
        request.insert_header(HOST, node.target.authority.clone())?;
        request.insert_header(CONNECTION, "close")?;
        for (name, value) in &settings.probe_headers {
            request.insert_header(name.clone(), value.clone())?;
        }
        session.write_request_header(request.into()).await?;
        let mut status = StatusCode::CONTINUE;
        while status.is_informational() {
            // The error's context would quote the answer, which may repeat the secret headers.
            session.read_response().await.map_err(|error| Error::new(error.etype))?;
            status = session.get_status().unwrap_or(StatusCode::BAD_GATEWAY);
        }
        if status.is_success() {
            return Ok(());
        }
        Error::e_explain(ErrorType::HTTPStatus(status.as_u16()), format!("it answered {status}"))
    }
}
