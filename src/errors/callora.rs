//! Callora's contract: `{code, message, requestId}`.

use serde::Serialize;

use super::{Detail, Failure, Reason};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Envelope<'a> {
    code: &'static str,
    message: &'a str,
    request_id: &'a str,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    details: &'a [Detail],
}

pub fn render(failure: &Failure, request_id: &str) -> (u16, &'static str, Vec<u8>) {
    let envelope = Envelope {
        code: code(failure.reason),
        message: failure.message(),
        request_id,
        details: failure.details(),
    };
    let body = serde_json::to_vec(&envelope).unwrap_or_default();
    (failure.reason.entry().status, "application/json; charset=utf-8", body)
}

pub fn code(reason: Reason) -> &'static str {
    use Reason::*;
    match reason {
        MethodNotAllowed | RequestMalformed | PathInvalid | JsonInvalid | CallerLeft
        | ModelMissing | ModelUnknown | TokensOverRate => "BAD_REQUEST",
        ValidationFailed => "VALIDATION_ERROR",
        KeyMissing | AuthHeaderMalformed | KeyUnknown | KeyInvalid | KeyWrongApi
        | AdminUnauthorized | KeyExpired | KeyFrozen | SignatureMissing | SignatureInvalid
        | SignatureStale | NonceReused => "UNAUTHORIZED",
        BalanceInsufficient => "PAYMENT_REQUIRED",
        TokenMissing => "MISSING_TOKEN",
        TokenHeaderMalformed => "INVALID_AUTH_HEADER",
        TokenInvalid => "INVALID_TOKEN",
        TokenExpired => "TOKEN_EXPIRED",
        TokenNotActive => "TOKEN_NOT_ACTIVE",
        TokenClaimsMissing => "MISSING_CLAIMS",
        KeyRevoked | NoAccount | AccountSuspended | UserBanned | AddressDenied | EndpointDenied
        | ModelDenied | ScopeMissing | LifetimeRequests | LifetimeTokens | LifetimeCost => {
            "FORBIDDEN"
        }
        EncodingUnsupported => "UNSUPPORTED_MEDIA_TYPE",
        RouteNotFound | ApiUnknown | AccountUnknown | KeyIdUnknown => "NOT_FOUND",
        RequestTimeout => "REQUEST_TIMEOUT",
        AccountExists => "CONFLICT",
        IdempotencyConflict => "IDEMPOTENCY_CONFLICT",
        BodyTooLarge => "REQUEST_BODY_TOO_LARGE",
        LifecycleFailed => "UNPROCESSABLE_ENTITY",
        AuthFlood | RateRpm | RateRpd | RateTpm | RateTpd | RateBurst | RateConcurrent
        | QuotaDailyRequests | QuotaMonthlyRequests | QuotaTokens | QuotaCost => {
            "TOO_MANY_REQUESTS"
        }
        Internal | PlanUnknown => "INTERNAL_SERVER_ERROR",
        TargetBlocked => "UPSTREAM_TARGET_BLOCKED",
        UpstreamUnresolved | UpstreamUnreachable | UpstreamTls | UpstreamBroke
        | UpstreamGarbled => "BAD_GATEWAY",
        LedgerUnavailable | CircuitOpen | NoHealthyTarget | UpstreamSaturated | BufferFull
        | TokenKeysUnavailable => "SERVICE_UNAVAILABLE",
        ConnectTimeout | UpstreamTimeout | DeadlineExceeded => "GATEWAY_TIMEOUT",
    }
}
