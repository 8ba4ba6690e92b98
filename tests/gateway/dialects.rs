//! Each condition, provoked on the running binary in each dialect.
//!
//! The table is written out from the published contracts, and shares nothing with `src/errors`.

use rustix::process::{Resource, Rlimit, prlimit};

use crate::support::*;

const DIALECTS: [&str; 7] =
    ["callora", "godex", "deeting", "3scale", "gateway-core", "openai", "problem"];

/// A condition's reason, then its status and code in each dialect but the last. `=` is the reason
/// itself, and `G_` is short for `GATEWAY_`. `problem` has the first status and the reason.
const TABLE: &str = "
route.api.unknown              404 NOT_FOUND                404 =                                404 NOT_FOUND               404 service_id_invalid          404 G_ROUTE_NOT_FOUND          404 =
route.method.not_allowed       405 BAD_REQUEST              405 =                                405 INVALID_REQUEST         405 error                       405 G_METHOD_NOT_ALLOWED       405 =
request.path.invalid           400 BAD_REQUEST              400 server.request.invalid_parameter 400 INVALID_REQUEST         400 bad_request                 400 G_BAD_REQUEST              400 =
request.json.invalid           400 BAD_REQUEST              400 server.request.invalid_json      400 INVALID_REQUEST         400 bad_request                 400 G_BAD_REQUEST              400 =
request.validation.failed      400 VALIDATION_ERROR         400 server.request.invalid_parameter 400 VALIDATION_ERROR        400 bad_request                 400 G_BAD_REQUEST              400 invalid_value
request.model.missing          400 BAD_REQUEST              400 server.request.missing_model     400 MISSING_PARAMETER       422 required_params_missing     400 G_BAD_REQUEST              400 missing_required_parameter
request.model.unknown          400 BAD_REQUEST              400 server.provider.not_registered   400 INVALID_MODEL           400 bad_request                 400 G_BAD_REQUEST              404 model_not_found
request.timeout                408 REQUEST_TIMEOUT          408 =                                408 INVALID_REQUEST         408 error                       408 G_REQUEST_TIMEOUT          408 =
request.body.too_large         413 REQUEST_BODY_TOO_LARGE   413 =                                413 INVALID_REQUEST         400 bad_request                 413 G_BODY_TOO_LARGE           413 =
request.encoding.unsupported   415 UNSUPPORTED_MEDIA_TYPE   415 =                                415 INVALID_REQUEST         400 content_type_invalid        415 G_UNSUPPORTED_MEDIA_TYPE   415 =
auth.key.missing               401 UNAUTHORIZED             401 =                                401 INVALID_API_KEY         403 authentication_error        401 G_AUTH_MISSING_TOKEN       401 invalid_api_key
auth.key.unknown               401 UNAUTHORIZED             401 =                                401 INVALID_API_KEY         403 user_key_invalid            401 G_AUTH_INVALID_TOKEN       401 invalid_api_key
auth.key.revoked               403 FORBIDDEN                403 =                                401 API_KEY_REVOKED         409 application_not_active      401 G_AUTH_INVALID_TOKEN       401 invalid_api_key
auth.key.expired               401 UNAUTHORIZED             401 =                                401 API_KEY_EXPIRED         409 application_not_active      401 G_AUTH_INVALID_TOKEN       401 invalid_api_key
auth.key.wrong_api             401 UNAUTHORIZED             401 =                                403 PERMISSION_DENIED       403 user_key_invalid            403 G_AUTH_INSUFFICIENT_SCOPE  403 =
auth.signature.stale           401 UNAUTHORIZED             401 =                                401 TIMESTAMP_EXPIRED       403 forbidden                   401 G_AUTH_INVALID_TOKEN       401 =
auth.signature.replayed        401 UNAUTHORIZED             401 =                                401 NONCE_REUSED            403 forbidden                   401 G_AUTH_INVALID_TOKEN       401 =
auth.signature.invalid         401 UNAUTHORIZED             401 =                                401 INVALID_SIGNATURE       403 forbidden                   401 G_AUTH_INVALID_TOKEN       401 =
auth.key.frozen                401 UNAUTHORIZED             401 =                                401 SIGNATURE_FROZEN        409 application_not_active      401 G_AUTH_INVALID_TOKEN       401 =
auth.token.missing             401 MISSING_TOKEN            401 =                                401 TOKEN_INVALID           403 authentication_error        401 G_AUTH_MISSING_TOKEN       401 =
auth.token.invalid             401 INVALID_TOKEN            401 =                                401 TOKEN_INVALID           404 application_token_invalid   401 G_AUTH_INVALID_TOKEN       401 =
auth.token.expired             401 TOKEN_EXPIRED            401 =                                401 TOKEN_EXPIRED           404 application_token_invalid   401 G_AUTH_INVALID_TOKEN       401 =
access.scope.missing           403 FORBIDDEN                403 =                                403 SCOPE_DENIED            403 forbidden                   403 G_AUTH_INSUFFICIENT_SCOPE  403 =
access.model.denied            403 FORBIDDEN                403 =                                403 SCOPE_DENIED            403 forbidden                   403 G_AUTH_INSUFFICIENT_SCOPE  403 =
access.address.denied          403 FORBIDDEN                403 =                                403 IP_NOT_WHITELISTED      403 forbidden                   403 G_AUTH_INSUFFICIENT_SCOPE  403 =
access.account.unknown         403 FORBIDDEN                403 =                                403 QUOTA_NO_TENANT         403 user_requires_registration  403 G_AUTH_INSUFFICIENT_SCOPE  403 =
access.account.suspended       403 FORBIDDEN                403 =                                403 TENANT_SUSPENDED        409 application_not_active      403 G_AUTH_INSUFFICIENT_SCOPE  403 =
access.user.banned             403 FORBIDDEN                403 =                                403 USER_BANNED             409 application_not_active      403 G_AUTH_INSUFFICIENT_SCOPE  403 =
limit.rpm                      429 TOO_MANY_REQUESTS        429 rate_limit_exceeded              429 RATE_LIMIT_RPM          409 limits_exceeded             429 G_RATE_LIMIT_EXCEEDED      429 rate_limit_exceeded
limit.rpd                      429 TOO_MANY_REQUESTS        429 rate_limit_exceeded              429 RATE_LIMIT_RPD          409 limits_exceeded             429 G_RATE_LIMIT_EXCEEDED      429 rate_limit_exceeded
limit.tpm                      429 TOO_MANY_REQUESTS        429 rate_limit_exceeded              429 RATE_LIMIT_TPM          409 limits_exceeded             429 G_RATE_LIMIT_EXCEEDED      429 rate_limit_exceeded
limit.tpd                      429 TOO_MANY_REQUESTS        429 rate_limit_exceeded              429 RATE_LIMIT_TPD          409 limits_exceeded             429 G_RATE_LIMIT_EXCEEDED      429 rate_limit_exceeded
limit.burst                    429 TOO_MANY_REQUESTS        429 rate_limit_exceeded              429 RATE_LIMIT_BURST        409 limits_exceeded             429 G_RATE_LIMIT_EXCEEDED      429 rate_limit_exceeded
limit.concurrent               429 TOO_MANY_REQUESTS        429 rate_limit_exceeded              429 RATE_LIMIT_CONCURRENT   409 limits_exceeded             429 G_RATE_LIMIT_EXCEEDED      429 rate_limit_exceeded
quota.requests.daily           429 TOO_MANY_REQUESTS        429 rate_limit_exceeded              403 QUOTA_DAILY_EXCEEDED    409 limits_exceeded             429 G_RATE_LIMIT_EXCEEDED      429 insufficient_quota
quota.requests.monthly         429 TOO_MANY_REQUESTS        429 rate_limit_exceeded              403 QUOTA_MONTHLY_EXCEEDED  409 limits_exceeded             429 G_RATE_LIMIT_EXCEEDED      429 insufficient_quota
quota.tokens.period            429 TOO_MANY_REQUESTS        429 rate_limit_exceeded              403 QUOTA_TOKEN_EXCEEDED    409 limits_exceeded             429 G_RATE_LIMIT_EXCEEDED      429 insufficient_quota
quota.cost.period              429 TOO_MANY_REQUESTS        429 rate_limit_exceeded              403 QUOTA_COST_EXCEEDED     409 limits_exceeded             429 G_RATE_LIMIT_EXCEEDED      429 insufficient_quota
quota.requests.lifetime        403 FORBIDDEN                403 =                                403 QUOTA_REQUEST_EXCEEDED  409 limits_exceeded             403 G_AUTH_INSUFFICIENT_SCOPE  429 insufficient_quota
billing.balance.insufficient   402 PAYMENT_REQUIRED         402 =                                402 INSUFFICIENT_BALANCE    409 limits_exceeded             402 G_PAYMENT_REQUIRED         429 insufficient_quota
upstream.target.blocked        502 UPSTREAM_TARGET_BLOCKED  502 provider.upstream.server_error   502 UPSTREAM_ERROR          502 error                       502 G_UPSTREAM_UNAVAILABLE     502 =
upstream.connect.failed        502 BAD_GATEWAY              502 provider.upstream.server_error   502 UPSTREAM_ERROR          502 error                       502 G_UPSTREAM_UNAVAILABLE     502 =
upstream.circuit.open          503 SERVICE_UNAVAILABLE      503 server_error                     503 CIRCUIT_OPEN            503 error                       503 G_CIRCUIT_OPEN             503 =
upstream.unavailable           503 SERVICE_UNAVAILABLE      503 server_error                     503 NO_AVAILABLE_UPSTREAM   503 error                       503 G_CIRCUIT_OPEN             503 =
upstream.response.timeout      504 GATEWAY_TIMEOUT          408 provider.upstream.timeout        504 UPSTREAM_TIMEOUT        504 error                       504 G_REQUEST_CANCELLED        504 =
upstream.deadline.exceeded     504 GATEWAY_TIMEOUT          408 provider.upstream.timeout        504 UPSTREAM_TIMEOUT        504 error                       504 G_DEADLINE_EXCEEDED        504 =
upstream.status.rate_limit     429 TOO_MANY_REQUESTS        429 provider.upstream.rate_limit     502 HTTP_429                429 error                       502 G_UPSTREAM_UNAVAILABLE     429 rate_limit_exceeded
upstream.status.timeout        408 REQUEST_TIMEOUT          408 provider.upstream.timeout        502 HTTP_408                408 error                       502 G_UPSTREAM_UNAVAILABLE     408 =
upstream.status.server_error   502 BAD_GATEWAY              502 provider.upstream.server_error   502 HTTP_503                502 error                       502 G_UPSTREAM_UNAVAILABLE     502 =
upstream.status.refused        422 UNPROCESSABLE_ENTITY     422 provider.upstream.error          502 HTTP_404                422 invalid                     502 G_UPSTREAM_UNAVAILABLE     422 =
internal.error                 500 INTERNAL_SERVER_ERROR    500 server_error                     500 ORCHESTRATION_ERROR     500 error                       500 G_INTERNAL_ERROR           500 =
billing.ledger.unavailable     503 SERVICE_UNAVAILABLE      503 server_error                     402 BILLING_ERROR           503 error                       503 G_CIRCUIT_OPEN             503 =
";

struct Scene {
    gateway: Gateway,
    key: String,
    _upstreams: (Origin, ClosedPort),
}

impl Scene {
    fn new(dialect: &str) -> Self {
        let (origin, closed) = (Origin::start(), ClosedPort::new());
        let other = |slug: &str, upstream: &str, more: &str| {
            format!("[[apis]]\nslug = '{slug}'\nupstream = '{upstream}'\n{more}\n")
        };
        let config = [
            format!(
                "errors = '{dialect}'\nclients.auth_failures_per_minute = 0\njwt.secret = '{JWT_SECRET}'\n"
            ),
            api(
                &origin.url(),
                "methods = ['GET', 'POST']\nmax_body_bytes = 10\nupstream_errors = 'map'",
            ),
            llm(&origin.url(), ""),
            other("jwt", &origin.url(), "auth = 'jwt'\nscopes = ['buy']"),
            other("blocked", &format!("http://127.0.0.2:{}", closed.address.port()), ""),
            other("closed", &closed.url(), "breaker = { failures = 1, cooldown = '1h' }"),
            other("sick", &closed.url(), "health_check.interval = '10ms'"),
            other("slow", &origin.url(), "timeout = '100ms'"),
            other("late", &origin.url(), "deadline = '100ms'"),
        ];
        let (gateway, key) = Gateway::selling(&config.concat());
        Self { gateway, key, _upstreams: (origin, closed) }
    }

    fn provoke(&self, reason: &str) -> Message {
        let (gateway, key) = (&self.gateway, self.key.as_str());
        let at = |path: &str| get(&format!("/v1/call/{path}")).key(key);
        let chat = |body: &str, key: &str| post(CHAT, body).key(key);
        let shop_with = |terms| get(SHOP).key(&gateway.key_with(terms));
        let chat_with =
            |terms| chat(r#"{"model":"small","max_tokens":1}"#, &gateway.key_with(terms));
        let jwt = |claims| get("/v1/call/jwt").bearer(&hs256(claims));
        let forged = || {
            Signer { secret: "guess".into(), ..Signer::issue(gateway) }.sign(
                get(SHOP),
                unix_now(),
                "n",
                b"",
            )
        };
        let after = |path: &str, body, request| (gateway.admin_ok(path, body), request).1;
        let request = match reason {
            "route.api.unknown" => at("nothing"),
            "route.method.not_allowed" => request("PUT", SHOP).key(key),
            "request.path.invalid" => at("shop/.."),
            "request.json.invalid" => chat("{", key),
            "request.validation.failed" => chat(r#"{"model":7}"#, key),
            "request.model.missing" => chat("{}", key),
            "request.model.unknown" => chat(r#"{"model":"huge"}"#, key),
            "request.timeout" => {
                request("POST", "/v1/call/slow").key(key).header("Content-Length", 5)
            }
            "request.body.too_large" => post(SHOP, [0; 11]).key(key),
            "request.encoding.unsupported" => chat("{}", key).header("Content-Encoding", "br"),
            "auth.key.missing" => get(SHOP),
            "auth.key.unknown" => get(SHOP).key("guess"),
            "auth.key.revoked" => {
                after("/admin/keys/key_2/revoke", json!({}), shop_with(json!({})))
            }
            "auth.key.expired" => shop_with(json!({ "expires_at": "2001-01-01T00:00:00Z" })),
            "auth.key.wrong_api" => {
                get(SHOP).key(&gateway.issue(json!({ "account": "acme", "apis": ["llm"] })))
            }
            "auth.signature.stale" => Signer::issue(gateway).sign(get(SHOP), 1, "n", b""),
            "auth.signature.replayed" => {
                Signer::issue(gateway).sign(get(SHOP), unix_now(), "n", b"")
            }
            "auth.signature.invalid" | "auth.key.frozen" => forged(),
            "auth.token.missing" => get("/v1/call/jwt"),
            "auth.token.invalid" => get("/v1/call/jwt").bearer("ey.."),
            "auth.token.expired" => jwt(json!({ "exp": 1 })),
            "access.scope.missing" => jwt(json!({})),
            "access.model.denied" => chat_with(json!({ "scopes": { "models": ["large"] } })),
            "access.address.denied" => shop_with(json!({ "allowed_ips": ["192.0.2.1"] })),
            "access.account.unknown" => jwt(json!({ "sub": "stranger", "scope": "buy" })),
            "access.account.suspended" => after(
                "/admin/accounts/idle/suspend",
                json!({}),
                get(SHOP).key(&gateway.customer("idle", "1")),
            ),
            "access.user.banned" => after(
                "/admin/accounts/acme/ban",
                json!({ "user": "u" }),
                shop_with(json!({ "user": "u" })),
            ),
            "limit.rpm" | "limit.rpd" => shop_with(json!({ "limits": { &reason[6..]: 1 } })),
            "limit.tpm" | "limit.tpd" => chat_with(json!({ "limits": { &reason[6..]: 33 } })),
            "limit.burst" => shop_with(json!({ "limits": { "rps": 1 } })),
            "limit.concurrent" => {
                let (key, mut stream) =
                    (gateway.key_with(json!({ "limits": { "concurrent": 1 } })), gateway.connect());
                stream.begin(&get(&shop("/stream")).key(&key)).unwrap();
                return gateway.send(get(SHOP).key(&key).header("X-Request-Id", HOSTILE_ID));
            }
            "quota.requests.daily" => shop_with(json!({ "limits": { "daily_requests": 0 } })),
            "quota.requests.monthly" => shop_with(json!({ "limits": { "monthly_requests": 0 } })),
            "quota.tokens.period" => chat_with(json!({ "limits": { "daily_tokens": 0 } })),
            "quota.cost.period" => shop_with(json!({ "limits": { "monthly_cost": "0" } })),
            "quota.requests.lifetime" => shop_with(json!({ "limits": { "lifetime_requests": 0 } })),
            "billing.balance.insufficient" => get(SHOP).key(&gateway.customer("penniless", "0")),
            "upstream.target.blocked" => at("blocked"),
            "upstream.connect.failed" | "upstream.circuit.open" => at("closed"),
            "upstream.unavailable" => at("sick"),
            "upstream.response.timeout" => at("slow/hold"),
            "upstream.deadline.exceeded" => at("late/hold"),
            "upstream.status.rate_limit" => at("shop/status-429"),
            "upstream.status.timeout" => at("shop/status-408"),
            "upstream.status.server_error" => at("shop/status-503"),
            "upstream.status.refused" => at("shop/status-404"),
            "internal.error" => at("shop").header("Tollgate-Test-Panic", "request"),
            "billing.ledger.unavailable" => {
                prlimit(
                    Some(pid(gateway.pid)),
                    Resource::Fsize,
                    Rlimit { current: Some(0), maximum: None },
                )
                .unwrap();
                at("shop")
            }
            other => panic!("no way to provoke {other}"),
        };
        // Some conditions arise only when the request is repeated.
        let request = request.header("X-Request-Id", HOSTILE_ID);
        let mut responses = std::iter::repeat_with(|| gateway.send(request.clone())).take(20);
        responses
            .find(|response| response.verdict().1 == reason)
            .unwrap_or_else(|| panic!("{reason} did not arise"))
    }
}

const HOSTILE_ID: &str = r#"</a>"\&"#;

/// The code in a response, after checking the rest of the dialect's envelope.
fn code_of(dialect: &str, response: &Message) -> String {
    let content_type = response.header("content-type").unwrap();
    if dialect == "3scale" {
        assert_eq!(content_type, "application/vnd.3scale-v2.0+xml");
        let text = response.text();
        return match text.strip_prefix(r#"<?xml version="1.0" encoding="UTF-8"?>"#).unwrap() {
            "<status><authorized>false</authorized><reason>usage limits are exceeded</reason><plan></plan></status>" => "limits_exceeded",
            "<status><authorized>false</authorized><reason>application is not active</reason><plan></plan></status>" => "application_not_active",
            error => error.strip_prefix(r#"<error code=""#).filter(|_| error.ends_with("</error>")).unwrap().split('"').next().unwrap(),
        }
        .to_owned();
    }
    let (expected_type, fields, code, id) = match dialect {
        "callora" => {
            ("application/json; charset=utf-8", &["/message"][..], "/code", Some("requestId"))
        }
        "godex" => ("application/json", &["/error/message"][..], "/error/code", None),
        "deeting" => ("application/json", &["/message", "/source"][..], "/code", Some("trace_id")),
        "gateway-core" => {
            ("application/json", &["/error", "/message"][..], "/error_code", Some("request_id"))
        }
        "openai" => {
            ("application/json", &["/error/message", "/error/type"][..], "/error/code", None)
        }
        _ => (
            "application/problem+json",
            &["/type", "/title", "/detail"][..],
            "/code",
            Some("request_id"),
        ),
    };
    let body = response.json();
    assert_eq!(content_type, expected_type);
    assert!(fields.iter().all(|field| body.pointer(field).is_some_and(Value::is_string)), "{body}");
    assert!(id.is_none_or(|id| body[id] == HOSTILE_ID), "{body}");
    body.pointer(code).unwrap().as_str().unwrap().to_owned()
}

#[test]
fn every_condition_has_its_contracts_status_and_code() {
    race(DIALECTS.len(), |column| {
        let (dialect, scene) = (DIALECTS[column], Scene::new(DIALECTS[column]));
        for row in TABLE.trim().lines() {
            let cells: Vec<_> = row.split_whitespace().collect();
            let (status, code) = cells
                .get(1 + 2 * column..3 + 2 * column)
                .map_or((cells[1], "="), |pair| (pair[0], pair[1]));
            let code = code
                .strip_prefix("G_")
                .map_or(code.replace('=', cells[0]), |rest| format!("GATEWAY_{rest}"));
            let response = scene.provoke(cells[0]);
            assert_eq!(
                (response.target(), code_of(dialect, &response)),
                (status, code),
                "{} in {dialect}",
                cells[0]
            );
            assert!(response.header("proxy-status").unwrap().starts_with("tollgate; error="));
            assert!(response.status() != 429 || response.header("retry-after").is_some());
            assert!(
                !response.text().contains("from upstream") && !response.text().contains("127.0.0.")
            );
        }
    });
}

#[test]
fn a_mapped_error_keeps_the_upstreams_status_and_code_and_nothing_else() {
    let origin = Origin::with(|exchange| match exchange.request.target() {
        "/coded" => exchange.respond(
            500,
            "X-Internal: db7\r\n",
            r#"{"error":{"code":"model_overloaded","message":"db7 is down"}}"#,
        ),
        "/chatty" => exchange.respond(429, "Retry-After: 7\r\n", r#"{"code":"db7 is down"}"#),
        "/bodiless" => exchange.respond(503, "", ""),
        "/cut" => exchange
            .write("HTTP/1.1 500 Oops\r\nContent-Length: 99\r\n\r\ndb7")
            .and(exchange.close()),
        _ => exchange.as_asked(),
    });
    let (gateway, key) = Gateway::selling(&api(
        &origin.url(),
        "errors = 'deeting'\nupstream_errors = 'map'\nbillable = ['2xx', '5xx']",
    ));
    let mut client = gateway.connect();
    let response =
        client.send(&get(&shop("/coded")).key(&key).header("X-Request-Id", "id")).unwrap();
    let expected = json!({
        "code": "HTTP_500", "message": "Upstream provider error", "source": "upstream", "trace_id": "id",
        "upstream_status": 500, "upstream_code": "model_overloaded",
    });
    assert_eq!(
        (response.status(), response.json(), response.header("x-internal")),
        (502, expected, None)
    );
    assert_eq!(
        response.header("proxy-status"),
        Some("tollgate; error=proxy_internal_response; received-status=500")
    );
    let line = gateway.log_of(&response);
    assert_eq!(
        json!([line["level"], line["domain"], line["status"], line["context"]["upstreamStatus"]]),
        json!(["error", "provider", 502, 500])
    );

    let chatty = client.send(&get(&shop("/chatty")).key(&key)).unwrap();
    assert_eq!(
        (&chatty.json()["upstream_code"], chatty.header("retry-after")),
        (&json!("HTTP_429"), Some("7"))
    );
    assert_eq!(gateway.call("/bodiless", &key).json()["code"], "HTTP_503");
    assert_eq!(gateway.call("/cut", &key).json()["code"], "HTTP_500");
    assert_eq!(gateway.send(get(&shop("/coded")).key(&key).http_10()).json()["code"], "HTTP_500");
    assert_eq!(gateway.call("/status-302", &key).verdict(), (302, ""));
    assert_eq!(gateway.balance(), "1.00");

    let refused = gateway.call("", "guess");
    assert_eq!(
        (&refused.json()["source"], &gateway.log_of(&refused)["level"]),
        (&json!("gateway"), &json!("info"))
    );
    assert_eq!(
        gateway.send(get("/")).json()["code"],
        "NOT_FOUND",
        "the gateway's own dialect is still the default"
    );
}

#[test]
fn the_errors_command_explains_a_reason_or_any_dialects_code() {
    let explain = |code| run(std::process::Command::new(BINARY).args(["errors", code]));
    for code in [
        "auth.key.revoked",
        "API_KEY_REVOKED",
        "HTTP_503",
        "GATEWAY_BODY_TOO_LARGE",
        "metric_invalid",
    ] {
        assert!(
            include_str!("../../docs/errors.md")
                .contains(explain(code).success().split("\n## ").next().unwrap()),
            "{code}"
        );
    }
    assert!(explain("NO_SUCH_CODE").failure().contains("no reason or code"));
}
