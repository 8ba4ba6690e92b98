//! GodeX's contract: `{error: {code, message}}`, with dotted codes.

use serde_json::json;

use super::{Spelling, full_message};
use crate::errors::{Failure, Reason, Reply};

pub fn render(failure: &Failure, (status, code): Spelling, _request_id: &str) -> Reply {
    Reply::json(status, &json!({ "error": { "code": code, "message": full_message(failure) } }))
}

#[rustfmt::skip]
pub fn spelling(reason: Reason) -> Option<Spelling> {
    use Reason::*;
    let entry = reason.info();
    Some(match reason {
        JsonInvalid => (400, "server.request.invalid_json"),
        ModelMissing => (400, "server.request.missing_model"),
        RequestMalformed | PathInvalid | EndpointAmbiguous | ValidationFailed | TokensOverRate | TemplateValueMissing => (400, "server.request.invalid_parameter"),
        ModelUnknown => (400, "server.provider.not_registered"),
        untranslatable!() | BridgeOutput | BridgeStream => (400, entry.name),
        HistoryNotFound | HistoryUnavailable => (entry.status, entry.name),
        ProviderRateLimit => (429, "provider.upstream.rate_limit"),
        ProviderTimeout | ConnectTimeout | UpstreamTimeout | DeadlineExceeded => (408, "provider.upstream.timeout"),
        ProviderServerError | ProviderAccount | ProviderFailed | unreachable_upstream!() | TargetBlocked => (502, "provider.upstream.server_error"),
        ProviderRefused => (422, "provider.upstream.error"),
        over_rate!() | over_quota_for_now!() => (429, "rate_limit_exceeded"),
        Internal | PlanUnknown | LedgerUnavailable | CircuitOpen | NoHealthyTarget | short_of_room!() => (entry.status, "server_error"),
        // GodeX has no word for these statuses, and our own reasons have the shape of its codes.
        RouteNotFound | ApiUnknown | MethodNotAllowed | RequestTimeout | TunnelIdle | BodyTooLarge | EncodingUnsupported | CallerLeft
            | KeyMissing | AuthHeaderMalformed | KeyUnknown | KeyInvalid | KeyRevoked | KeyWrongApi | KeyExpired
            | bad_signature!() | TokenMissing | TokenHeaderMalformed | bad_token!() | denied!()
            | over_quota_for_good!() | BalanceInsufficient => (entry.status, entry.name),
        only_3scale!() | only_callora!() | only_mcp!() | only_deeting!() => return None,
    })
}
