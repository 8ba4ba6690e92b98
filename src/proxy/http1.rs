//! Serving an HTTP/1 connection. This loop runs the [`ProxyHttp`] hooks around [`exchange`], and
//! decides nothing by itself.
//!
//! Pingora's loop, which serves HTTP/2, would do the same more slowly, and it answers a head that
//! cannot be read with an empty 400 that no hook sees.

use bytes::BytesMut;
use pingora::protocols::Stream;
use pingora::protocols::http::ServerSession;
use pingora::server::ShutdownWatch;
use pingora::{Error, Result};
use pingora_proxy::{ProxyHttp, Session};

use super::call::Call;
use super::{Proxy, exchange, unreadable};

/// To Pingora, zero seconds is no limit. The connection's watchdog times idle callers out.
const KEEP_ALIVE: Option<u64> = Some(0);

pub struct Http1<'a> {
    pub proxy: &'a Proxy,
    pub closing: &'a ShutdownWatch,
}

impl Http1<'_> {
    /// Returns when the connection is to be closed.
    pub async fn serve(&self, stream: Stream) -> Option<()> {
        let mut session = new_session(stream, None);
        loop {
            match session.read_request().await {
                Ok(true) => self.serve_call(&mut session).await.ok()?,
                Ok(false) => return None,
                Err(error) => return Box::pin(self.refuse_head(session, error)).await,
            }
            let reusable = session.downstream_session.finish().await.ok()??;
            let (stream, pipelined) = reusable.into_parts();
            session = new_session(stream, pipelined);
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

    async fn serve_call(&self, session: &mut Session) -> Result<()> {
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
        let is_answered = self.proxy.request_filter(session, call).await?;
        if is_answered { Ok(()) } else { exchange::run(self.proxy, session, call).await }
    }
}

/// `input` is what has been read from the stream and not yet parsed.
fn new_session(stream: Stream, input: Option<BytesMut>) -> Session {
    let mut session = Session::new_h1(stream);
    session.set_keepalive(KEEP_ALIVE);
    input.into_iter().for_each(|input| session.set_pipelined_prefix(input));
    session
}
