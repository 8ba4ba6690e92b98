//! Serving an HTTP/1 connection, with a fast path for the common call.
//!
//! A call is common if it is HTTP/1.1, asks for no upgrade, and has no body or one that arrived with
//! its head. For such a call, this loop runs the [`ProxyHttp`] hooks around [`exchange`], and decides
//! nothing by itself. Every other call goes to Pingora's general loop.
//!
//! The exchange could also run inside that loop, from `proxy_upstream_filter`, but that is no faster
//! than the general loop itself.

use std::sync::Arc;

use bytes::BytesMut;
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{Method, Version};
use pingora::apps::HttpServerApp;
use pingora::protocols::Stream;
use pingora::protocols::http::ServerSession;
use pingora::server::ShutdownWatch;
use pingora::{Error, Result};
use pingora_proxy::{HttpProxy, ProxyHttp, Session};

use super::body::content_length;
use super::call::Call;
use super::{Proxy, exchange, unreadable};

/// To Pingora, zero seconds is no limit. The connection's watchdog times idle callers out.
const KEEP_ALIVE: Option<u64> = Some(0);

pub struct Http1<'a> {
    pub proxy: &'a Proxy,
    pub general: &'a Arc<HttpProxy<Proxy>>,
    pub closing: &'a ShutdownWatch,
    pub has_fast_path: bool,
}

impl Http1<'_> {
    /// Returns when the connection is to be closed.
    pub async fn serve(&self, stream: Stream) -> Option<()> {
        let mut session = new_session(stream, None);
        loop {
            session = self.read_head(session).await?;
            let request = session.req_header();
            let is_plain = self.has_fast_path
                && request.version == Version::HTTP_11
                && request.method != Method::CONNECT
                && !request.headers.contains_key(TRANSFER_ENCODING)
                && !session.is_upgrade_req();
            let body_bytes = match request.headers.contains_key(CONTENT_LENGTH) {
                true => content_length(&request.headers).unwrap_or(u64::MAX),
                false => 0,
            };
            if !is_plain || body_bytes > 0 {
                // Pingora does not say how much of a body came with the head, except by giving it back.
                let (stream, input, bytes_after_head) = Box::pin(unread(session)).await?;
                session = new_session(stream, Some(input));
                if !is_plain || body_bytes > bytes_after_head {
                    session = Box::pin(self.serve_in_general_loop(session)).await?;
                    continue;
                }
                session = self.read_head(session).await?;
            }
            self.serve_common_call(&mut session).await.ok()?;
            let reusable = session.downstream_session.finish().await.ok()??;
            let (stream, pipelined) = reusable.into_parts();
            session = new_session(stream, pipelined);
        }
    }

    /// Returns the session once it has a request. A head that cannot be read is refused.
    async fn read_head(&self, mut session: Session) -> Option<Session> {
        match session.read_request().await {
            Ok(has_request) => has_request.then_some(session),
            Err(error) => Box::pin(self.refuse_head(session, error)).await.and(None),
        }
    }

    /// The hooks need a request, so they get one that stands in for the caller's.
    async fn refuse_head(&self, session: Session, error: Box<Error>) -> Option<()> {
        let ServerSession::H1(session) = *session.downstream_session else { return None };
        let (failure, stand_in) = unreadable::diagnose(&error)?;
        let mut session = new_session(session.into_inner(), Some(stand_in));
        session.read_request().await.ok()?;
        let call = &mut self.proxy.new_ctx();
        call.failure = Some(failure);
        let refused = self.proxy.request_filter(&mut session, call).await;
        self.proxy.logging(&mut session, refused.err().as_deref(), call).await;
        session.shutdown().await;
        Some(())
    }

    async fn serve_common_call(&self, session: &mut Session) -> Result<()> {
        if *self.closing.borrow() {
            session.set_keepalive(None);
        }
        let call = &mut self.proxy.new_ctx();
        let outcome = self.admit_and_exchange(session, call).await;
        if let Err(error) = &outcome {
            self.proxy.fail_to_proxy(session, error, call).await;
        }
        self.proxy.logging(session, outcome.as_ref().err().map(AsRef::as_ref), call).await;
        outcome
    }

    async fn admit_and_exchange(&self, session: &mut Session, call: &mut Call) -> Result<()> {
        if self.proxy.request_filter(session, call).await? {
            return Ok(());
        }
        if !session.is_body_done() {
            let mut body = Box::pin(session.read_request_body()).await?;
            self.proxy.request_body_filter(session, &mut body, true, call).await?;
            call.forward()?.body = body;
        }
        exchange::run(self.proxy, session, call).await
    }

    /// Serves one call, and returns the session for the next.
    async fn serve_in_general_loop(&self, session: Session) -> Option<Session> {
        let reused =
            self.general.process_new_http(*session.downstream_session, self.closing).await?;
        let (stream, settings) = reused.consume();
        let mut session = new_session(stream, None);
        settings?.apply_to_session(&mut session);
        Some(session)
    }
}

/// `input` is what has been read from the stream and not yet parsed.
fn new_session(stream: Stream, input: Option<BytesMut>) -> Session {
    let mut session = Session::new_h1(stream);
    session.set_keepalive(KEEP_ALIVE);
    input.into_iter().for_each(|input| session.set_pipelined_prefix(input));
    session
}

/// Takes a request back after its head has been parsed. Returns the stream, all that has been read
/// from it, and how much of that follows the head.
async fn unread(session: Session) -> Option<(Stream, BytesMut, u64)> {
    let mut session: ServerSession = *session.downstream_session;
    let mut input = BytesMut::from(&session.to_h1_raw()[..]);
    // Without these, the request seems to have no body, and what follows it seems to be pipelined.
    for name in [CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING] {
        session.req_header_mut().remove_header(&name);
    }
    session.set_keepalive(KEEP_ALIVE);
    session.set_pipelining_enabled(true);
    let (stream, rest) = session.finish().await.ok()??.into_parts();
    let rest = rest.unwrap_or_default();
    input.extend_from_slice(&rest);
    Some((stream, input, rest.len() as u64))
}
