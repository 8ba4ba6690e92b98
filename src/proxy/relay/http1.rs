//! Serving an HTTP/1 connection.
//!
//! Pingora's loop would do the same more slowly, and it answers a head that cannot be read with an
//! empty 400 that no hook sees.

use bytes::BytesMut;
use pingora::protocols::Stream;
use pingora::protocols::http::ServerSession;
use pingora::server::ShutdownWatch;
use pingora::{Error, Result};
use pingora_proxy::Session;

use super::{exchange, unreadable};
use crate::gateway::Worker;
use crate::proxy::forward::Context;
use crate::proxy::hooks;

/// To Pingora, zero seconds is no limit. The connection's watchdog times idle callers out.
const KEEP_ALIVE: Option<u64> = Some(0);

/// Returns when the connection is to be closed.
pub async fn serve_http1(worker: &Worker, stream: Stream, closing: &ShutdownWatch) -> Option<()> {
    let mut session = new_session(stream, None);
    loop {
        match session.read_request().await {
            Ok(true) if *closing.borrow() => session.set_keepalive(None),
            Ok(true) => {}
            Ok(false) => return None,
            Err(error) => return Box::pin(refuse_head(worker, session, error)).await,
        }
        serve_call(worker, &mut session, &mut hooks::new_context(worker)).await.ok()?;
        let (stream, pipelined) = session.downstream_session.finish().await.ok()??.into_parts();
        session = new_session(stream, pipelined);
    }
}

async fn serve_call(worker: &Worker, session: &mut Session, context: &mut Context) -> Result<()> {
    let outcome = match hooks::request_filter(worker, session, context).await {
        Ok(false) => exchange::run(worker, session, context).await,
        answered => answered.map(drop),
    };
    if let Err(error) = &outcome {
        hooks::fail_to_proxy(session, error, context).await;
    }
    hooks::logging(worker, session, context).await;
    outcome
}

/// The hooks need a request, so they get one that stands in for the caller's.
async fn refuse_head(worker: &Worker, session: Session, error: Box<Error>) -> Option<()> {
    let ServerSession::H1(session) = *session.downstream_session else { return None };
    let (failure, stand_in) = unreadable::diagnose(&error)?;
    let mut session = new_session(session.into_inner(), Some(stand_in));
    session.read_request().await.ok()?;
    let mut context = hooks::new_context(worker);
    context.call.failure = Some(failure);
    let _ = serve_call(worker, &mut session, &mut context).await;
    session.shutdown().await;
    Some(())
}

/// `input` is what has been read from the stream and not yet parsed.
fn new_session(stream: Stream, input: Option<BytesMut>) -> Session {
    let mut session = Session::new_h1(stream);
    session.set_keepalive(KEEP_ALIVE);
    input.into_iter().for_each(|input| session.set_pipelined_prefix(input));
    session
}
