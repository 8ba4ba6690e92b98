//! Every way in which Tollgate can refuse or fail a request. A dotted reason never changes.

use serde::Serialize;

/// Which party caused a failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum FailureSource {
    Client,
    Gateway,
    Upstream,
}

pub struct ReasonInfo {
    pub name: &'static str,
    pub source: FailureSource,
    pub status: u16,
    /// Whether the same request may succeed later with nothing changed by anyone.
    pub retry: bool,
    pub message: &'static str,
    pub cause: &'static str,
    pub remedy: &'static str,
}

macro_rules! catalogue {
    ($($variant:ident $name:literal $source:ident $status:literal retry=$retry:literal $message:literal,
        cause: $cause:literal, remedy: $remedy:literal;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Reason {
            $(#[doc = $cause] $variant,)+
        }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub fn info(self) -> &'static ReasonInfo {
                match self {
                    $(Self::$variant => &ReasonInfo {
                        name: $name,
                        source: FailureSource::$source,
                        status: $status,
                        retry: $retry,
                        message: $message,
                        cause: $cause,
                        remedy: $remedy,
                    },)+
                }
            }
        }
    };
}

catalogue! {
    RouteNotFound "route.not_found" Client 404 retry=false "Not found",
        cause: "No route serves this path.",
        remedy: "Call `/v1/call/<slug>/...`.";
    ApiUnknown "route.api.unknown" Client 404 retry=false "Not Found: unknown API",
        cause: "No API has this slug or id.",
        remedy: "Check the slug.";
    MethodNotAllowed "route.method.not_allowed" Client 405 retry=false "Method not allowed",
        cause: "The route does not take this method.",
        remedy: "Use a method in the `Allow` header.";

    RequestMalformed "request.malformed" Client 400 retry=false "Bad request",
        cause: "The request breaks HTTP, for example with a bad header or chunk, or a raw `<` in its target.",
        remedy: "Fix the client. Percent-encode the target.";
    PathInvalid "request.path.invalid" Client 400 retry=false "Bad request: the path is ambiguous",
        cause: "Some reading of the path has a `..` segment or a NUL byte, or belongs to another API's prefix.",
        remedy: "Send the resolved path.";
    EndpointAmbiguous "request.endpoint.ambiguous" Client 400 retry=false "Bad request: it can be read as more than one endpoint",
        cause: "The request may mean either of two endpoints, and neither is sure to cost as much as the other.",
        remedy: "Send each parameter once, and spell it and the path as the price list does.";
    JsonInvalid "request.json.invalid" Client 400 retry=false "Request body is not valid JSON",
        cause: "The body had to be read as JSON and is not.",
        remedy: "Send a JSON object in UTF-8.";
    TextInvalid "request.text.invalid" Client 400 retry=false "all data must be valid UTF8",
        cause: "A parameter is not UTF-8.",
        remedy: "Encode it as UTF-8.";
    ValidationFailed "request.validation.failed" Client 400 retry=false "Request validation failed",
        cause: "A field is missing, unknown or has a bad value.",
        remedy: "Correct the field that `details` names.";
    RequestTimeout "request.timeout" Client 408 retry=true "Request timed out",
        cause: "The caller stopped sending its body.",
        remedy: "Send the body without pausing.";
    BodyTooLarge "request.body.too_large" Client 413 retry=false "Request body too large",
        cause: "The body is over the API's limit.",
        remedy: "Send less, or raise `max_body_bytes`.";
    EncodingUnsupported "request.encoding.unsupported" Client 415 retry=false "Unsupported media type",
        cause: "The body has to be read, and is compressed or of the wrong type.",
        remedy: "Send it without `Content-Encoding`, in the type that the route takes.";
    ModelMissing "request.model.missing" Client 400 retry=false "Missing required field: model",
        cause: "The API is billed by the token and the request names no model.",
        remedy: "Set `model`.";
    TemplateValueMissing "request.template.value_missing" Client 400 retry=false "The call lacks a value that the upstream's path needs",
        cause: "`upstream_path` has a placeholder for which this call has no usable value, such as `{user}` for a key without a user.",
        remedy: "Supply what the message names.";
    ModelUnknown "request.model.unknown" Client 400 retry=false "Unknown model",
        cause: "The API does not sell this model.",
        remedy: "Choose one from `GET .../v1/models`.";
    TokensOverRate "request.tokens.over_rate" Client 400 retry=false "The request may use more tokens than the rate limit ever allows",
        cause: "The call's upper bound alone is above `tpm` or `tpd`, so waiting cannot help.",
        remedy: "Shorten the input or lower the output cap.";
    BufferFull "request.buffer.full" Gateway 503 retry=true "Service unavailable",
        cause: "Bodies that are being inspected fill `clients.buffer_bytes`, or unfinished request heads fill their 64 MiB.",
        remedy: "Wait for `Retry-After`.";
    TunnelIdle "request.websocket.idle" Client 408 retry=true "Request timed out",
        cause: "Neither side of a WebSocket sent anything for `websocket_idle`. Seen only in logs and metrics.",
        remedy: "Send pings, or connect again.";
    CallerLeft "request.cancelled" Client 499 retry=true "Request cancelled",
        cause: "The caller hung up or stopped reading. Seen only in logs and metrics.",
        remedy: "Lengthen the client's timeout.";

    KeyMissing "auth.key.missing" Client 401 retry=false "Unauthorized: missing API key",
        cause: "The request has no credential.",
        remedy: "Send `X-Api-Key` or `Authorization: Bearer`.";
    AuthHeaderMalformed "auth.header.malformed" Client 401 retry=false "Unauthorized: malformed Authorization header",
        cause: "`Authorization` is not `Bearer` and a key.",
        remedy: "Send `Authorization: Bearer <key>`.";
    KeyUnknown "auth.key.unknown" Client 401 retry=false "Unauthorized: API key not found",
        cause: "No key starts like this one.",
        remedy: "Check that the key is for this gateway.";
    KeyInvalid "auth.key.invalid" Client 401 retry=false "Unauthorized: invalid API key",
        cause: "The key starts like a known one and then differs.",
        remedy: "Copy the whole key again.";
    KeyRevoked "auth.key.revoked" Client 403 retry=false "Unauthorized: API key has been revoked",
        cause: "The operator revoked the key.",
        remedy: "Ask for a new key.";
    KeyWrongApi "auth.key.wrong_api" Client 401 retry=false "Unauthorized: API key does not grant access to this API",
        cause: "The key was issued for other APIs.",
        remedy: "Use a key for this API.";
    KeyExpired "auth.key.expired" Client 401 retry=false "Unauthorized: API key has expired",
        cause: "The key is past its expiry, or was rotated and its overlap has ended.",
        remedy: "Use the new key.";
    KeyFrozen "auth.key.frozen" Client 401 retry=false "Unauthorized: API key is frozen after repeated bad signatures",
        cause: "Five signatures in a row were wrong within 15 minutes.",
        remedy: "The operator thaws the key.";
    SignatureMissing "auth.signature.missing" Client 401 retry=false "Unauthorized: the request must be signed",
        cause: "`X-Timestamp`, `X-Nonce` or `X-Signature` is missing or malformed, or the key has no signing secret.",
        remedy: "Sign the request with a signing key.";
    SignatureInvalid "auth.signature.invalid" Client 401 retry=false "Unauthorized: invalid signature",
        cause: "The signature does not match the request.",
        remedy: "Check the secret and the body's hash.";
    SignatureStale "auth.signature.stale" Client 401 retry=false "Unauthorized: the timestamp is more than five minutes off",
        cause: "`X-Timestamp` is over five minutes from the gateway's clock.",
        remedy: "Set the clock, and sign again.";
    NonceReused "auth.signature.replayed" Client 401 retry=false "Unauthorized: the nonce has been used",
        cause: "An earlier request had this nonce.",
        remedy: "Use a new nonce each time.";
    TokenMissing "auth.token.missing" Client 401 retry=false "Missing token",
        cause: "The route takes only a JWT and the request has none.",
        remedy: "Send `Authorization: Bearer <token>`.";
    TokenHeaderMalformed "auth.token.header_malformed" Client 401 retry=false "Invalid authorization header",
        cause: "The route takes only a JWT and `Authorization` is not `Bearer`.",
        remedy: "Send `Authorization: Bearer <token>`.";
    TokenInvalid "auth.token.invalid" Client 401 retry=false "Invalid token",
        cause: "The JWT's form, algorithm, signature, issuer or audience is wrong, or it lacks a required `exp`.",
        remedy: "Get a new token.";
    TokenExpired "auth.token.expired" Client 401 retry=false "Token expired",
        cause: "The JWT is past its `exp`.",
        remedy: "Get a new token.";
    TokenNotActive "auth.token.not_active" Client 401 retry=true "Invalid token",
        cause: "The JWT's `nbf` lies ahead.",
        remedy: "Wait, or check the issuer's clock.";
    TokenClaimsMissing "auth.token.claims_missing" Client 401 retry=false "Token missing required claims",
        cause: "The JWT has neither `userId` nor `sub`.",
        remedy: "Have the issuer name the account.";
    TokenKeysUnavailable "auth.token.keys_unavailable" Gateway 503 retry=true "Service unavailable",
        cause: "The key set at `jwt.jwks_url` has never been fetched.",
        remedy: "The operator checks that URL.";
    AuthFlood "auth.flood" Client 429 retry=true "Too Many Requests",
        cause: "The credential is bad, and so were many others from this address.",
        remedy: "Send a valid credential, which is never throttled.";

    NoAccount "access.account.unknown" Client 403 retry=false "Forbidden: the token names no account",
        cause: "The JWT is valid but its account does not exist here.",
        remedy: "The operator creates the account.";
    AccountSuspended "access.account.suspended" Client 403 retry=false "Forbidden: the account is suspended",
        cause: "The operator suspended the account.",
        remedy: "Ask the operator.";
    UserBanned "access.user.banned" Client 403 retry=false "Forbidden: the user is banned",
        cause: "The operator banned this user of the account.",
        remedy: "Ask the operator.";
    AddressDenied "access.address.denied" Client 403 retry=false "Forbidden: IP address not allowed",
        cause: "The caller's address is outside the key's `allowed_ips`.",
        remedy: "Call from an allowed address.";
    RouteUnlisted "access.route.unlisted" Client 403 retry=false "Forbidden: this API does not sell this route, or not with this method",
        cause: "The API is billed by the token, and the route neither runs a model nor is one of its endpoints.",
        remedy: "Call an inference route with `POST`. The operator can list another route as an endpoint.";
    EndpointDenied "access.endpoint.denied" Client 403 retry=false "Forbidden: API key lacks required scope",
        cause: "The endpoint is outside the key's scopes.",
        remedy: "Ask for a wider key.";
    ModelDenied "access.model.denied" Client 403 retry=false "Forbidden: API key lacks required scope",
        cause: "The model is outside the key's scopes.",
        remedy: "Choose one from `GET .../v1/models`.";
    ToolUnlisted "access.tool.unlisted" Client 403 retry=false "Forbidden: this tool is not for sale",
        cause: "The MCP tool has no price of its own, and the API has `unlisted = \"refuse\"`.",
        remedy: "Call another tool.";
    OriginDenied "access.origin.denied" Client 403 retry=false "Forbidden: web pages of this origin may not call this API",
        cause: "A request to an MCP API has an `Origin` that is neither `public_url` nor in the API's `cors`.",
        remedy: "The operator adds the origin to `cors.origins`.";
    ToolDenied "access.tool.denied" Client 403 retry=false "Forbidden: API key lacks required scope",
        cause: "The MCP tool is outside the key's scopes.",
        remedy: "Call another tool, or use a key that may call this one.";
    ScopeMissing "access.scope.missing" Client 403 retry=false "Forbidden: the token lacks a required scope",
        cause: "The JWT lacks a scope that the API requires.",
        remedy: "Get a token with that scope.";
    PlanUnknown "access.plan.unknown" Gateway 500 retry=false "Internal server error",
        cause: "The key or account is on a plan that has left the configuration.",
        remedy: "The operator restores the plan or moves them to another.";

    RateRpm "limit.rpm" Client 429 retry=true "Too Many Requests",
        cause: "The requests of the last minute have reached `rpm`.",
        remedy: "Wait for `Retry-After`.";
    RateRpd "limit.rpd" Client 429 retry=true "Too Many Requests",
        cause: "The requests of the last 24 hours have reached `rpd`.",
        remedy: "Wait for `Retry-After`.";
    RateTpm "limit.tpm" Client 429 retry=true "Too Many Requests",
        cause: "The tokens of the last minute leave no room under `tpm` for this call's upper bound.",
        remedy: "Wait for `Retry-After`, or lower the output cap.";
    RateTpd "limit.tpd" Client 429 retry=true "Too Many Requests",
        cause: "The tokens of the last 24 hours leave no room under `tpd` for this call's upper bound.",
        remedy: "Wait for `Retry-After`, or lower the output cap.";
    RateBurst "limit.burst" Client 429 retry=true "Too Many Requests",
        cause: "Calls came faster than `rps` for longer than `burst` allows.",
        remedy: "Wait for `Retry-After`.";
    RateConcurrent "limit.concurrent" Client 429 retry=true "Too Many Requests",
        cause: "`concurrent` calls are open already.",
        remedy: "Let one of them finish.";

    QuotaDailyRequests "quota.requests.daily" Client 429 retry=true "Too Many Requests: the daily quota is used up",
        cause: "Today's requests have reached `daily_requests`.",
        remedy: "Wait for midnight UTC.";
    QuotaMonthlyRequests "quota.requests.monthly" Client 429 retry=true "Too Many Requests: the monthly quota is used up",
        cause: "This month's requests have reached `monthly_requests`.",
        remedy: "Wait for the first of the month, UTC.";
    QuotaTokens "quota.tokens.period" Client 429 retry=true "Too Many Requests: the token quota is used up",
        cause: "`daily_tokens` or `monthly_tokens` has no room for this call's upper bound.",
        remedy: "Wait for `Retry-After`, or lower the output cap.";
    QuotaCost "quota.cost.period" Client 429 retry=true "Too Many Requests: the spending quota is used up",
        cause: "`daily_cost` or `monthly_cost` has no room for this call's price.",
        remedy: "Wait for `Retry-After`.";
    QuotaMetric "quota.metric.period" Client 429 retry=true "Too Many Requests: a usage limit is reached",
        cause: "A limit in `metrics` has no room in its current period.",
        remedy: "Wait for `Retry-After`.";
    QuotaUnits "quota.units.period" Client 429 retry=true "Too Many Requests: the plan has too few units left for the most that this call can use",
        cause: "The plan has `overage = false`, and its tiers have no room for the most that this call can use.",
        remedy: "Wait for `Retry-After`, or take a larger plan.";
    LifetimeRequests "quota.requests.lifetime" Client 403 retry=false "Forbidden: the request quota is used up",
        cause: "Requests have reached `lifetime_requests`, or a metric its limit for eternity.",
        remedy: "Ask for a higher quota.";
    LifetimeTokens "quota.tokens.lifetime" Client 403 retry=false "Forbidden: the token quota is used up",
        cause: "`lifetime_tokens` has no room for this call's upper bound.",
        remedy: "Ask for a higher quota.";
    LifetimeCost "quota.cost.lifetime" Client 403 retry=false "Forbidden: the spending quota is used up",
        cause: "`lifetime_cost` has no room for this call's price.",
        remedy: "Ask for a higher quota.";

    BalanceInsufficient "billing.balance.insufficient" Client 402 retry=false "Payment Required: insufficient balance",
        cause: "The balance, less what calls in flight have reserved, is below the call's price.",
        remedy: "Add credit.";
    LedgerUnavailable "billing.ledger.unavailable" Gateway 503 retry=true "Service unavailable",
        cause: "The journal or the store cannot be written, or money is held by a node that has gone silent.",
        remedy: "The operator frees the disk or brings PostgreSQL back; the gateway recovers by itself.";
    RatesUnavailable "rate.unavailable" Gateway 503 retry=true "Service unavailable",
        cause: "Redis is down, and the call is signed or `store.redis_down` is `refuse`.",
        remedy: "The operator brings Redis back; the gateway recovers by itself.";
    SettlementBehind "billing.settlement.behind" Gateway 503 retry=true "Service unavailable",
        cause: "The account's vault has the money, but `soroban.max_unsettled` is waiting to be settled, or Tollgate cannot deduct from that vault.",
        remedy: "Wait for `Retry-After`; the operator checks `tollgate account vaults` and the RPC node.";
    BillingUnauthenticated "billing.credential.missing" Client 401 retry=false "Unauthorized",
        cause: "A billing request has no `Authorization`, or the gateway has no `[jwt]`.",
        remedy: "Send `Authorization: Bearer <token>`.";
    BillingFieldInvalid "billing.field.invalid" Client 400 retry=false "Bad request",
        cause: "A field of a billing request is missing or has a bad value.",
        remedy: "Correct the field that the message names.";
    BillingRequestUnknown "billing.request.unknown" Client 404 retry=false "Billing request not found",
        cause: "The account has no deduction with this request id, or it failed.",
        remedy: "Send the deduction again.";
    RequestIdReused "billing.request.conflict" Client 409 retry=false "requestId was already used with another amount",
        cause: "The account has a deduction with this request id and a different amount.",
        remedy: "Use a new request id.";
    DeductionUnfunded "billing.deduction.unfunded" Client 402 retry=false "Insufficient balance",
        cause: "The balance, or the vault, has less than the deduction.",
        remedy: "Add money, and send the same request again.";
    DeductionFailed "billing.deduction.failed" Gateway 500 retry=true "Billing deduction failed",
        cause: "The store failed while the deduction was being written.",
        remedy: "Send the same request again.";
    ChainTimeout "billing.chain.timeout" Upstream 504 retry=true "Soroban RPC request timed out",
        cause: "The chain has not confirmed the deduction in time. It may still do so.",
        remedy: "Send the same request again, which cannot deduct twice.";
    ChainError "billing.chain.error" Upstream 502 retry=true "Soroban RPC request failed",
        cause: "The RPC node failed or the vault refused. Nothing was deducted.",
        remedy: "Send the same request again; the log has the cause.";

    TargetBlocked "upstream.target.blocked" Gateway 502 retry=false "Configured upstream target is not allowed.",
        cause: "The upstream's host or address is outside `upstreams.allow`.",
        remedy: "The operator allows the host that the log names.";
    UpstreamUnresolved "upstream.dns.failed" Upstream 502 retry=true "Bad Gateway: upstream unreachable",
        cause: "The upstream's name does not resolve.",
        remedy: "The operator checks the name and the resolver.";
    UpstreamUnreachable "upstream.connect.failed" Upstream 502 retry=true "Bad Gateway: upstream unreachable",
        cause: "The upstream refused the connection, or no route leads to it.",
        remedy: "Retry.";
    UpstreamTls "upstream.tls.failed" Upstream 502 retry=false "Bad Gateway: upstream unreachable",
        cause: "The TLS handshake failed, or the upstream's certificate is not trusted.",
        remedy: "The operator checks the certificate, `ca` and `client_cert`.";
    UpstreamBroke "upstream.connection.lost" Upstream 502 retry=true "Bad Gateway: upstream unreachable",
        cause: "The upstream closed or reset the connection before its response was whole.",
        remedy: "Retry if the call is safe to repeat.";
    UpstreamGarbled "upstream.response.invalid" Upstream 502 retry=false "Bad Gateway: upstream unreachable",
        cause: "The upstream's answer is not valid HTTP.",
        remedy: "The operator checks the upstream's scheme and port.";
    ConnectTimeout "upstream.connect.timeout" Upstream 504 retry=true "Upstream service timed out",
        cause: "No connection was made within `connect_timeout`.",
        remedy: "Retry.";
    UpstreamTimeout "upstream.response.timeout" Upstream 504 retry=true "Upstream service timed out",
        cause: "The upstream was silent for `timeout`.",
        remedy: "Retry if the call is safe to repeat.";
    DeadlineExceeded "upstream.deadline.exceeded" Upstream 504 retry=true "Upstream service timed out",
        cause: "The whole call took longer than `deadline`.",
        remedy: "Ask for less in one call.";
    CircuitOpen "upstream.circuit.open" Upstream 503 retry=true "Service unavailable",
        cause: "Every target has failed repeatedly, and its breaker is open.",
        remedy: "Wait for `Retry-After`.";
    NoHealthyTarget "upstream.unavailable" Upstream 503 retry=true "Service unavailable",
        cause: "Every target fails its health check.",
        remedy: "Wait for `Retry-After`.";
    UpstreamSaturated "upstream.saturated" Gateway 503 retry=true "Service unavailable",
        cause: "The API has `max_in_flight` calls open.",
        remedy: "Wait for `Retry-After`.";

    ProviderRateLimit "upstream.status.rate_limit" Upstream 429 retry=true "Rate limit exceeded",
        cause: "The upstream answered 429 and the API maps or masks its errors, or all of a model's providers are resting after one.",
        remedy: "Wait for `Retry-After`.";
    ProviderTimeout "upstream.status.timeout" Upstream 408 retry=true "Request timed out",
        cause: "The upstream answered 408, and the API maps its errors.",
        remedy: "Retry.";
    ProviderServerError "upstream.status.server_error" Upstream 502 retry=true "Upstream provider error",
        cause: "The upstream answered with a 5xx, and the API maps its errors.",
        remedy: "Retry if the call is safe to repeat.";
    ProviderAccount "upstream.status.account" Upstream 502 retry=false "The provider is not serving this API at present, and nothing was charged",
        cause: "The upstream's error is about the operator's account with it, and the API has `upstream_errors = \"mask\"` or is an MCP server.",
        remedy: "The operator checks the provider's key and billing; the log has its status and code.";
    ProviderFailed "upstream.response.failed" Upstream 502 retry=true "The upstream reported an error in its response",
        cause: "A model's 2xx response is an error, or its stream ends in one. It passes unchanged and is free, so this reason is only logged and counted.",
        remedy: "Retry if the call is safe to repeat.";
    RpcInvalid "mcp.message.invalid" Client 400 retry=false "Invalid JSON-RPC message",
        cause: "An MCP message is a batch, repeats a key, nests too deeply, or cannot be priced.",
        remedy: "Send one well-formed message per request.";
    RpcHeaderMismatch "mcp.header.mismatch" Client 400 retry=false "Mcp-Method or Mcp-Name disagrees with the body",
        cause: "A header names another method or tool than the body does.",
        remedy: "Send the same in both.";
    SessionUnknown "mcp.session.unknown" Client 404 retry=false "Session not found",
        cause: "The `Mcp-Session-Id` is not this account's, or its upstream address is gone.",
        remedy: "Start a new session.";
    TaskUnknown "mcp.task.unknown" Client 404 retry=false "Task not found",
        cause: "The task is not this account's, has expired, or its upstream address is gone.",
        remedy: "Use a task id that one of your own calls returned.";
    AgentIdMissing "agent.id.missing" Client 400 retry=false "agent_id is required",
        cause: "`invoke` has no `agent_id`.",
        remedy: "Name an agent.";
    AgentIdInvalid "agent.id.invalid" Client 400 retry=false "No agent has this id",
        cause: "No MCP API has this slug.",
        remedy: "Choose one from `GET .../agents`.";
    ToolNameMissing "agent.tool.missing" Client 400 retry=false "tool_name is required",
        cause: "`invoke` has no `tool_name`.",
        remedy: "Choose one from `GET .../agents/{id}/tools`.";
    CancelFieldMissing "agent.cancel.incomplete" Client 400 retry=false "req_id and agent_id are required",
        cause: "`cancel` lacks one of them.",
        remedy: "Send both.";
    InvocationUnknown "agent.invocation.unknown" Client 404 retry=false "No such call is running",
        cause: "The account has no `invoke` with this `req_id` running on this node.",
        remedy: "Check the id. The call may have ended.";
    InvocationCancelled "agent.invocation.cancelled" Client 409 retry=true "The call was cancelled",
        cause: "Its account cancelled this `invoke` or MCP request, which is free.",
        remedy: "Invoke it again if it is still wanted.";
    AgentUnavailable "agent.unavailable" Upstream 503 retry=true "The agent is unavailable",
        cause: "The MCP server cannot be reached, or gave no result in time.",
        remedy: "Retry if the call is safe to repeat.";
    ProviderRefused "upstream.status.refused" Upstream 422 retry=false "The upstream provider refused the request",
        cause: "The upstream answered with another 4xx, and the API maps its errors.",
        remedy: "Check the request; the log has the upstream's status.";

    ServiceCredentialMissing "service.credential.missing" Client 401 retry=false "Provider key or service token are required",
        cause: "A 3scale request has neither `provider_key` nor `service_token`.",
        remedy: "Send one.";
    ProviderKeyInvalid "service.provider_key.invalid" Client 401 retry=false "provider key is invalid",
        cause: "No API has this `provider_key`.",
        remedy: "Use the key in the API's configuration.";
    ServiceTokenInvalid "service.token.invalid" Client 401 retry=false "service token is invalid",
        cause: "This is not the `service_token` of the API that `service_id` names.",
        remedy: "Use the token in the API's configuration.";
    ServiceIdMissing "service.id.missing" Client 422 retry=false "Service ID is missing or blank",
        cause: "`service_token` came without `service_id`.",
        remedy: "Send the API's id as `service_id`.";
    ApplicationAmbiguous "service.application.ambiguous" Client 403 retry=false "either app_id or user_key is allowed, not both",
        cause: "The request has both `user_key` and `app_id`.",
        remedy: "Send one.";
    ApplicationUnknown "service.application.unknown" Client 404 retry=false "application was not found",
        cause: "No key for this API has this `app_id`.",
        remedy: "Use the key's id, or the `app_id` that it was given.";
    ApplicationKeyInvalid "service.application.key_invalid" Client 409 retry=false "application key is missing",
        cause: "`app_key` is missing, or is not the application's key.",
        remedy: "Send the key's text as `app_key`.";
    ReferrerDenied "service.referrer.denied" Client 409 retry=false "referrer is missing",
        cause: "The referrer is missing, or matches none of the key's `referrers`.",
        remedy: "Send an allowed `referrer`.";
    OauthDisabled "service.oauth.disabled" Client 409 retry=false "oauth is not enabled",
        cause: "An OAuth route was called for an API without `oauth = true`.",
        remedy: "Use the plain route.";
    RedirectUriInvalid "service.redirect_uri.invalid" Client 409 retry=false "redirect_uri is invalid",
        cause: "`redirect_uri` is not the key's `redirect_url`.",
        remedy: "Send the registered address.";
    RedirectUrlInvalid "service.redirect_url.invalid" Client 409 retry=false "redirect_url is invalid",
        cause: "`redirect_url` is not the key's `redirect_url`.",
        remedy: "Send the registered address.";
    MetricUnknown "service.metric.unknown" Client 404 retry=false "metric is invalid",
        cause: "The API has no metric of this name.",
        remedy: "Use `hits`, or a name from `[[apis.metrics]]`.";
    UsageInvalid "service.usage.invalid" Client 422 retry=false "usage value is invalid",
        cause: "A usage value is not a whole number below 2^32.",
        remedy: "Send the amount to add, in digits.";
    UsageMissing "service.usage.missing" Client 422 retry=false "missing required parameters",
        cause: "A report has usage outside its transactions.",
        remedy: "Send `transactions[n][usage][metric]`.";
    EndUsersUnsupported "service.end_user.unsupported" Client 400 retry=false "End-users are no longer supported, do not specify the user_id parameter",
        cause: "The request has `user_id`.",
        remedy: "Leave it out.";
    TransactionsBlank "service.transactions.blank" Client 400 retry=false "transactions parameter is blank",
        cause: "A report has no transactions.",
        remedy: "Send at least one.";
    TransactionsMalformed "service.transactions.malformed" Client 400 retry=false "transactions format is invalid",
        cause: "A report's fields are not `transactions[n][...]`, or it has over 10,000 transactions.",
        remedy: "Correct the form.";
    TimestampOutOfRange "service.timestamp.invalid" Client 400 retry=false "transaction timestamp is not within range",
        cause: "A transaction's time is unreadable, over a day old, or over an hour ahead.",
        remedy: "Report sooner.";

    AdminUnauthorized "admin.token.invalid" Client 401 retry=false "Unauthorized",
        cause: "The admin token is missing or wrong.",
        remedy: "Send `Authorization: Bearer <admin token>`.";
    AccountUnknown "admin.account.unknown" Client 404 retry=false "Account not found",
        cause: "No account has this id.",
        remedy: "Create the account first.";
    AccountExists "admin.account.exists" Client 409 retry=false "Account already exists",
        cause: "An account has this id already.",
        remedy: "Choose another id.";
    KeyIdUnknown "admin.key.unknown" Client 404 retry=false "Key not found",
        cause: "No key has this id.",
        remedy: "Use the id from the list of keys, not the key itself.";
    EntryUnknown "admin.entry.unknown" Client 404 retry=false "Entry not found",
        cause: "No ledger entry has this id, or `store.retention` has removed it.",
        remedy: "Use an id from the account's ledger, or make an adjustment.";
    EntryRefunded "admin.entry.refunded" Client 409 retry=false "The charge has been refunded already",
        cause: "A charge can be refunded once.",
        remedy: "To give more, make an adjustment.";
    AdjustmentUncovered "admin.adjustment.uncovered" Client 409 retry=false "The balance, less what open calls hold, does not cover the adjustment",
        cause: "The adjustment would take the balance below zero, or take money that open calls have reserved.",
        remedy: "Take less, or suspend the account and wait for its calls to end.";
    FeeUncovered "admin.fee.uncovered" Client 409 retry=false "The balance, less what open calls hold, does not cover the plan's fee",
        cause: "A plan's fee is taken from the balance when the plan is taken.",
        remedy: "Add credit first.";
    NothingOwed "admin.owed.none" Client 409 retry=false "The account owes nothing",
        cause: "There is no debt to forgive.",
        remedy: "Read `owed` on the account first.";
    IdentityTaken "admin.identity.taken" Client 409 retry=false "The identity belongs to another account",
        cause: "A person can sign in to one account only.",
        remedy: "Remove the identity from the other account first.";
    LifecycleFailed "admin.lifecycle.failed" Gateway 422 retry=false "The gateway carries on unchanged",
        cause: "A reload or an upgrade failed.",
        remedy: "Correct what the message names.";
    IdempotencyInProgress "idempotency.in_progress" Client 409 retry=true "Request already in progress",
        cause: "A request with this idempotency key has not been answered yet.",
        remedy: "Send it again in a moment.";
    IdempotencyConflict "idempotency.conflict" Client 409 retry=false "Idempotency key conflict: payload mismatch",
        cause: "The idempotency key was used for a different request.",
        remedy: "Use a new key for a new request.";

    PortalOff "portal.not_configured" Client 404 retry=false "This part of the portal is not configured",
        cause: "The request needs `[portal]`, `[portal.oidc]` or `[stripe]`, and the configuration lacks it.",
        remedy: "The operator adds the table that the message names.";
    OauthRefused "portal.oauth.refused" Client 400 retry=false "The OAuth request is refused",
        cause: "An OAuth client's registration, request, code or refresh token is not valid. The body's `error` has OAuth's own code.",
        remedy: "Start again from the client.";
    CrossSite "portal.origin.denied" Client 403 retry=false "The request did not come from the portal's own address",
        cause: "A write to the portal has no `Origin` header, or one that is not `portal.url`.",
        remedy: "Open the portal at `portal.url`.";
    SignInRequired "portal.session.missing" Client 401 retry=false "You are not signed in",
        cause: "The request has no session cookie, or its session has expired or been ended.",
        remedy: "Sign in again.";
    LinkInvalid "portal.link.invalid" Client 401 retry=false "This sign-in link has been used or has expired",
        cause: "A link works once, within 15 minutes.",
        remedy: "Ask the seller's site for a new link.";
    SignInFailed "portal.sign_in.failed" Client 401 retry=false "The sign-in did not succeed",
        cause: "It was begun in another browser or too long ago, or the identity provider's code or token is not valid.",
        remedy: "Sign in again. The log has the cause.";
    IdentityProviderUnavailable "portal.identity_provider.unavailable" Upstream 503 retry=true "The identity provider cannot be reached",
        cause: "`portal.oidc.issuer` did not answer, or its answer is not OpenID Connect.",
        remedy: "Wait for `Retry-After`. The log has the cause.";
    SignUpClosed "portal.signup.closed" Client 403 retry=false "You have no account here, and sign-up is closed",
        cause: "The identity belongs to no account, and there is no `[portal.signup]`.",
        remedy: "The operator adds the identity, which the log names, to an account.";
    SignUpRate "portal.signup.rate" Client 429 retry=true "Too many people have signed up just now; try again later",
        cause: "Sign-ups have reached `per_hour`, or `per_address_per_day` for this address.",
        remedy: "Wait for `Retry-After`.";
    KeysTooMany "portal.keys.too_many" Client 409 retry=false "The account has as many keys as it may",
        cause: "The account has `max_keys` keys that are not revoked, or the operator has restricted one of its keys.",
        remedy: "Revoke a key, or ask the operator to set the account's `max_keys`.";
    PaymentUnknown "payment.unknown" Client 404 retry=false "Payment not found",
        cause: "No payment has this id.",
        remedy: "Use the address that the checkout sent you to.";
    PaymentsTooMany "payment.too_many_open" Client 429 retry=true "The account has too many unfinished top-ups",
        cause: "The account has begun 100 top-ups within a day that are still unpaid.",
        remedy: "Pay one of them, or wait for `Retry-After`.";
    PaymentProviderUnavailable "payment.provider.unavailable" Upstream 503 retry=true "The payment provider is not available, and nothing was charged; try again shortly",
        cause: "The payment provider did not answer, failed, or refused the operator's key.",
        remedy: "Wait for `Retry-After`. The log has the cause.";
    EventSignatureInvalid "payment.signature.invalid" Client 400 retry=false "The event's signature is not valid",
        cause: "A webhook's signature is missing, is not made with `stripe.webhook_secret`, or is over five minutes from now.",
        remedy: "Check the secret and the machine's clock.";

    BridgeParameter "bridge.request.unsupported_parameter" Client 400 retry=false "The provider has no equivalent of this parameter",
        cause: "A Responses parameter cannot be put to a Chat Completions provider.",
        remedy: "Leave out what the message names.";
    BridgeToolSkipped "bridge.request.tool_skipped" Client 400 retry=false "The provider has only function tools",
        cause: "`tool_choice` demands a hosted tool, or the API has `bridge_strict` and a tool is not a function.",
        remedy: "Leave the tool out, or offer it as a function.";
    BridgeTool "bridge.request.unsupported_tool" Client 400 retry=false "This tool cannot be translated",
        cause: "A function has no name of 1 to 64 letters, digits, `_` or `-`, or has an option that the provider lacks.",
        remedy: "Correct what the message names.";
    BridgeItem "bridge.request.unsupported_input_item" Client 400 retry=false "This input item cannot be translated",
        cause: "An item is not a message, reasoning, a function call or its output.",
        remedy: "Leave out what the message names.";
    BridgeContent "bridge.request.unsupported_input_content" Client 400 retry=false "This content cannot be translated",
        cause: "A part is neither text nor, in a user's message, an image by URL.",
        remedy: "Leave out what the message names.";
    BridgeOutput "bridge.response.invalid_output_format" Upstream 502 retry=false "The provider's answer cannot be translated",
        cause: "The provider's answer is not a chat completion.",
        remedy: "The operator looks the request id up in the log.";
    BridgeStream "bridge.stream.protocol_violation" Upstream 502 retry=false "The provider's stream cannot be translated",
        cause: "The provider's stream has an error or a malformed chunk, or ends unfinished.",
        remedy: "The operator looks the request id up in the log.";
    HistoryNotFound "session.chain.not_found" Client 404 retry=false "Response not found",
        cause: "This account has no stored response with this id, or one before it is gone.",
        remedy: "Send the conversation as `input`.";
    HistoryCycle "session.chain.cycle_detected" Gateway 400 retry=false "The conversation refers to itself",
        cause: "Stored responses form a circle, which only an edit of the store can cause.",
        remedy: "Send the conversation as `input`.";
    HistoryTooDeep "session.chain.depth_exceeded" Client 400 retry=false "The conversation has too many turns",
        cause: "There are more earlier turns than `history.depth`.",
        remedy: "Send the conversation, or a summary, as `input`.";
    HistoryUnavailable "session.chain.unavailable" Gateway 503 retry=true "Service unavailable",
        cause: "The store that keeps responses cannot be reached.",
        remedy: "Wait for `Retry-After`, or send `store: false`.";

    Internal "internal.error" Gateway 500 retry=false "Internal server error",
        cause: "A fault in Tollgate, or the machine is out of descriptors or ports.",
        remedy: "The operator looks the request id up in the log.";
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn names_are_unique() {
        let names: HashSet<_> = Reason::ALL.iter().map(|reason| reason.info().name).collect();
        assert_eq!(names.len(), Reason::ALL.len());
    }
}
