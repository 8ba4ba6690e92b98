//! What a metered API refuses, since it would reach the provider unpriced or underpriced.

use crate::support::*;

const UNLISTED: &str = "access.route.unlisted";
const INVALID: &str = "request.validation.failed";

fn reporting() -> Origin {
    Origin::with(|exchange| {
        exchange
            .respond_json(&json!({ "usage": { "prompt_tokens": 1000, "completion_tokens": 0 } }))
    })
}

/// `line` is a method and a path. A `POST` names a model that is for sale.
fn call(line: &str, key: &str) -> Request {
    let (method, path) = line.split_once(' ').unwrap();
    let request = request(method, &format!("/v1/call/llm{path}")).key(key);
    if method == "POST" { request.body(r#"{"model":"small"}"#) } else { request }
}

#[test]
fn unlisted_decides_which_routes_reach_the_provider() {
    let provider = reporting();
    let own = "endpoints = [{ path = '/v1/messages' }, { path = '/v1beta/models' },
        { path = '/v1/chat/completions' },
        { path = '/mine', metered = false }, { path = '/v1/files', methods = 'POST', metered = false }]";
    let config = |setting: &str| real_prices(&provider.url(), &format!("{setting}\n{own}"), "");
    let (gateway, key) = Gateway::selling(&config(""));
    assert!(gateway.run(&["check"]).success().contains(r#"Set `unlisted = "refuse"`"#));
    // With the fewest settings that serve it: 1 for "pass", 2 for none too, and 3 for all.
    let routes = [
        ("POST /v1/chat/completions", 3),
        ("POST /v1beta/models/small:generateContent", 3),
        ("POST /model/small/converse", 3),
        ("GET /mine/1", 3),
        ("POST /v1/files", 3),
        ("GET /custom", 2),
        ("POST /v1/custom", 2),
        ("GET /v1/files/x1/content", 1),
        ("DELETE /v1//FILES/x1", 1),
        ("DELETE /v1/models/ft:1", 1),
        ("GET /v1/chat/completions", 1),
        ("POST /v1/chat/completions?_method=GET", 1),
        ("POST /v1/messages/batches?model=small", 1),
        ("POST /v1/fine_tuning/jobs", 1),
        ("POST /v1/realtime/client_secrets", 1),
        ("POST /v1beta/models/small:batchGenerateContent", 1),
        ("POST /api/pull", 1),
    ];
    for (setting, rank) in [("unlisted = 'pass'", 1), ("", 2), ("unlisted = 'refuse'", 3)] {
        gateway.reload(&config(setting));
        for (line, served_up_to) in routes {
            let (hits, is_served) = (provider.hits(), rank <= served_up_to);
            let verdict = if is_served { (200, "") } else { (403, UNLISTED) };
            assert_eq!(gateway.send(call(line, &key)).verdict(), verdict, "{line} with {setting}");
            assert_eq!(provider.hits() - hits, usize::from(is_served), "{line} with {setting}");
        }
    }
    assert!(!gateway.run(&["check"]).success().contains("unlisted"));
    assert_eq!(gateway.send(call("GET /v1/models", &key)).status(), 200);
    let googles = gateway.send(call("GET /v1beta/models", &key)).json();
    assert_eq!(googles["models"][1]["name"], "models/small");
}

#[test]
fn a_request_that_would_hide_its_usage_or_use_a_dearer_model_is_refused() {
    let provider = reporting();
    let painter = "[[apis.models]]\nname = 'painter'\nitem_prices.image = 0.20
        [[apis.models]]\nname = 'cheap'\ninput_price = 1";
    let (gateway, key) = Gateway::selling(&real_prices(&provider.url(), "", painter));
    let gemini = |query| call(&format!("POST /v1beta/models/small:generateContent{query}"), &key);
    let chat = |more: &str| post(CHAT, format!(r#"{{"model":"small",{more}}}"#)).key(&key);
    let cache = |more: &str| {
        let body = format!(r#"{{"model":"models/small",{more}}}"#);
        post("/v1/call/llm/v1beta/cachedContents", body).key(&key)
    };
    for (position, refused) in [
        gemini("?fields=candidates"),
        gemini("?%24fields=candidates"),
        gemini("?alt=proto"),
        gemini("").header("X-Goog-FieldMask", "candidates"),
        chat(r#""deferred":true"#),
        chat(r#""requests":[{"model":"models/dear"}]"#),
        chat(r#""fallbacks":["dear"]"#),
        chat(r#""\u0046allbacks":[{"mod\u0065l":"dear"}]"#),
        chat(r#""tools":[{"type":"image_generation","model":"painter"}]"#),
        chat(r#""tools":[{"type":"image_generation","model":"cheap"}]"#),
        chat(r#""tools":[{"type":"image_generation"}]"#),
        cache(r#""ttl":"86400s""#),
    ]
    .into_iter()
    .enumerate()
    {
        assert_eq!(gateway.send(refused).verdict(), (400, INVALID), "{position}");
    }
    assert_eq!(provider.hits(), 0);
    let arn = "arn%3Aaws%3Abedrock%3Aus-east-1%3A1%3Ainference-profile%2Fsmall";
    let by_arn = call(&format!("POST /model/{arn}/converse"), &key);
    for served in
        [gemini("?alt=sse"), chat(r#""fallbacks":["cheap"]"#), cache(r#""ttl":"60s""#), by_arn]
    {
        assert_eq!(gateway.price_of(served), "0.003");
    }
}
