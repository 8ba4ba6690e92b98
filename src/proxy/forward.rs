//! An admitted call on its way through: the hooks for its request body and its response.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{Method, StatusCode};
use pingora::Result;
use pingora::http::ResponseHeader;
use pingora_proxy::Session;

use super::Proxy;
use super::attempts::Attempts;
use super::body::content_length;
use super::bridging::{self, Bridging};
use super::call::Call;
use super::delivery::Delivery;
use super::mapping::Mapping;
use super::outcome::{Answer, Ending};
use super::reply::head_is_out;
use super::settle::conclude;
use crate::admission::Admission;
use crate::auth::Caller;
use crate::catalog::{Api, Endpoint, Provider, RenderedPath};
use crate::errors::{Failure, Reason};
use crate::metering::Meter;
use crate::test_hooks;

pub struct Forward {
    pub api: Arc<Api>,
    pub caller: Caller,
    pub endpoint: usize,
    pub provider: usize,
    /// Where in the request's path the part that goes upstream begins.
    pub rest_at: usize,
    /// What goes upstream in its place, if the endpoint has an `upstream_path`.
    pub rendered_path: Option<Box<RenderedPath>>,
    /// A body that was read before admission, until no retry can need it.
    pub body: Option<Bytes>,
    pub meter: Option<Box<Meter>>,
    /// Set while the request and its response are being translated.
    pub bridging: Option<Box<Bridging>>,
    pub attempts: Attempts,
    pub admission: Admission,
    /// The uptime at which the upstream's final response head came.
    pub head: Option<Duration>,
    pub answer: Answer,
    /// Whether the answer's status was 2xx. A seller who bills another status knows that it is an error.
    pub is_success: bool,
    /// When the caller last sent a part of its request, while the upstream awaits the rest.
    pub upload_active_at: Option<Instant>,
    pub delivery: Option<Box<Delivery>>,
    /// Set while the upstream's error is being replaced by ours.
    pub mapping: Option<Box<Mapping>>,
}

impl Forward {
    pub fn provider(&self) -> &Provider {
        &self.api.providers[self.provider]
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.api.endpoints[self.endpoint]
    }

    pub fn awaits_report(&self) -> bool {
        self.admission.is_open() && self.meter.as_deref().is_some_and(Meter::awaits_report)
    }

    /// Lets go of all that the call holds. Done before the last byte leaves, so that the caller's
    /// next request finds it free.
    pub fn release(&mut self) {
        self.attempts.finished();
        self.admission.end();
    }
}

pub fn on_request_body(session: &Session, end: bool, call: &mut Call) -> Result<()> {
    let forward = call.forward()?;
    forward.upload_active_at = (!end).then(Instant::now);
    if !session.was_upgraded() {
        forward.api.check_body_size(session.body_bytes_read() as u64)?;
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
    (forward.head, forward.body) = (Some(clock.uptime()), None);
    forward.attempts.node.breaker.succeeded();
    if !status.is_success() {
        forward.bridging = None;
    }
    let mapping = forward.api.maps_errors.then(|| Mapping::of(response)).flatten();
    if mapping.is_none() && forward.api.is_billable(status) {
        forward.answer = Answer::Billable;
        forward.is_success = status.is_success();
    } else {
        forward.answer = Answer::NotBillable;
        forward.meter.take_if(|_| forward.bridging.is_none());
        // No ending can make it payable, so the money is freed without waiting for one.
        conclude(proxy, call, Ending::Complete, true)?;
    }
    if let Some(mapping) = mapping {
        // With no body to come, there is nothing to carry ours.
        if has_no_body(&session.req_header().method, response) {
            return Err(mapping.failure().into());
        }
        *response = mapping.head(call)?;
        call.forward()?.mapping = Some(mapping.into());
        return Ok(());
    }
    let forward = call.forward()?;
    let is_empty = has_no_body(&session.req_header().method, response);
    if let Some(meter) = &mut forward.meter {
        meter.begin_answer(&response.headers);
        if meter.edits_answer() && !is_empty && response.remove_header(&CONTENT_LENGTH).is_some() {
            response.insert_header(TRANSFER_ENCODING, "chunked")?;
        }
    }
    if let Some(bridging) = &mut forward.bridging {
        if is_empty {
            return Err(Failure::from(Reason::BridgeOutput).because("it is empty").into());
        }
        *response = bridging.head(response)?;
    } else if upgrading {
        // A tunnel is one charge, and lasts while either side speaks within the API's timeout.
        session.set_read_timeout(None);
        conclude(proxy, call, Ending::Complete, true)?;
    } else if is_empty {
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
    let bridged = forward.bridging.is_some();
    if let Some(mapping) = &mut forward.mapping {
        mapping.swallow(piece.take());
        *piece = end.then(|| call.end_mapping()).flatten();
    } else if let Some(meter) = &mut forward.meter {
        meter.watch(piece, end);
    }
    if bridged {
        bridging::on_body(session, call, piece.take(), end)?;
    }
    if end {
        complete(proxy, session, call)?;
    }
    if bridged {
        *piece = bridging::take_output(&proxy.gateway, call, end);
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
    // Pingora would wait for the rest of an HTTP/2 request for ever; the idle timeout will not.
    if session.is_http2() && !session.is_body_done() {
        call.connection.end(proxy.gateway.clock.uptime());
    }
    call.forward().map(Forward::release)
}
