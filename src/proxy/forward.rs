//! An admitted call on its way through, and the moment at which it is charged.

use std::sync::Arc;
use std::time::Duration;

use http::header::TRANSFER_ENCODING;
use http::{Method, StatusCode};
use pingora::Result;
use pingora::http::ResponseHeader;
use pingora_proxy::Session;

use super::Proxy;
use super::attempts::Attempts;
use super::call::{Call, not_admitted};
use super::entry::content_length;
use super::reply::head_is_out;
use crate::admission::Admission;
use crate::auth::Key;
use crate::catalog::Api;
use crate::errors::{Failure, Source};
use crate::ledger::Purchase;
use crate::test_hooks;

pub struct Forward {
    pub api: Arc<Api>,
    pub key: Arc<Key>,
    pub endpoint: usize,
    /// How much of the end of the request's path goes upstream.
    pub rest_bytes: usize,
    pub attempts: Attempts,
    /// Gone once the call is settled, or is known to be free of charge.
    pub admission: Option<Admission>,
    /// The uptime at which the upstream's final response head came.
    pub head: Option<Duration>,
}

pub fn on_request_body(session: &Session, call: &mut Call) -> Result<()> {
    if !session.was_upgraded() {
        call.forward()?.api.check_body_size(session.body_bytes_read() as u64)?;
    }
    Ok(())
}

pub fn on_response_head(
    proxy: &Proxy,
    session: &mut Session,
    response: &ResponseHeader,
    call: &mut Call,
) -> Result<()> {
    let (forward, status) = (call.forward()?, response.status);
    let upgrading = status == StatusCode::SWITCHING_PROTOCOLS;
    if status.is_informational() && !upgrading {
        return Ok(());
    }
    test_hooks::panic_if_asked(&session.req_header().headers, "head");
    forward.head = Some(proxy.gateway.clock.uptime());
    forward.attempts.node.breaker.succeeded();
    if !forward.api.is_billable(status) {
        forward.admission = None;
    }
    if upgrading {
        // A tunnel is one charge, and lasts while either side speaks within the API's timeout.
        session.set_read_timeout(None);
        settle(proxy, call)?;
    } else if has_no_body(&session.req_header().method, response) {
        forward.attempts.finished();
        settle(proxy, call)?;
    }
    Ok(())
}

/// Runs before Pingora writes the piece, so the charge is journalled before the last byte leaves.
pub fn on_response_body(
    proxy: &Proxy,
    session: &Session,
    end: bool,
    call: &mut Call,
) -> Result<()> {
    test_hooks::panic_if_asked(&session.req_header().headers, "body");
    let attempts = &mut call.forward()?.attempts;
    // Cutting the upstream at the deadline looks like the end of a body that has no framing.
    attempts.check_deadline(&proxy.gateway.clock)?;
    if end {
        attempts.finished();
        settle(proxy, call)?;
    }
    Ok(())
}

/// A caller who leaves in the middle of a billable response pays for it; otherwise hanging up one
/// byte early would make every call free. Any other reservation that is still open is void.
pub fn on_end(proxy: &Proxy, session: &Session, call: &mut Call) {
    let unsettled =
        call.forward.as_ref().is_some_and(|it| it.head.is_some() && it.admission.is_some());
    let our_failure =
        call.failure.as_ref().is_some_and(|it| it.reason.entry().source != Source::Client);
    if unsettled
        && !our_failure
        && head_is_out(session)
        && let Err(failure) = settle(proxy, call)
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

fn settle(proxy: &Proxy, call: &mut Call) -> Result<(), Failure> {
    let forward = call.forward.as_mut().ok_or_else(not_admitted)?;
    let Some(admission) = forward.admission.take() else { return Ok(()) };
    let purchase = Purchase {
        at: proxy.gateway.clock.now(),
        account: forward.key.account.id,
        key: Some(forward.key.id),
        api: &forward.api.id,
        endpoint: &forward.api.endpoints[forward.endpoint].id,
        request_id: call.id.as_str(),
    };
    let receipt = admission.settle(proxy.gateway.ledger.lane(proxy.worker), purchase)?;
    call.charged = receipt.amount;
    if let Some(durable) = receipt.durable {
        call.connection.hold_output(durable);
    }
    Ok(())
}
