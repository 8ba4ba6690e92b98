//! An admitted call on its way through, and the moment at which it is charged.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, TRANSFER_ENCODING};
use http::{Method, StatusCode};
use pingora::Result;
use pingora::http::ResponseHeader;
use pingora_proxy::Session;

use super::Proxy;
use super::attempts::Attempts;
use super::body::content_length;
use super::call::{Call, not_admitted};
use super::reply::head_is_out;
use crate::admission::{Admission, Cost};
use crate::auth::Caller;
use crate::catalog::Api;
use crate::errors::{Failure, Source};
use crate::ledger::Purchase;
use crate::metering::Meter;
use crate::test_hooks;

pub struct Forward {
    pub api: Arc<Api>,
    pub caller: Caller,
    pub endpoint: usize,
    /// Where in the request's path the part that goes upstream begins.
    pub rest_at: usize,
    /// A body that was read before admission, until no retry can need it.
    pub body: Option<Bytes>,
    pub meter: Option<Box<Meter>>,
    pub attempts: Attempts,
    pub admission: Admission,
    /// The uptime at which the upstream's final response head came.
    pub head: Option<Duration>,
}

impl Forward {
    /// Lets go of all that the call holds. Done before the last byte leaves, so that the caller's
    /// next request finds it free.
    pub fn release(&mut self) {
        self.attempts.finished();
        self.admission.end();
    }
}

pub fn on_request_body(
    session: &Session,
    piece: &mut Option<Bytes>,
    call: &mut Call,
) -> Result<()> {
    let forward = call.forward()?;
    if !session.was_upgraded() {
        forward.api.check_body_size(session.body_bytes_read() as u64)?;
        if let Some(whole) = forward.body.as_ref().filter(|whole| !whole.is_empty()) {
            *piece = Some(whole.clone());
        }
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
    for (name, value) in forward.admission.rate_headers() {
        response.insert_header(name, value)?;
    }
    if !forward.api.is_billable(status) {
        forward.admission.void();
        forward.meter = None;
    }
    if let Some(meter) = &mut forward.meter {
        meter.begin_response(response.headers.get(CONTENT_ENCODING));
    }
    if upgrading {
        // A tunnel is one charge, and lasts while either side speaks within the API's timeout.
        session.set_read_timeout(None);
        settle(proxy, call, true)?;
    } else if has_no_body(&session.req_header().method, response) {
        complete(proxy, call)?;
    }
    Ok(())
}

/// Runs before Pingora writes the piece, so the charge is journalled before the last byte leaves.
pub fn on_response_body(
    proxy: &Proxy,
    session: &Session,
    piece: Option<&Bytes>,
    end: bool,
    call: &mut Call,
) -> Result<()> {
    test_hooks::panic_if_asked(&session.req_header().headers, "body");
    let forward = call.forward()?;
    // Cutting the upstream at the deadline looks like the end of a body that has no framing.
    forward.attempts.check_deadline(&proxy.gateway.clock)?;
    if let Some((meter, piece)) = forward.meter.as_mut().zip(piece) {
        meter.watch(piece);
    }
    if end {
        complete(proxy, call)?;
    }
    Ok(())
}

/// A caller who leaves in the middle of a billable response pays for it; otherwise hanging up one
/// byte early would make every call free. Any other reservation that is still open is void.
pub fn on_end(proxy: &Proxy, session: &Session, call: &mut Call) {
    let unsettled =
        call.forward.as_ref().is_some_and(|it| it.head.is_some() && it.admission.is_open());
    let our_failure =
        call.failure.as_ref().is_some_and(|it| it.reason.entry().source != Source::Client);
    if unsettled
        && !our_failure
        && head_is_out(session)
        && let Err(failure) = settle(proxy, call, false)
    {
        call.failure = Some(failure);
    }
}

fn has_no_body(method: &Method, response: &ResponseHeader) -> bool {
    method == Method::HEAD
        || matches!(response.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
        || (content_length(&response.headers) == Some(0)
            && !response.headers.contains_key(TRANSFER_ENCODING))
}

fn complete(proxy: &Proxy, call: &mut Call) -> Result<(), Failure> {
    settle(proxy, call, true)?;
    call.forward().map(Forward::release)
}

fn settle(proxy: &Proxy, call: &mut Call, complete: bool) -> Result<(), Failure> {
    let forward = call.forward.as_mut().ok_or_else(not_admitted)?;
    if !forward.admission.is_open() {
        return Ok(());
    }
    let endpoint = &forward.api.endpoints[forward.endpoint];
    let (cost, metered) =
        forward.meter.as_ref().map(|meter| meter.reading(endpoint.price, complete)).unzip();
    call.tokens = metered.as_ref().map(|metered| metered.tokens);
    let purchase = forward.caller.account().map(|account| Purchase {
        at: proxy.gateway.clock.now(),
        account: account.id,
        key: forward.caller.key().map(|key| key.id),
        api: &forward.api.id,
        endpoint: &endpoint.id,
        request_id: call.id.as_str(),
        metered,
    });
    let cost = cost.unwrap_or(Cost { money: endpoint.price, tokens: 0 });
    let receipt =
        forward.admission.settle(proxy.gateway.ledger.till(proxy.worker), purchase, cost)?;
    call.charged = receipt.amount;
    if let Some(durable) = receipt.durable {
        call.connection.hold_output(durable);
    }
    Ok(())
}
