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
