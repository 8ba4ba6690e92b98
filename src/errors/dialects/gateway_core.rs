//! gateway-core's contract: `{error, error_code, message, request_id}`.

use http::StatusCode;
use serde_json::json;

use super::{Spelling, full_message};
use crate::errors::{Failure, Reason, Reply};

pub fn render(failure: &Failure, (status, code): Spelling, request_id: &str) -> Reply {
    let error = match status {
        // Go's name for it, which is older than ours.
        413 => Some("Request Entity Too Large"),
        _ => StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason()),
    };
    let message = if code == NO_ROUTE { "no matching route".into() } else { full_message(failure) };
    Reply::json(
        status,
        &json!({ "error": error, "error_code": code, "message": message, "request_id": request_id }),
    )
}

const NO_ROUTE: &str = "GATEWAY_ROUTE_NOT_FOUND";

#[rustfmt::skip]
pub fn spelling(reason: Reason) -> Option<Spelling> {
    use Reason::*;
    Some(match reason {
        RouteNotFound | ApiUnknown | HistoryNotFound => (404, NO_ROUTE),
        MethodNotAllowed => (405, "GATEWAY_METHOD_NOT_ALLOWED"),
        unreachable_upstream!() | upstream_said_no!() | BridgeOutput | BridgeStream | ProviderFailed | TargetBlocked => (502, "GATEWAY_UPSTREAM_UNAVAILABLE"),
        CircuitOpen | NoHealthyTarget | LedgerUnavailable | HistoryUnavailable | short_of_room!() => (503, "GATEWAY_CIRCUIT_OPEN"),
        ConnectTimeout | UpstreamTimeout | CallerLeft => (504, "GATEWAY_REQUEST_CANCELLED"),
        KeyMissing | AuthHeaderMalformed | TokenMissing | TokenHeaderMalformed => (401, "GATEWAY_AUTH_MISSING_TOKEN"),
        KeyUnknown | KeyInvalid | KeyRevoked | KeyExpired | bad_signature!() | bad_token!() => (401, "GATEWAY_AUTH_INVALID_TOKEN"),
        KeyWrongApi | denied!() | over_quota_for_good!() => (403, "GATEWAY_AUTH_INSUFFICIENT_SCOPE"),
        over_rate!() | over_quota_for_now!() => (429, "GATEWAY_RATE_LIMIT_EXCEEDED"),
        BodyTooLarge => (413, "GATEWAY_BODY_TOO_LARGE"),
        DeadlineExceeded => (504, "GATEWAY_DEADLINE_EXCEEDED"),
        Internal | PlanUnknown => (500, "GATEWAY_INTERNAL_ERROR"),
        // The contract has no code for these statuses, so they get one in its style.
        RequestMalformed | PathInvalid | EndpointAmbiguous | JsonInvalid | ValidationFailed | ModelMissing | ModelUnknown
            | TokensOverRate | TemplateValueMissing | untranslatable!() => (400, "GATEWAY_BAD_REQUEST"),
        BalanceInsufficient => (402, "GATEWAY_PAYMENT_REQUIRED"),
        RequestTimeout | TunnelIdle => (408, "GATEWAY_REQUEST_TIMEOUT"),
        EncodingUnsupported => (415, "GATEWAY_UNSUPPORTED_MEDIA_TYPE"),
        only_3scale!() | only_callora!() | only_mcp!() | only_deeting!() => return None,
    })
}
