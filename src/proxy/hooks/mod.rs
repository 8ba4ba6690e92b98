//! The path of a call. The relay runs these hooks, which have Pingora's names, in this order.
//!
//! ```text
//! request_filter           resolve API -> authenticate -> authorize -> rate -> reserve -> check target
//! upstream_peer            an address that was resolved and checked off the request path
//! upstream_request_filter  strip credentials, add our headers
//! upstream_response_filter go on to another provider or target, if the API fails over
//! response filters         watch status and usage, change no body byte, settle the reservation
//! fail_to_proxy            classify the failure, answer with its envelope
//! logging                  metrics and one log line
//! ```

mod panics;

use std::os::fd::RawFd;

use bytes::Bytes;
use panics::{contain, contain_async};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::Digest;
use pingora::upstreams::peer::HttpPeer;
use pingora::{Error, Result};
use pingora_proxy::Session;

use super::admit::{self, Decision};
use super::answer::{self, record, reply};
use super::forward::{Admitted, Context, failover, failure, headers};
use crate::base::test_hooks;
use crate::errors::Failure;
use crate::errors::transport::classify;
use crate::gateway::Worker;
use crate::incoming::{Call, body};

pub fn new_context(worker: &Worker) -> Context {
    Context { call: Call::new(worker.gateway.clock.uptime()), forward: None }
}

/// Returns whether the request has been answered.
pub async fn request_filter(
    worker: &Worker,
    session: &mut Session,
    context: &mut Context,
) -> Result<bool> {
    let decide = async {
        let forward = match admit::decide(worker, session, &mut context.call).await? {
            Decision::Forward(forward) => forward,
            Decision::Answer(answer) => return Ok(Some(answer)),
        };
        context.forward = Some(forward);
        test_hooks::panic_if_asked(&session.req_header().headers, "request");
        body::invite(session).await.map(|()| None)
    };
    match contain_async(decide).await {
        Ok(None) => return Ok(false),
        Ok(Some(answer)) => reply::send(session, context, *answer).await?,
        Err(failure) => reply::refuse(session, context, failure).await?,
    }
    Ok(true)
}

pub async fn upstream_peer(it: &mut Admitted<'_>) -> Result<Box<HttpPeer>, Failure> {
    it.forward.attempts.next_peer(&it.worker.gateway.clock).await
}

pub fn connected_to_upstream(
    it: &mut Admitted<'_>,
    reused: bool,
    fd: RawFd,
    digest: &Digest,
) -> Result<(), Failure> {
    let timeout = it.forward.selection.provider().upstream.settings.timeout;
    it.forward.attempts.connected(reused, fd, digest, timeout, &it.worker.gateway.clock)
}

pub fn upstream_request_filter(it: &Admitted<'_>, request: &mut RequestHeader) -> Result<()> {
    contain(|| headers::prepare_request(request, it.call, it.forward))
}

pub fn request_body_filter(it: &mut Admitted<'_>, end: bool) -> Result<(), Failure> {
    it.call.upload.stop();
    it.call.upload.is_finished = end;
    let bytes = if it.session.was_upgraded() { 0 } else { it.session.body_bytes_read() };
    it.forward.selection.api.check_body_size(bytes as u64)
}

/// Returns whether the response is dropped, since another attempt is to be made.
pub fn upstream_response_filter(it: &mut Admitted<'_>, response: &ResponseHeader) -> bool {
    !it.forward.selection.api.failover.is_empty()
        && !response.status.is_informational()
        && failover::leaves(it, response)
}

pub fn response_filter(it: &mut Admitted<'_>, response: &mut ResponseHeader) -> Result<()> {
    contain(|| answer::on_head(it, response))
}

/// Runs before the next, for a message in an MCP session.
pub async fn session_body_filter(
    it: &mut Admitted<'_>,
    piece: &mut Option<Bytes>,
    end: bool,
) -> Result<(), Failure> {
    contain_async(answer::session_results::on_piece(it, piece, end)).await
}

pub fn response_body_filter(
    it: &mut Admitted<'_>,
    piece: &mut Option<Bytes>,
    end: bool,
) -> Result<()> {
    contain(|| answer::on_piece(it, piece, end))
}

/// Returns the failure, unless another attempt is to be made.
pub fn error_while_proxy(it: &mut Admitted<'_>, error: &Error) -> Result<(), Failure> {
    failure::of_attempt(it, error)
}

pub async fn fail_to_proxy(session: &mut Session, error: &Error, context: &mut Context) {
    reply::fail(session, context, classify(error)).await;
}

pub async fn logging(worker: &Worker, session: &mut Session, context: &mut Context) {
    if let Some(forward) = &mut context.forward {
        answer::on_end(Admitted { worker, session, call: &mut context.call, forward });
    }
    record::record(worker, session, context);
    if session.is_http2() && !session.is_body_done() {
        Box::pin(reply::outlast_upload(session, context)).await;
    }
}
