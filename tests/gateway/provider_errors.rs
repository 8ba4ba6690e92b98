//! Errors on a metered API: ours as providers' SDKs need them, and the provider's less its secrets.

use crate::bridge::{bridged, create};
use crate::support::*;

#[test]
fn every_sdk_stops_at_a_spent_quota_or_balance_and_shows_why() {
    let provider = Origin::provider();
    for dialect in ["callora", "openai"] {
        let gateway = Gateway::start(&llm(&provider.url(), &format!("errors = '{dialect}'")));
        gateway.customer("acme", "1");
        gateway.start_of_next_month();
        let spent = gateway.key_with(json!({ "limits": { "monthly_requests": 1 } }));
        assert_eq!(gateway.send(post(CHAT, r#"{"model":"small"}"#).key(&spent)).status(), 200);
        let keys = [spent, gateway.customer("penniless", "0")];
        let base = format!("http://{}/v1/call/llm", gateway.address);
        run(python("clients/sdk_refusals.py").arg(base).args(keys)).success();
        wait_until("one request from each SDK for each key", || {
            gateway.metric(r#"tollgate_requests_total{api="llm",status="4xx"}"#) == Some(6.0)
        });
    }
}

#[test]
fn googles_routes_get_no_429_that_the_gemini_cli_would_retry() {
    let provider = Origin::provider();
    let (gateway, _) = Gateway::selling(&llm(&provider.url(), "errors = 'openai'"));
    gateway.start_of_next_month();
    let (penniless, limited) =
        (gateway.customer("penniless", "0"), json!({ "limits": { "monthly_requests": 1 } }));
    let call = |key: &str| {
        gateway.send(post("/v1/call/llm/v1beta/models/small:generateContent", "{}").key(key))
    };
    let spent = gateway.key_with(limited);
    assert_eq!([&spent, &spent, &penniless].map(|key| call(key).status()), [200, 403, 402]);
    assert_eq!(gateway.send(post(CHAT, r#"{"model":"small"}"#).key(&penniless)).status(), 429);

    gateway.reload(&llm(&provider.url(), ""));
    let (refusal, body) = (call(&spent), call(&spent).json());
    assert_eq!((refusal.status(), &body["code"]), (429, &json!("TOO_MANY_REQUESTS")));
    let delay = body["error"]["details"][0]["retryDelay"].as_str().unwrap();
    assert!(delay.trim_end_matches('s').parse::<u64>().unwrap() > 300, "{delay}");
}

#[test]
fn mask_hides_the_sellers_account_and_passes_what_the_caller_can_mend() {
    let provider = Origin::with(|exchange| {
        let asked = exchange.request.json();
        let headers = "OpenAI-Organization: org-1\r\nSet-Cookie: a=1\r\nOpenAI-Version: 1\r\n";
        let body = json!({ "error": { "message": asked["say"] } }).to_string();
        exchange.respond(asked["status"].as_u64().unwrap() as u16, headers, body)
    });
    let (gateway, key) = Gateway::selling(&llm(&provider.url(), "upstream_errors = 'mask'"));
    let (account, long) = ((502, "upstream.status.account"), "Unknown parameter. ".repeat(5000));
    for (status, say, verdict) in [
        (401, "Incorrect key sk-1", account),
        (403, "The project has no access", account),
        (400, "Your credit balance is too low", account),
        (429, "insufficient_quota", account),
        (429, "Rate limit reached in organization org-1", (429, "upstream.status.rate_limit")),
        (400, "The prompt is too long", (400, "")),
        (400, "Invalid schema for get_billing: organization, api_key", (400, "")),
        (429, "Request too large in organization org-1", (422, "upstream.status.refused")),
        (400, &long, (400, "")),
        (403, "The input was flagged", (403, "")),
        (500, "Overloaded", (500, "")),
    ] {
        let body = json!({ "model": "small", "status": status, "say": say });
        let response = gateway.send(post(CHAT, body.to_string()).key(&key));
        assert_eq!(response.verdict(), verdict, "{say}");
        assert_eq!(response.text().contains(say), verdict.1.is_empty(), "{say}");
        assert_eq!(response.header("openai-version").is_some(), verdict.1.is_empty());
        assert_eq!(["openai-organization", "set-cookie"].map(|it| response.header(it)), [None; 2]);
    }
    assert_eq!(gateway.balance(), "1.00");
}

#[test]
fn the_bridge_keeps_an_error_that_no_retry_would_mend() {
    let provider = Origin::with(|exchange| {
        let error = serde_json::from_str::<Value>(
            exchange.request.json()["messages"][0]["content"].as_str().unwrap(),
        );
        exchange.stream_events(&[json!({ "error": error.unwrap() })])
    });
    let (gateway, key) = Gateway::selling(&bridged(&provider, ""));
    for (error, code) in [
        (
            json!({ "code": "context_length_exceeded", "message": "Too long" }),
            "context_length_exceeded",
        ),
        (
            json!({ "code": 400, "message": "The maximum context length is 8" }),
            "context_length_exceeded",
        ),
        (json!({ "type": "invalid_request_error", "message": "No such tool" }), "invalid_prompt"),
        (json!({ "code": 400, "message": "Your credit balance is too low" }), "server_error"),
    ] {
        let told = gateway.send(create(&key, json!({ "input": error.to_string() }))).json();
        assert_eq!(told["error"]["code"], code);
        assert_eq!(told["error"]["message"] == error["message"], code != "server_error");
    }
    assert_eq!(gateway.balance(), "1.00");
}
