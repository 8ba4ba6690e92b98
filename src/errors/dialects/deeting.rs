//! Deeting's contract: `{code, message, source, trace_id}`, and what a failing upstream said.

use serde_json::json;

use super::{Spelling, full_message};
use crate::errors::{Failure, FailureSource, Reason, Reply};

pub fn render(failure: &Failure, (status, code): Spelling, request_id: &str) -> Reply {
    // To Deeting, refusing a caller is the gateway's doing; `client` is only for a badly formed request.
    let source = match failure.reason.info().source {
        FailureSource::Client if matches!(status, 401..=403 | 429) => FailureSource::Gateway,
        source => source,
    };
    let mut body = json!({ "code": code, "message": full_message(failure), "source": source, "trace_id": request_id });
    if let Some(answer) = failure.upstream_answer() {
        let code = format!("HTTP_{}", answer.status);
        body["upstream_status"] = answer.status.into();
        body["upstream_code"] = answer.code.as_ref().unwrap_or(&code).as_str().into();
        body["code"] = code.into();
    }
    Reply::json(status, &body)
}

#[rustfmt::skip]
pub fn spelling(reason: Reason) -> Option<Spelling> {
    use Reason::*;
    Some(match reason {
        SignatureMissing | SignatureInvalid => (401, "INVALID_SIGNATURE"),
        KeyMissing | AuthHeaderMalformed | KeyUnknown | KeyInvalid => (401, "INVALID_API_KEY"),
        KeyExpired => (401, "API_KEY_EXPIRED"),
        KeyRevoked => (401, "API_KEY_REVOKED"),
        NonceReused => (401, "NONCE_REUSED"),
        SignatureStale => (401, "TIMESTAMP_EXPIRED"),
        TokenMissing | TokenHeaderMalformed | TokenInvalid | TokenNotActive | TokenClaimsMissing => (401, "TOKEN_INVALID"),
        TokenExpired => (401, "TOKEN_EXPIRED"),
        KeyFrozen => (401, "SIGNATURE_FROZEN"),
        BalanceInsufficient => (402, "INSUFFICIENT_BALANCE"),
        LedgerUnavailable => (402, "BILLING_ERROR"),
        NoAccount => (403, "QUOTA_NO_TENANT"),
        QuotaDailyRequests => (403, "QUOTA_DAILY_EXCEEDED"),
        QuotaMonthlyRequests => (403, "QUOTA_MONTHLY_EXCEEDED"),
        QuotaTokens | LifetimeTokens => (403, "QUOTA_TOKEN_EXCEEDED"),
        QuotaMetric | QuotaUnits | LifetimeRequests => (403, "QUOTA_REQUEST_EXCEEDED"),
        QuotaCost | LifetimeCost => (403, "QUOTA_COST_EXCEEDED"),
        AddressDenied => (403, "IP_NOT_WHITELISTED"),
        EndpointDenied | RouteUnlisted | ModelDenied | ToolDenied | ToolUnlisted | OriginDenied | ScopeMissing => (403, "SCOPE_DENIED"),
        KeyWrongApi => (403, "PERMISSION_DENIED"),
        AccountSuspended => (403, "TENANT_SUSPENDED"),
        UserBanned => (403, "USER_BANNED"),
        RateRpm | AuthFlood => (429, "RATE_LIMIT_RPM"),
        RateTpm => (429, "RATE_LIMIT_TPM"),
        RateRpd => (429, "RATE_LIMIT_RPD"),
        RateTpd => (429, "RATE_LIMIT_TPD"),
        RateConcurrent => (429, "RATE_LIMIT_CONCURRENT"),
        RateBurst => (429, "RATE_LIMIT_BURST"),
        ValidationFailed | TokensOverRate | untranslatable!() => (400, "VALIDATION_ERROR"),
        ModelUnknown => (400, "INVALID_MODEL"),
        TemplateValueMissing => (400, "TEMPLATE_RENDER_ERROR"),
        ModelMissing => (400, "MISSING_PARAMETER"),
        RequestMalformed | PathInvalid | EndpointAmbiguous | JsonInvalid | MethodNotAllowed | RequestTimeout | TunnelIdle | BodyTooLarge
            | EncodingUnsupported | CallerLeft => (reason.info().status, "INVALID_REQUEST"),
        RouteNotFound | ApiUnknown | HistoryNotFound => (404, "NOT_FOUND"),
        unreachable_upstream!() | BridgeOutput | BridgeStream | ProviderFailed | TargetBlocked => (502, "UPSTREAM_ERROR"),
        upstream_said_no!() => (502, "HTTP_<status>"),
        ConnectTimeout | UpstreamTimeout | DeadlineExceeded => (504, "UPSTREAM_TIMEOUT"),
        CircuitOpen => (503, "CIRCUIT_OPEN"),
        NoHealthyTarget | HistoryUnavailable | short_of_room!() => (503, "NO_AVAILABLE_UPSTREAM"),
        AgentIdMissing => (400, "MISSING_AGENT_ID"),
        AgentIdInvalid => (400, "INVALID_AGENT_ID"),
        ToolNameMissing => (400, "MISSING_TOOL_NAME"),
        CancelFieldMissing => (400, "MISSING_REQ_OR_AGENT"),
        InvocationUnknown => (404, "NOT_FOUND"),
        InvocationCancelled => (409, "CANCELLED"),
        AgentUnavailable => (503, "BRIDGE_GATEWAY_UNAVAILABLE"),
        Internal | PlanUnknown => (500, "ORCHESTRATION_ERROR"),
        only_3scale!() | only_callora!() | only_mcp!() => return None,
    })
}
