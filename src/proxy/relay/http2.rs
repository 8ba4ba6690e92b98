//! Serving an HTTP/2 connection, through Pingora's request loop.

use std::sync::Arc;

use async_trait::async_trait;
use pingora::apps::{HttpServerApp, ReusedHttpStream, ServerApp};
use pingora::modules::http::HttpModules;
use pingora::protocols::Stream;
use pingora::protocols::http::ServerSession;
use pingora::protocols::http::v2::server::{H2Options, default_h2_options};
use pingora::server::ShutdownWatch;
use pingora::upstreams::peer::HttpPeer;
use pingora::{Error, ErrorType, Result};
use pingora_proxy::{FailToProxy, HttpProxy, ProxyHttp, Session};

use super::exchange;
use crate::downstream::{CURRENT, Connection};
use crate::gateway::Worker;
use crate::proxy::forward::Context;
use crate::proxy::hooks;

/// The memory that one connection's unread DATA frames may take, at 256 bytes each. That fits a whole
/// window of 4-byte frames. The default would end a connection at about 140 small ones.
const DATA_FRAME_BYTES_MAX: usize = 4 * 1024 * 1024;

pub struct Http2(Arc<HttpProxy<Worker>>);

/// Lets each call, which has a task of its own, find its connection.
struct OnConnection(Arc<HttpProxy<Worker>>, Arc<Connection>);

impl Http2 {
    pub fn new(worker: Worker) -> Self {
        Self(pingora_proxy::http_proxy(&Arc::default(), worker).into())
    }

    pub async fn serve(
        &self,
        stream: Stream,
        connection: Arc<Connection>,
        closing: &ShutdownWatch,
    ) -> Option<()> {
        Arc::new(OnConnection(self.0.clone(), connection))
            .process_new(stream, closing)
            .await
            .map(drop)
    }
}

#[async_trait]
impl HttpServerApp for OnConnection {
    fn h2_options(&self) -> Option<H2Options> {
        let mut options = default_h2_options();
        options.data_frame_budget(DATA_FRAME_BYTES_MAX);
        Some(options)
    }

    async fn process_new_http(
        self: &Arc<Self>,
        session: ServerSession,
        closing: &ShutdownWatch,
    ) -> Option<ReusedHttpStream> {
        CURRENT.scope(self.1.clone(), self.0.process_new_http(session, closing)).await
    }
}

#[async_trait]
impl ProxyHttp for Worker {
    type CTX = Context;

    fn new_ctx(&self) -> Context {
        hooks::new_context(self)
    }

    /// None, not even the default compression: bodies are not touched.
    fn init_downstream_modules(&self, _modules: &mut HttpModules) {}

    async fn request_filter(&self, session: &mut Session, context: &mut Context) -> Result<bool> {
        hooks::request_filter(self, session, context).await
    }

    /// Takes the call out of Pingora's loop; see [`exchange`].
    async fn proxy_upstream_filter(
        &self,
        session: &mut Session,
        context: &mut Context,
    ) -> Result<bool> {
        exchange::run(self, session, context).await.map(|()| false)
    }

    /// The trait requires it, but the filter above lets no call get this far.
    async fn upstream_peer(&self, _: &mut Session, _: &mut Context) -> Result<Box<HttpPeer>> {
        Error::err(ErrorType::InternalError)
    }

    async fn fail_to_proxy(
        &self,
        session: &mut Session,
        error: &Error,
        context: &mut Context,
    ) -> FailToProxy {
        hooks::fail_to_proxy(session, error, context).await;
        // Only Pingora's own log, which is off, would show the code.
        FailToProxy { error_code: 0, can_reuse_downstream: false }
    }

    async fn logging(&self, session: &mut Session, _error: Option<&Error>, context: &mut Context) {
        hooks::logging(self, session, context).await;
    }
}
