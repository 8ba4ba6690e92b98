//! The official client libraries, given nothing but a base URL and a key.

use crate::support::*;

#[test]
fn openai_and_anthropic_calls_are_billed_to_the_unit() {
    let provider = Origin::provider();
    let (gateway, key) = Gateway::selling(&llm(&provider.url(), ""));
    run(python("clients/llm_sdks.py")
        .arg(format!("http://{}/v1/call/llm", gateway.address))
        .arg(&key))
    .success();

    // 20 × 10 + 10 × 1 + 7 × 100; then 10 × 10 + 2 × 1 + 5 × 100; 8 × 10; and 9 × 10 + 4 × 1 + 3 × 20 + 6 × 100.
    let (chat, responses, embedding, messages) =
        ("-0.000091", "-0.0000602", "-0.000008", "-0.0000754");
    assert_eq!(gateway.balance(), "0.9995388");
    let mut charges = gateway.charges();
    charges.sort_by_key(|entry| entry["amount"].to_string());
    assert_eq!(
        charges.iter().map(|entry| &entry["amount"]).collect::<Vec<_>>(),
        [embedding, responses, responses, messages, messages, chat, chat]
    );
    assert!(charges.iter().all(|entry| entry["estimated"] == false && entry["model"] == "small"));
    assert_eq!(
        charges[3]["tokens"],
        json!({ "input": 9, "cached_input": 4, "cache_write": 3, "output": 6 })
    );
    gateway.verify();
}

#[test]
fn the_openai_sdk_raises_its_own_exceptions_and_retries_none_of_them() {
    let provider = Origin::provider();
    let (gateway, key) = Gateway::selling(&llm(&provider.url(), "errors = 'openai'"));
    let keys = [
        key,
        gateway.key_with(json!({ "scopes": { "models": ["small"] } })),
        gateway.customer("penniless", "0"),
    ];
    run(python("clients/openai_errors.py")
        .arg(format!("http://{}/v1/call/llm/v1", gateway.address))
        .args(keys))
    .success();
    wait_until("exactly five refusals", || {
        gateway.metric(r#"tollgate_requests_total{api="llm",status="4xx"}"#) == Some(5.0)
    });
}

fn oldest_first(gateway: &Gateway, field: &str) -> Vec<Value> {
    let mut charges = gateway.charges();
    // Each worker has its own journal, so ids need not follow the order of the calls.
    charges.sort_by_key(|entry| entry["at"].to_string());
    charges.iter().map(|entry| entry[field].clone()).collect()
}

#[test]
fn azure_and_google_calls_are_billed_to_the_unit_and_their_keys_stay_here() {
    let provider = Origin::provider();
    let (gateway, key) = Gateway::selling(&llm(&provider.url(), "request_usage = true"));
    let base_url = format!("http://{}/v1/call/llm", gateway.address);
    run(python("clients/cloud_sdks.py").arg(base_url).arg(&key)).success();

    // 20 × 10 + 10 × 1 + 7 × 100, and 10 × 10 + 42 × 100.
    assert_eq!(
        oldest_first(&gateway, "amount"),
        ["-0.000091", "-0.000091", "-0.00043", "-0.00043"]
    );
    let requests = provider.requests();
    assert_eq!(
        requests[0].target(),
        "/openai/deployments/small/chat/completions?api-version=2024-10-21"
    );
    assert!(requests.iter().flat_map(|it| &it.headers).all(|(_, value)| !value.contains(&key)));
}

#[test]
fn images_and_recordings_are_billed_as_media_and_not_by_their_bytes() {
    let provider = Origin::with(|exchange| {
        let (request, image) = (exchange.request, json!({ "b64_json": "AAAA" }));
        let usage = json!({ "prompt_tokens": 800, "completion_tokens": 20, "total_tokens": 820 });
        match request.target().rsplit('/').next().unwrap() {
            "completions" if request.json()["stream"] == true => {
                exchange.stream_events(&[chat_delta("A cat"), json!("[DONE]")])
            }
            "completions" => exchange.respond_json(&json!({ "choices": [], "usage": usage })),
            "transcriptions" if request.text().contains("response_format") => {
                exchange.respond(200, "Content-Type: text/plain\r\n", "Hello")
            }
            "transcriptions" => exchange.respond_json(
                &json!({ "text": "Hello", "usage": { "type": "duration", "seconds": 90 } }),
            ),
            "edits" => exchange.respond_json(&json!({ "created": 1, "data": [image, image] })),
            _ => exchange.respond_json(&json!({ "created": 1, "data": [image] })),
        }
    });
    let by_item = "[[apis.models]]\nname = 'listener'\nitem_prices.audio_second = 0.0001
        [[apis.models]]\nname = 'painter'\nitem_prices.image = 0.04";
    let (gateway, _) = Gateway::selling(&real_prices(&provider.url(), "", by_item));
    let key = gateway.key_with(json!({ "limits": { "tpm": 50_000 } }));
    let base_url = format!("http://{}/v1/call/llm/v1", gateway.address);
    run(python("clients/media_sdk.py").arg(base_url).arg(&key)).success();

    let input = oldest_first(&gateway, "tokens")[0]["input"].as_u64().unwrap();
    assert!((2000..2100).contains(&input), "{input}");
    // The plain text does not say how long the recording was, and its 320,000 bytes count as 20 s.
    assert_eq!(
        oldest_first(&gateway, "amount")[1..],
        ["-0.0027", "-0.009", "-0.002", "-0.08", "-0.04"]
    );
    assert_eq!(oldest_first(&gateway, "estimated"), [true, false, false, true, false, false]);
    assert_eq!(oldest_first(&gateway, "items")[4], json!({ "image": 2 }));
}
