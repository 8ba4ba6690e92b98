//! The path of a call. Each hook is one row of this table, and each step has its own module.
//!
//! ```text
//! request_filter           resolve API -> authenticate -> authorize -> rate -> reserve -> check target
//! upstream_peer            an address that was resolved and checked off the request path
//! upstream_request_filter  strip credentials and hop-by-hop headers, add ours
//! response filters         watch status and usage, change no body byte, settle the reservation
//! fail_to_proxy            classify the failure, answer with its envelope
//! logging                  metrics and one log line
//! ```

mod admit;
mod agents;
mod attempts;
mod body;
mod caching;
mod call;
mod cors;
mod credentials;
mod delivery;
mod exchange;
mod failure;
mod forward;
mod framing;
mod headers;
mod http1;
mod incoming;
mod kinds;
mod legacy;
mod mapping;
mod own_routes;
mod panics;
mod record;
mod redirects;
mod reply;
mod request_body;
mod settle;
mod unreadable;
mod upload;

use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Duration;

use admit::Decision;
use async_trait::async_trait;
use bytes::Bytes;
use call::Call;
pub use http1::Http1;
use panics::{contain, contain_async};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::modules::http::HttpModules;
use pingora::protocols::Digest;
use pingora::upstreams::peer::HttpPeer;
use pingora::{Error, Result};
use pingora_proxy::{FailToProxy, ProxyHttp, Session};

use crate::gateway::Gateway;
use crate::upstream::ConnectionPool;

/// One per worker thread.
#[derive(Clone)]
pub struct Proxy {
    pub gateway: Arc<Gateway>,
    pub worker: usize,
    pub pool: Arc<ConnectionPool>,
}

#[async_trait]
impl ProxyHttp for Proxy {
    type CTX = Call;

    fn new_ctx(&self) -> Call {
        Call::new(self.gateway.clock.uptime())
    }

    /// None, not even the default compression: bodies are not touched.
    fn init_downstream_modules(&self, _modules: &mut HttpModules) {}

    async fn request_filter(&self, session: &mut Session, call: &mut Call) -> Result<bool> {
        match contain_async(admit::decide(self, session, call)).await {
            Ok(Decision::Forward) => return Ok(false),
            Ok(Decision::Answer(answer)) => reply::send(session, call, *answer).await?,
            Err(failure) => reply::refuse(session, call, failure).await?,
        }
        Ok(true)
    }

    /// Takes the call out of Pingora's loop; see [`exchange`].
    async fn proxy_upstream_filter(&self, session: &mut Session, call: &mut Call) -> Result<bool> {
        Box::pin(exchange::run(self, session, call)).await.map(|()| false)
    }

    async fn upstream_peer(
        &self,
        _session: &mut Session,
        call: &mut Call,
    ) -> Result<Box<HttpPeer>> {
        Ok(call.forward()?.attempts.next_peer(&self.gateway.clock).await?)
    }

    async fn connected_to_upstream(
        &self,
        _session: &mut Session,
        reused: bool,
        _peer: &HttpPeer,
        fd: RawFd,
        digest: Option<&Digest>,
        call: &mut Call,
    ) -> Result<()> {
        let forward = call.forward()?;
        let timeout = forward.selection.provider().upstream.settings.timeout;
        Ok(forward.attempts.connected(reused, fd, digest, timeout, &self.gateway.clock)?)
    }

    async fn upstream_request_filter(
        &self,
        _session: &mut Session,
        request: &mut RequestHeader,
        call: &mut Call,
    ) -> Result<()> {
        contain(|| headers::prepare_request(request, call))
    }

    async fn request_body_filter(
        &self,
        session: &mut Session,
        _piece: &mut Option<Bytes>,
        end: bool,
        call: &mut Call,
    ) -> Result<()> {
        contain(|| forward::on_request_body(session, end, call))
    }

    async fn response_filter(
        &self,
        session: &mut Session,
        response: &mut ResponseHeader,
        call: &mut Call,
    ) -> Result<()> {
        contain(|| {
            forward::on_response_head(self, session, response, call)?;
            headers::prepare_response(session, response, call)
        })
    }

    fn response_body_filter(
        &self,
        session: &mut Session,
        piece: &mut Option<Bytes>,
        end: bool,
        call: &mut Call,
    ) -> Result<Option<Duration>> {
        contain(|| forward::on_response_body(self, session, piece, end, call)).map(|()| None)
    }

    fn fail_to_connect(
        &self,
        session: &mut Session,
        _peer: &HttpPeer,
        call: &mut Call,
        error: Box<Error>,
    ) -> Box<Error> {
        failure::of_attempt(&self.gateway.clock, session, call, error.into_up())
    }

    fn error_while_proxy(
        &self,
        _peer: &HttpPeer,
        session: &mut Session,
        error: Box<Error>,
        call: &mut Call,
        _reused: bool,
    ) -> Box<Error> {
        failure::of_attempt(&self.gateway.clock, session, call, error)
    }

    async fn fail_to_proxy(
        &self,
        session: &mut Session,
        error: &Error,
        call: &mut Call,
    ) -> FailToProxy {
        let failure = failure::classify(error);
        let error_code = failure.reason.info().status;
        reply::fail(session, call, failure).await;
        FailToProxy { error_code, can_reuse_downstream: false }
    }

    async fn logging(&self, session: &mut Session, _error: Option<&Error>, call: &mut Call) {
        forward::on_end(self, session, call);
        record::record(self, session, call);
        if session.is_http2() && !session.is_body_done() {
            Box::pin(reply::outlast_upload(session, call)).await;
        }
    }
}
