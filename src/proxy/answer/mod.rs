//! The answer to a call: its head, each piece of its body, its charge, and the record of it.

mod caching;
mod cost_headers;
mod headers;
pub mod record;
mod redirects;
pub mod reply;
pub mod session_results;
mod settle;

use bytes::Bytes;
use http::header::TRANSFER_ENCODING;
use http::{Method, StatusCode};
use pingora::Result;
use pingora::http::ResponseHeader;
use reply::head_is_out;
use settle::conclude;

use super::forward::{Admitted, Delivery, HeadFacts, Mapping, RequestBody};
use crate::admission::outcome::{Answer, Ending};
use crate::base::headers::names;
use crate::base::test_hooks;
use crate::config::UpstreamErrors;
use crate::errors::Failure;
use crate::incoming::body::content_length;
use crate::protocols::provider_errors::is_account_header;

pub fn on_head(admitted: &mut Admitted<'_>, response: &mut ResponseHeader) -> Result<()> {
    if !response.status.is_informational() || response.status == StatusCode::SWITCHING_PROTOCOLS {
        judge_head(admitted, response)?;
    }
    headers::prepare_response(admitted, response)
}

fn judge_head(admitted: &mut Admitted<'_>, response: &mut ResponseHeader) -> Result<()> {
    let Admitted { worker, session, call, forward } = admitted;
    test_hooks::panic_if_asked(&session.req_header().headers, "head");
    let (status, now) = (response.status, worker.gateway.clock.uptime());
    (forward.response.head_at, forward.body) = (Some(now), RequestBody::Gone);
    forward.selection.named_body = None;
    forward.attempts.answered(status, now);
    let api = &forward.selection.api;
    let preview = forward.response.preview.take();
    let mapping = Mapping::of(api.upstream_errors, response, preview, &worker.gateway.clock);
    let is_billable = mapping.is_none() && api.is_billable(status);
    let has_body = !has_no_body(&session.req_header().method, response);
    forward.response.answer = if is_billable { Answer::Billable } else { Answer::NotBillable };
    if !is_billable {
        // No ending can make it payable, so the money is freed without waiting for one.
        conclude(worker, call, forward, Ending::Complete, true)?;
    }
    if let Some(mapping) = mapping {
        mapping.replace_head(response, has_body, call)?;
        (forward.response.mapping, forward.watcher) = (Some(mapping.into()), None);
        return Ok(());
    }
    if let Some(watcher) = &mut forward.watcher {
        let address = forward.attempts.node.address;
        watcher.on_head(response, HeadFacts { is_billable, has_body, address })?;
    }
    if let Some(answer) = forward.selection.session_answer.as_mut().filter(|_| has_body) {
        session_results::on_head(answer, response)?;
    }
    if forward.selection.api.upstream_errors == UpstreamErrors::Mask {
        for name in names(&response.headers, is_account_header) {
            response.remove_header(&name);
        }
    }
    if forward.selection.api.sends_cost_headers {
        for (name, value) in cost_headers::of(worker, forward) {
            response.insert_header(name, value)?;
        }
    }
    if status == StatusCode::SWITCHING_PROTOCOLS {
        // A tunnel is one charge, and lasts while either side speaks within `websocket_idle`.
        session.set_read_timeout(None);
        conclude(worker, call, forward, Ending::Complete, true)?;
    } else if !has_body {
        complete(admitted)?;
    }
    Ok(())
}

/// Runs before the piece is written, so the charge is journalled before the last byte leaves.
pub fn on_piece(admitted: &mut Admitted<'_>, piece: &mut Option<Bytes>, end: bool) -> Result<()> {
    test_hooks::panic_if_asked(&admitted.session.req_header().headers, "body");
    // Cutting the upstream at the deadline looks like the end of a body that has no framing.
    admitted.forward.attempts.check_deadline(&admitted.worker.gateway.clock)?;
    let is_answered = watch(admitted, piece, end)?;
    if end {
        complete(admitted)?;
    }
    let Admitted { worker, session, call, forward } = admitted;
    if is_answered {
        conclude(worker, call, forward, Ending::Complete, true)?;
    }
    if let Some(watcher) = &mut forward.watcher {
        watcher.after_piece(piece, end, &call.connection);
        forward.response.bytes_given += piece.as_ref().map_or(0, Bytes::len);
    }
    if forward.admission.is_open() {
        let begin = || Delivery::begin(worker, &call.connection, session.is_http2()).into();
        forward.response.delivery.get_or_insert_with(begin).pass(piece);
    }
    Ok(())
}

/// Shows the piece to the mapping or the watcher. Returns whether what was bought has passed.
fn watch(
    admitted: &mut Admitted<'_>,
    piece: &mut Option<Bytes>,
    end: bool,
) -> Result<bool, Failure> {
    let Admitted { session, call, forward, .. } = admitted;
    let response = &mut forward.response;
    response.has_output |= piece.as_ref().is_some_and(|piece| !piece.is_empty());
    if let Some(mapping) = &mut response.mapping {
        mapping.swallow(piece.take());
        *piece = response.mapping.take_if(|_| end).map(|mapping| mapping.end(call));
    }
    let Some(watcher) = &mut forward.watcher else { return Ok(false) };
    // An error hangs up on the upstream, but also drops the pieces that are not written yet.
    let may_hang_up =
        !end && head_is_out(session) && session.body_bytes_sent() >= response.bytes_given;
    let is_answered = watcher.on_piece(piece, end).unwrap_or_else(|failure| {
        (response.answer, call.failure) = (Answer::NotBillable, Some(failure));
        false
    });
    match &call.failure {
        Some(failure) if may_hang_up => Err(failure.clone()),
        _ => Ok(is_answered),
    }
}

/// Ends a reservation that is still open because the response did not reach its end.
pub fn on_end(Admitted { worker, session, call, forward }: Admitted<'_>) {
    let reason = call.failure.as_ref().map(|failure| failure.reason);
    let ending = Ending::of(reason, forward.selection.api.deadline);
    if let Err(failure) = conclude(worker, call, forward, ending, head_is_out(session)) {
        call.failure = Some(failure);
    }
}

fn has_no_body(method: &Method, response: &ResponseHeader) -> bool {
    method == Method::HEAD
        || matches!(response.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
        || (content_length(&response.headers) == Some(0)
            && !response.headers.contains_key(TRANSFER_ENCODING))
}

fn complete(Admitted { worker, session, call, forward }: &mut Admitted<'_>) -> Result<(), Failure> {
    conclude(worker, call, forward, Ending::Complete, true)?;
    // A read of an HTTP/2 request has no timeout, so the connection's idle timeout must end it.
    if session.is_http2() && !call.upload.is_finished {
        call.connection.end(worker.gateway.clock.uptime());
    }
    forward.release();
    Ok(())
}
