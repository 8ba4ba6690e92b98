//! OpenAI's shape, with the statuses from which its SDKs choose an exception.

use serde_json::json;

use super::{Spelling, full_message};
use crate::errors::{Failure, Reason, Reply};

const NO_QUOTA: &str = "insufficient_quota";

pub fn render(failure: &Failure, (status, code): Spelling, _request_id: &str) -> Reply {
    let kind = match status {
        429 if code == NO_QUOTA => NO_QUOTA,
        429 => "rate_limit_error",
        500.. => "server_error",
        _ => "invalid_request_error",
    };
    let param = match failure.reason {
        Reason::ModelMissing | Reason::ModelUnknown => Some("model"),
        _ => failure.details().first().map(|detail| detail.field.trim_start_matches("body.")),
    };
    let error =
        json!({ "message": full_message(failure), "type": kind, "param": param, "code": code });
    Reply::json(status, &json!({ "error": error }))
}

#[rustfmt::skip]
pub fn spelling(reason: Reason) -> Option<Spelling> {
    use Reason::*;
    let entry = reason.info();
    Some(match reason {
        KeyMissing | AuthHeaderMalformed | KeyUnknown | KeyInvalid | KeyRevoked | KeyExpired => (401, "invalid_api_key"),
        BalanceInsufficient | over_quota_for_now!() | over_quota_for_good!() => (429, NO_QUOTA),
        over_rate!() | ProviderRateLimit => (429, "rate_limit_exceeded"),
        ModelUnknown => (404, "model_not_found"),
        ModelMissing => (400, "missing_required_parameter"),
        ValidationFailed => (400, "invalid_value"),
        untranslatable!() | BridgeOutput | BridgeStream | ProviderFailed | HistoryNotFound | HistoryUnavailable => (entry.status, entry.name),
        KeyWrongApi => (403, entry.name),
        RouteNotFound | ApiUnknown | MethodNotAllowed | RequestMalformed | PathInvalid | EndpointAmbiguous | JsonInvalid | RequestTimeout | TunnelIdle
            | BodyTooLarge | EncodingUnsupported | TokensOverRate | TemplateValueMissing | CallerLeft | bad_signature!() | TokenMissing
            | TokenHeaderMalformed | bad_token!() | denied!() | Internal | PlanUnknown | LedgerUnavailable | TargetBlocked
            | unreachable_upstream!() | ConnectTimeout | UpstreamTimeout | DeadlineExceeded | CircuitOpen | NoHealthyTarget
            | short_of_room!() | ProviderTimeout | ProviderServerError | ProviderAccount | ProviderRefused => (entry.status, entry.name),
        only_3scale!() | only_callora!() | only_mcp!() | only_deeting!() => return None,
    })
}
