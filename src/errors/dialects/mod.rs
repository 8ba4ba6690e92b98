//! A dialect is a table from reason to status and code, and a renderer.
//!
//! Each table is a `match` with no wildcard, so a new reason does not compile until every dialect
//! has a word for it.

/// The reasons that only the 3scale routes give, and those always speak 3scale.
macro_rules! only_3scale {
    () => {
        ServiceCredentialMissing
            | ProviderKeyInvalid
            | ServiceTokenInvalid
            | ServiceIdMissing
            | ApplicationAmbiguous
            | ApplicationUnknown
            | ApplicationKeyInvalid
            | ReferrerDenied
            | OauthDisabled
            | RedirectUriInvalid
            | RedirectUrlInvalid
            | MetricUnknown
            | UsageInvalid
            | UsageMissing
            | EndUsersUnsupported
            | TransactionsBlank
            | TransactionsMalformed
            | TimestampOutOfRange
            | TextInvalid
    };
}

/// The reasons that only the admin, billing and portal routes give, and those always speak Callora.
macro_rules! only_callora {
    () => {
        AdminUnauthorized
            | AccountUnknown
            | AccountExists
            | KeyIdUnknown
            | EntryUnknown
            | EntryRefunded
            | AdjustmentUncovered
            | FeeUncovered
            | NothingOwed
            | LifecycleFailed
            | IdempotencyConflict
            | IdempotencyInProgress
            | BillingUnauthenticated
            | BillingFieldInvalid
            | BillingRequestUnknown
            | RequestIdReused
            | DeductionUnfunded
            | DeductionFailed
            | ChainTimeout
            | ChainError
            | IdentityTaken
            | PortalOff
            | CrossSite
            | OauthRefused
            | SignInRequired
            | LinkInvalid
            | SignInFailed
            | IdentityProviderUnavailable
            | SignUpClosed
            | SignUpRate
            | KeysTooMany
            | PaymentUnknown
            | PaymentsTooMany
            | PaymentProviderUnavailable
            | EventSignatureInvalid
    };
}

/// The reasons that only an MCP API gives, and that always as a JSON-RPC error.
macro_rules! only_mcp {
    () => {
        RpcInvalid | RpcHeaderMismatch | SessionUnknown | TaskUnknown
    };
}

/// The reasons that only the agent routes give, and those always speak Deeting.
macro_rules! only_deeting {
    () => {
        AgentIdMissing
            | AgentIdInvalid
            | ToolNameMissing
            | CancelFieldMissing
            | InvocationUnknown
            | InvocationCancelled
            | AgentUnavailable
    };
}

macro_rules! bad_signature {
    () => {
        SignatureMissing | SignatureInvalid | SignatureStale | NonceReused | KeyFrozen
    };
}

macro_rules! bad_token {
    () => {
        TokenInvalid | TokenExpired | TokenNotActive | TokenClaimsMissing
    };
}

macro_rules! denied {
    () => {
        NoAccount
            | AccountSuspended
            | UserBanned
            | AddressDenied
            | EndpointDenied
            | RouteUnlisted
            | ModelDenied
            | ToolDenied
            | ToolUnlisted
            | OriginDenied
            | ScopeMissing
    };
}

macro_rules! over_rate {
    () => {
        AuthFlood | RateRpm | RateRpd | RateTpm | RateTpd | RateBurst | RateConcurrent
    };
}

macro_rules! over_quota_for_now {
    () => {
        QuotaDailyRequests
            | QuotaMonthlyRequests
            | QuotaTokens
            | QuotaCost
            | QuotaMetric
            | QuotaUnits
    };
}

macro_rules! over_quota_for_good {
    () => {
        LifetimeRequests | LifetimeTokens | LifetimeCost
    };
}

macro_rules! unreachable_upstream {
    () => {
        UpstreamUnresolved | UpstreamUnreachable | UpstreamTls | UpstreamBroke | UpstreamGarbled
    };
}

macro_rules! upstream_said_no {
    () => {
        ProviderRateLimit
            | ProviderTimeout
            | ProviderServerError
            | ProviderRefused
            | ProviderAccount
    };
}

macro_rules! untranslatable {
    () => {
        BridgeParameter
            | BridgeToolSkipped
            | BridgeTool
            | BridgeItem
            | BridgeContent
            | HistoryCycle
            | HistoryTooDeep
    };
}

macro_rules! short_of_room {
    () => {
        UpstreamSaturated | BufferFull | TokenKeysUnavailable | SettlementBehind | RatesUnavailable
    };
}

mod callora;
mod deeting;
mod gateway_core;
mod godex;
mod openai;
mod problem;
pub mod threescale;

use serde::Deserialize;

use super::{Failure, Reason, Reply};

/// The error contract that a caller's code expects.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Dialect {
    #[default]
    Callora,
    Godex,
    Deeting,
    #[serde(rename = "3scale")]
    ThreeScale,
    GatewayCore,
    Problem,
    Openai,
}

/// A status and a code.
type Spelling = (u16, &'static str);

impl Dialect {
    pub const ALL: [(Self, &str); 7] = [
        (Self::Callora, "callora"),
        (Self::Godex, "godex"),
        (Self::Deeting, "deeting"),
        (Self::ThreeScale, "3scale"),
        (Self::GatewayCore, "gateway-core"),
        (Self::Problem, "problem"),
        (Self::Openai, "openai"),
    ];

    /// `None` for a reason that no route gives in this dialect.
    pub fn spelling(self, reason: Reason) -> Option<Spelling> {
        match self {
            Self::Callora => callora::spelling(reason),
            Self::Godex => godex::spelling(reason),
            Self::Deeting => deeting::spelling(reason),
            Self::ThreeScale => threescale::spelling(reason),
            Self::GatewayCore => gateway_core::spelling(reason),
            Self::Problem => problem::spelling(reason),
            Self::Openai => openai::spelling(reason),
        }
    }

    pub(super) fn render(self, failure: &Failure, request_id: &str) -> Reply {
        let entry = failure.reason.info();
        let render = match self {
            Self::Callora => callora::render,
            Self::Godex => godex::render,
            Self::Deeting => deeting::render,
            Self::ThreeScale => threescale::render,
            Self::GatewayCore => gateway_core::render,
            Self::Problem => problem::render,
            Self::Openai => openai::render,
        };
        render(
            failure,
            self.spelling(failure.reason).unwrap_or((entry.status, entry.name)),
            request_id,
        )
    }
}

/// For the contracts that have no place for `details`.
pub(super) fn full_message(failure: &Failure) -> String {
    let details =
        failure.details().iter().map(|detail| format!("; {}: {}", detail.field, detail.message));
    std::iter::once(failure.message().to_owned()).chain(details).collect()
}
