//! An admitted call on its way through: the hooks for its request body and its response.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::TRANSFER_ENCODING;
use http::{Method, StatusCode};
use pingora::Result;
use pingora::http::ResponseHeader;
use pingora_proxy::Session;

use super::Proxy;
use super::attempts::Attempts;
use super::body::content_length;
use super::call::Call;
use super::delivery::Delivery;
use super::kinds::{ApiKind, HeadFacts};
use super::mapping::Mapping;
use super::reply::head_is_out;
use super::request_body::RequestBody;
use super::settle::conclude;
use crate::admission::Admission;
use crate::admission::outcome::{Answer, Ending};
use crate::auth::Caller;
use crate::base::test_hooks;
use crate::catalog::{Api, Endpoint, Provider, RenderedPath};
use crate::domain::Cost;
use crate::errors::Failure;

/// What a request has selected for purchase.
pub struct Selection {
    pub api: Arc<Api>,
    /// Positions among the API's endpoints and providers.
    pub endpoint: usize,
    pub provider: usize,
    /// Where in the request's path the part that goes upstream begins.
    pub rest_at: usize,
    /// What goes upstream in its place, if the endpoint has an `upstream_path`.
    pub rendered_path: Option<Box<RenderedPath>>,
    /// `None` for a flat call.
    pub kind: Option<Box<dyn ApiKind>>,
}

pub struct Forward {
    pub selection: Selection,
    pub caller: Caller,
    pub admission: Admission,
    pub attempts: Attempts,
    pub body: RequestBody,
    /// The uptime at which the upstream's final response head came.
    pub head: Option<Duration>,
    pub answer: Answer,
    /// Whether any of the response's body has come.
    pub has_output: bool,
    pub delivery: Option<Box<Delivery>>,
    /// Set while the upstream's error is being replaced by ours.
    pub mapping: Option<Box<Mapping>>,
    /// How much of a body the call's kind has given to be sent.
    bytes_given: usize,
}

impl Selection {
    pub fn provider(&self) -> &Provider {
        &self.api.providers[self.provider]
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.api.endpoints[self.endpoint]
    }

    /// What the ledger and the log call the thing that is bought.
    pub fn label(&self) -> &str {
        self.kind.as_ref().and_then(|kind| kind.label()).unwrap_or(&self.endpoint().id)
    }

    pub fn cost_max(&self) -> Cost {
        let price = self.endpoint().price;
        self.kind.as_ref().map_or(Cost::of_call(price, 0), |kind| kind.cost_max(price))
    }
}

impl Forward {
    pub fn new(
        selection: Selection,
        caller: Caller,
        admission: Admission,
        attempts: Attempts,
        body: RequestBody,
    ) -> Self {
        Self {
            selection,
            caller,
            admission,
            attempts,
            body,
            head: None,
            answer: Answer::Nothing,
            has_output: false,
            delivery: None,
            mapping: None,
            bytes_given: 0,
        }
    }

    pub fn awaits_report(&self) -> bool {
        self.admission.is_open()
            && self.selection.kind.as_ref().is_some_and(|it| it.awaits_report())
    }

    /// Lets go of all that the call holds. Done before the last byte leaves, so that the caller's
    /// next request finds it free.
    pub fn release(&mut self) {
        self.attempts.finished();
        self.admission.end();
    }
}

pub fn on_request_body(session: &Session, end: bool, call: &mut Call) -> Result<()> {
    call.upload.stop();
    call.upload.is_finished = end;
    if !session.was_upgraded() {
        call.forward()?.selection.api.check_body_size(session.body_bytes_read() as u64)?;
    }
    Ok(())
}

pub fn on_response_head(
    proxy: &Proxy,
    session: &mut Session,
    response: &mut ResponseHeader,
    call: &mut Call,
) -> Result<()> {
    let (forward, status, clock) = (call.forward()?, response.status, &proxy.gateway.clock);
    let upgrading = status == StatusCode::SWITCHING_PROTOCOLS;
    if status.is_informational() && !upgrading {
        return Ok(());
    }
    test_hooks::panic_if_asked(&session.req_header().headers, "head");
    let now = clock.uptime();
    (forward.head, forward.body) = (Some(now), RequestBody::Gone);
    forward.attempts.answered(status, now);
    let api = &forward.selection.api;
    let mapping = api.maps_errors.then(|| Mapping::of(response)).flatten();
    let is_billable = mapping.is_none() && api.is_billable(status);
    let has_body = !has_no_body(&session.req_header().method, response);
    forward.answer = if is_billable { Answer::Billable } else { Answer::NotBillable };
    if !is_billable {
        // No ending can make it payable, so the money is freed without waiting for one.
        conclude(proxy, call, Ending::Complete, true)?;
    }
    if let Some(mapping) = mapping {
        return mapping.replace_head(response, has_body, call);
    }
    let Forward { selection, attempts, .. } = call.forward()?;
    if let Some(kind) = &mut selection.kind {
        let address = attempts.node.address;
        kind.on_response_head(response, HeadFacts { is_billable, has_body, address })?;
    }
    if upgrading {
        // A tunnel is one charge, and lasts while either side speaks within `websocket_idle`.
        session.set_read_timeout(None);
        conclude(proxy, call, Ending::Complete, true)?;
    } else if !has_body {
        complete(proxy, session, call)?;
    }
    Ok(())
}

/// Runs before Pingora writes the piece, so the charge is journalled before the last byte leaves.
pub fn on_response_body(
    proxy: &Proxy,
    session: &mut Session,
    piece: &mut Option<Bytes>,
    end: bool,
    call: &mut Call,
) -> Result<()> {
    test_hooks::panic_if_asked(&session.req_header().headers, "body");
    let forward = call.forward()?;
    // Cutting the upstream at the deadline looks like the end of a body that has no framing.
    forward.attempts.check_deadline(&proxy.gateway.clock)?;
    forward.has_output |= piece.as_ref().is_some_and(|piece| !piece.is_empty());
    if let Some(mapping) = &mut forward.mapping {
        mapping.swallow(piece.take());
        *piece = end.then(|| call.end_mapping()).flatten();
    } else if let Some(kind) = &mut forward.selection.kind {
        // An error hangs up on the upstream, but also drops the pieces that are not written yet.
        let may_hang_up =
            !end && head_is_out(session) && session.body_bytes_sent() >= forward.bytes_given;
        if let Err(failure) = kind.on_piece(piece, end) {
            forward.answer = Answer::NotBillable;
            call.failure = Some(failure);
        }
        if let Some(failure) = call.failure.as_ref().filter(|_| may_hang_up) {
            return Err(failure.clone().into());
        }
    }
    if end {
        complete(proxy, session, call)?;
    } else if call.forward()?.selection.kind.as_ref().is_some_and(|kind| kind.is_answered()) {
        conclude(proxy, call, Ending::Complete, true)?;
    }
    if let Some(Forward { selection: Selection { kind: Some(kind), .. }, bytes_given, .. }) =
        call.forward.as_deref_mut()
    {
        kind.after_piece(piece, end, &call.connection);
        *bytes_given += piece.as_ref().map_or(0, Bytes::len);
    }
    if let Some(forward) = call.forward.as_mut().filter(|it| it.admission.is_open()) {
        let begin = || Delivery::begin(proxy, &call.connection, session.is_http2()).into();
        forward.delivery.get_or_insert_with(begin).pass(piece);
    }
    Ok(())
}

/// Ends a reservation that is still open because the response did not reach its end.
pub fn on_end(proxy: &Proxy, session: &Session, call: &mut Call) {
    let reason = call.failure.as_ref().map(|failure| failure.reason);
    let ending = Ending::of(reason, call.api.as_ref().and_then(|api| api.deadline));
    if let Err(failure) = conclude(proxy, call, ending, head_is_out(session)) {
        call.failure = Some(failure);
    }
}

fn has_no_body(method: &Method, response: &ResponseHeader) -> bool {
    method == Method::HEAD
        || matches!(response.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
        || (content_length(&response.headers) == Some(0)
            && !response.headers.contains_key(TRANSFER_ENCODING))
}

fn complete(proxy: &Proxy, session: &mut Session, call: &mut Call) -> Result<(), Failure> {
    conclude(proxy, call, Ending::Complete, true)?;
    // A read of an HTTP/2 request has no timeout, so the connection's idle timeout must end it.
    if session.is_http2() && !call.upload.is_finished {
        call.connection.end(proxy.gateway.clock.uptime());
    }
    call.forward().map(Forward::release)
}
