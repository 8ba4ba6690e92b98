//! 3scale's contract: `<error code="...">`, except that a denial is a `<status>` that says no.

use std::fmt;

use super::{Spelling, full_message};
use crate::errors::{Failure, Reason, Reply};

pub const DENIED: u16 = 409;
pub const LIMITS_EXCEEDED: &str = "limits_exceeded";
const NOT_ACTIVE: &str = "application_not_active";
const QUOTED_BYTES_MAX: usize = 200;

/// 3scale's usual wording: `metric "x" is invalid`.
pub fn quoting(reason: Reason, what: &str, text: &str) -> Failure {
    Failure::from(reason).saying(format!(r#"{what} "{}" is invalid"#, clip(text)))
}

/// Bounds the caller's text that a message repeats.
pub fn clip(text: &str) -> &str {
    crate::base::text::clip(text, QUOTED_BYTES_MAX)
}

/// Text that stays text in an XML element or attribute.
pub struct Escaped<'a>(pub &'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '&' => formatter.write_str("&amp;"),
            '<' => formatter.write_str("&lt;"),
            '>' => formatter.write_str("&gt;"),
            '"' => formatter.write_str("&quot;"),
            // XML cannot hold these, even escaped.
            '\0'..='\u{1f}' | '\u{fffe}' | '\u{ffff}' => formatter.write_str("\u{fffd}"),
            c => fmt::Write::write_char(formatter, c),
        })
    }
}

pub fn document(status: u16, root: impl fmt::Display) -> Reply {
    Reply::new(
        status,
        "application/vnd.3scale-v2.0+xml",
        format!(r#"<?xml version="1.0" encoding="UTF-8"?>{root}"#),
    )
}

/// The two elements with which a denial's `<status>` begins.
pub fn denial(failure: &Failure) -> String {
    let reason = match spelling(failure.reason) {
        Some((_, LIMITS_EXCEEDED)) => "usage limits are exceeded",
        Some((_, NOT_ACTIVE)) => "application is not active",
        _ => failure.message(),
    };
    format!("<authorized>false</authorized><reason>{}</reason>", text(reason))
}

pub fn render(failure: &Failure, (status, code): Spelling, _request_id: &str) -> Reply {
    match status {
        DENIED => {
            document(status, format_args!("<status>{}<plan></plan></status>", denial(failure)))
        }
        _ => document(
            status,
            format_args!(r#"<error code="{code}">{}</error>"#, text(&full_message(failure))),
        ),
    }
}

/// An element's text keeps its quotation marks, as the original's messages do.
fn text(message: &str) -> String {
    Escaped(message).to_string().replace("&quot;", "\"")
}

#[rustfmt::skip]
pub fn spelling(reason: Reason) -> Option<Spelling> {
    use Reason::*;
    Some(match reason {
        TextInvalid => (400, "not_valid_data"),
        RequestMalformed | PathInvalid | EndpointAmbiguous | JsonInvalid | ValidationFailed | BodyTooLarge | ModelUnknown | untranslatable!() => (400, "bad_request"),
        EncodingUnsupported => (400, "content_type_invalid"),
        EndUsersUnsupported => (400, "end_users_no_longer_supported"),
        TransactionsBlank => (400, "transactions_is_blank"),
        TransactionsMalformed => (400, "transactions_format_invalid"),
        TimestampOutOfRange => (400, "transaction_timestamp_not_within_range"),
        ProviderKeyInvalid => (403, "provider_key_invalid"),
        NoAccount => (403, "user_requires_registration"),
        KeyUnknown | KeyInvalid | KeyWrongApi => (403, "user_key_invalid"),
        KeyMissing | AuthHeaderMalformed | TokenMissing | TokenHeaderMalformed | ApplicationAmbiguous => (403, "authentication_error"),
        ServiceCredentialMissing => (403, "provider_key_or_service_token_required"),
        ServiceTokenInvalid => (403, "service_token_invalid"),
        SignatureMissing | SignatureInvalid | SignatureStale | NonceReused | AddressDenied | EndpointDenied | RouteUnlisted | ModelDenied | ToolDenied | ToolUnlisted | OriginDenied
            | ScopeMissing => (403, "forbidden"),
        ApplicationUnknown => (404, "application_not_found"),
        bad_token!() => (404, "application_token_invalid"),
        ApiUnknown => (404, "service_id_invalid"),
        MetricUnknown => (404, "metric_invalid"),
        RouteNotFound | HistoryNotFound => (404, "not_found"),
        RateRpm | RateRpd | RateTpm | RateTpd | RateBurst | RateConcurrent | TokensOverRate | over_quota_for_now!()
            | over_quota_for_good!() | BalanceInsufficient => (DENIED, LIMITS_EXCEEDED),
        OauthDisabled => (DENIED, "oauth_not_enabled"),
        RedirectUriInvalid => (DENIED, "redirect_uri_invalid"),
        RedirectUrlInvalid => (DENIED, "redirect_url_invalid"),
        KeyRevoked | KeyExpired | KeyFrozen | AccountSuspended | UserBanned => (DENIED, NOT_ACTIVE),
        ApplicationKeyInvalid => (DENIED, "application_key_invalid"),
        ReferrerDenied => (DENIED, "referrer_not_allowed"),
        ModelMissing | UsageMissing => (422, "required_params_missing"),
        UsageInvalid => (422, "usage_value_invalid"),
        ServiceIdMissing => (422, "service_id_missing"),
        ProviderRefused => (422, "invalid"),
        // The contract gives these statuses no code, so they get its catch-all.
        TemplateValueMissing | MethodNotAllowed | RequestTimeout | TunnelIdle | CallerLeft | AuthFlood | Internal | PlanUnknown | LedgerUnavailable | TargetBlocked
            | unreachable_upstream!() | ConnectTimeout | UpstreamTimeout | DeadlineExceeded | CircuitOpen | NoHealthyTarget
            | short_of_room!() | BridgeOutput | BridgeStream | ProviderFailed | HistoryUnavailable | ProviderRateLimit | ProviderTimeout | ProviderServerError | ProviderAccount => (reason.info().status, "error"),
        only_callora!() | only_mcp!() | only_deeting!() => return None,
    })
}
