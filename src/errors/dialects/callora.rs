//! Callora's contract: `{code, message, requestId}`. Its statuses are the catalogue's own.

use serde::Serialize;

use super::Spelling;
use crate::errors::{Detail, Failure, Reason, Reply};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Envelope<'a> {
    code: &'static str,
    message: &'a str,
    request_id: &'a str,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    details: &'a [Detail],
}

pub fn render(failure: &Failure, (status, code): Spelling, request_id: &str) -> Reply {
    let envelope =
        Envelope { code, message: failure.message(), request_id, details: failure.details() };
    let body = match failure.reason {
        // The contract gives these two a shape of their own.
        Reason::IdempotencyConflict | Reason::IdempotencyInProgress => serde_json::to_vec(
            &serde_json::json!({ "error": "Conflict", "message": failure.message(), "code": code }),
        ),
        _ => serde_json::to_vec(&envelope),
    };
    Reply::new(status, "application/json; charset=utf-8", body.unwrap_or_default())
}

#[rustfmt::skip]
pub fn spelling(reason: Reason) -> Option<Spelling> {
    use Reason::*;
    let code = match reason {
        MethodNotAllowed | RequestMalformed | PathInvalid | EndpointAmbiguous | JsonInvalid | CallerLeft | ModelMissing
            | ModelUnknown | TemplateValueMissing | TokensOverRate | BillingFieldInvalid | EventSignatureInvalid | OauthRefused
            | untranslatable!() => "BAD_REQUEST",
        ValidationFailed => "VALIDATION_ERROR",
        KeyMissing | AuthHeaderMalformed | KeyUnknown | KeyInvalid | KeyWrongApi | KeyExpired
            | bad_signature!() | AdminUnauthorized | BillingUnauthenticated
            | SignInRequired | LinkInvalid | SignInFailed => "UNAUTHORIZED",
        TokenMissing => "MISSING_TOKEN",
        TokenHeaderMalformed => "INVALID_AUTH_HEADER",
        TokenInvalid => "INVALID_TOKEN",
        TokenExpired => "TOKEN_EXPIRED",
        TokenNotActive => "TOKEN_NOT_ACTIVE",
        TokenClaimsMissing => "MISSING_CLAIMS",
        BalanceInsufficient => "PAYMENT_REQUIRED",
        KeyRevoked | denied!() | over_quota_for_good!() | CrossSite | SignUpClosed => "FORBIDDEN",
        RouteNotFound | ApiUnknown | AccountUnknown | KeyIdUnknown | EntryUnknown | HistoryNotFound
            | PortalOff | PaymentUnknown => "NOT_FOUND",
        RequestTimeout | TunnelIdle | ProviderTimeout => "REQUEST_TIMEOUT",
        AccountExists | RequestIdReused | EntryRefunded | AdjustmentUncovered | FeeUncovered | NothingOwed
            | IdentityTaken | KeysTooMany => "CONFLICT",
        IdempotencyInProgress => "IDEMPOTENCY_IN_PROGRESS",
        BillingRequestUnknown => "BILLING_REQUEST_NOT_FOUND",
        DeductionUnfunded => "INSUFFICIENT_BALANCE",
        DeductionFailed => "BILLING_DEDUCTION_FAILED",
        ChainTimeout => "SOROBAN_RPC_TIMEOUT",
        ChainError => "SOROBAN_RPC_ERROR",
        IdempotencyConflict => "IDEMPOTENCY_CONFLICT",
        BodyTooLarge => "REQUEST_BODY_TOO_LARGE",
        EncodingUnsupported => "UNSUPPORTED_MEDIA_TYPE",
        LifecycleFailed | ProviderRefused => "UNPROCESSABLE_ENTITY",
        over_rate!() | over_quota_for_now!() | ProviderRateLimit | SignUpRate | PaymentsTooMany => "TOO_MANY_REQUESTS",
        Internal | PlanUnknown => "INTERNAL_SERVER_ERROR",
        TargetBlocked => "UPSTREAM_TARGET_BLOCKED",
        unreachable_upstream!() | ProviderServerError | ProviderAccount | BridgeOutput | BridgeStream | ProviderFailed => "BAD_GATEWAY",
        LedgerUnavailable | HistoryUnavailable | CircuitOpen | NoHealthyTarget | short_of_room!()
            | IdentityProviderUnavailable | PaymentProviderUnavailable => "SERVICE_UNAVAILABLE",
        ConnectTimeout | UpstreamTimeout | DeadlineExceeded => "GATEWAY_TIMEOUT",
        only_3scale!() | only_mcp!() | only_deeting!() => return None,
    };
    Some((reason.info().status, code))
}
