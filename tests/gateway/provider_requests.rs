//! What goes to a provider: which model is paid for, asking for usage, and `upstream_path`.

use crate::support::*;

const LLM: &str = "/v1/call/llm";

#[test]
fn no_second_name_buys_a_dear_model_at_a_cheap_price() {
    let provider = Origin::with(|exchange| {
        exchange
            .respond_json(&json!({ "usage": { "prompt_tokens": 1000, "completion_tokens": 0 } }))
    });
    let (gateway, key) =
        Gateway::selling(&real_prices(&provider.url(), "bridge = 'responses'", ""));
    let narrow = gateway.key_with(json!({ "scopes": { "models": ["small"] } }));
    let (cheap, disagrees) = (json!({ "model": "small" }), "request.validation.failed");
    for (path, body, key, outcome) in [
        ("/openai/deployments/dear/chat/completions", cheap.clone(), &key, disagrees),
        (
            "/openai/deployments/unlisted/chat/completions",
            cheap.clone(),
            &key,
            "request.model.unknown",
        ),
        (
            "/openai/deployments%2Fdear/chat/completions",
            cheap.clone(),
            &key,
            "request.path.invalid",
        ),
        (
            "/openai/deployments/dear/responses",
            json!({ "model": "small", "input": "" }),
            &key,
            disagrees,
        ),
        ("/v1beta/models/dear:generateContent", cheap.clone(), &key, disagrees),
        ("/v1beta/models/dear:generateContent", json!({}), &narrow, "access.model.denied"),
        ("/v1/chat/completions?model=dear", cheap.clone(), &key, disagrees),
        ("/v1/chat/completions", json!({ "model": "small", "models": ["dear"] }), &key, disagrees),
        ("/v1/chat/completions", json!({ "model": "dear", "models": ["small"] }), &key, "0.03"),
        ("/openai/deployments/prod/chat/completions", json!({ "model": "dear" }), &key, "0.03"),
        ("/openai/deployments/dear/chat/completions", json!({}), &key, "0.03"),
        ("/v1beta/models/small:embedContent", json!({ "model": "models/small" }), &narrow, "0.003"),
    ] {
        let response = gateway.send(post(&format!("{LLM}{path}"), body.to_string()).key(key));
        let line = gateway.log_of(&response);
        assert_eq!(line.get("reason").unwrap_or(&line["charge"]), outcome, "{path} {body}");
    }
    assert_eq!(provider.hits(), 4);
}

#[test]
fn request_usage_charges_a_plain_stream_exactly_and_the_caller_sees_no_difference() {
    let provider = Origin::provider();
    let (gateway, key) = Gateway::selling(&llm(&provider.url(), ""));
    assert!(gateway.run(&["check"]).success().contains("request_usage = true"));
    let chat =
        |body: &Value| post(CHAT, body.to_string()).key(&key).header("Accept-Encoding", "gzip");
    let plain = json!({ "model": "small", "stream": true, "stream_options": { "other": 1 } });
    let before = gateway.send(chat(&plain)).body;

    gateway.reload(&llm(&provider.url(), "request_usage = true"));
    assert!(!gateway.run(&["check"]).success().contains("request_usage"));
    let response = gateway.send(chat(&plain));
    assert_eq!(
        (&response.body, &gateway.log_of(&response)["charge"]),
        (&before, &json!("0.000091"))
    );
    let sent = provider.last();
    assert_eq!(sent.json()["stream_options"], json!({ "include_usage": true, "other": 1 }));
    assert_eq!(sent.header("accept-encoding"), Some("identity"));

    let asking =
        json!({ "model": "small", "stream": true, "stream_options": { "include_usage": true } });
    for untouched in [asking, json!({ "model": "small" })] {
        assert!(gateway.send(chat(&untouched)).text().contains("prompt_tokens"));
        assert_eq!(provider.last().text(), untouched.to_string());
    }
    let ambiguous = r#"{"model":"small","stream":false,"stream":true}"#;
    assert_eq!(gateway.send(post(CHAT, ambiguous).key(&key)).status(), 400);
}

#[test]
fn upstream_path_puts_azure_behind_plain_paths() {
    let provider = Origin::start();
    let settings = "errors = 'deeting'\nprice = 0.01
        upstream_path = '/openai/deployments/{model}/chat/completions?api-version=2024-10-21'
        [[apis.endpoints]]\npath = '/v1/embeddings'\nupstream_path = '/openai/deployments/{model}/embeddings'
        [[apis.endpoints]]\npath = '/dear'\nupstream_path = '/openai/deployments/dear/chat/completions'
        [[apis.endpoints]]\npath = '/me'\nmetered = false\nupstream_path = '/users/{user}?of={account}'
        [[apis.endpoints]]\npath = '/v1/files'\nmetered = false";
    let base = format!("{}/base", provider.url());
    let (gateway, key) = Gateway::selling(&real_prices(&base, settings, ""));
    let anns = gateway.key_with(json!({ "user": "ann/?#" }));
    let call = |path: &str, key: &str| {
        gateway.send(post(&format!("{LLM}{path}"), r#"{"model":"small"}"#).key(key))
    };
    for (path, target) in [
        (
            "/v1/chat/completions?api-version=1&x=y",
            "/openai/deployments/small/chat/completions?api-version=2024-10-21&x=y",
        ),
        ("/v1/embeddings", "/openai/deployments/small/embeddings"),
        ("/me", "/users/ann%2F%3F%23?of=acme"),
        ("/v1/files", "/v1/files"),
    ] {
        assert_eq!(call(path, &anns).status(), 200, "{path}");
        assert_eq!(provider.last().target(), format!("/base{target}"));
    }
    let balance = gateway.balance();
    for refusal in [call("/me", &key), gateway.send(get(CHAT).key(&key))] {
        assert_eq!(
            (refusal.status(), &refusal.json()["code"]),
            (400, &json!("TEMPLATE_RENDER_ERROR"))
        );
    }
    assert_eq!(call("/dear", &key).status(), 400);
    assert_eq!((gateway.balance(), provider.hits()), (balance, 4));
}

#[test]
fn a_whole_body_is_sent_without_hop_by_hop_headers_and_its_answer_can_come_early() {
    let provider =
        Origin::eager(|exchange| exchange.respond(413, "", "too large").and(exchange.close()));
    let (gateway, key) = Gateway::selling(&llm(&provider.url(), ""));
    let chat = |bytes| {
        post(CHAT, json!({ "model": "small", "input": "x".repeat(bytes) }).to_string()).key(&key)
    };
    let hops = chat(1)
        .header("Connection", "X-Hop, Content-Length")
        .header("X-Hop", 1)
        .header("TE", "trailers");
    assert_eq!(gateway.send(hops).verdict(), (413, ""));
    let sent = provider.last();
    assert_eq!(
        ["connection", "x-hop", "te", "content-length"].map(|it| sent.header(it)),
        [None, None, None, Some("29")]
    );
    wait_until("the connection to close", || provider.closed() == 1);
    assert_eq!(gateway.send(chat(12 << 20)).verdict(), (413, ""));
    assert_eq!(
        gateway.send(chat(1).header("Connection", "Host")).verdict(),
        (400, "request.malformed")
    );
}
