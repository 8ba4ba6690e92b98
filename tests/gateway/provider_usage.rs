//! Charging answers as providers really give them. `real_prices` in the support module has the prices.

use std::time::Duration;

use crate::support::*;

/// Answers with the request's `answer`: a string as JSON Lines, a list as events, and else as JSON.
fn scripted() -> Origin {
    Origin::with(|exchange| match exchange.request.json()["answer"].take() {
        Value::String(lines) => {
            exchange.respond(200, "Content-Type: application/x-ndjson\r\n", lines)
        }
        Value::Array(events) => exchange.stream_events(&events),
        whole => exchange.respond_json(&whole),
    })
}

/// What a call that gets `answer` is charged.
fn charge_for(gateway: &Gateway, key: &str, answer: &Value) -> Value {
    let response = gateway
        .send(post(CHAT, json!({ "model": "small", "answer": answer }).to_string()).key(key));
    assert_eq!(response.status(), 200, "{answer}");
    gateway.log_of(&response)["charge"].take()
}

fn assert_charges(model: &str, cases: &[(Value, &str)]) -> Gateway {
    let provider = scripted();
    let gateway = Gateway::start(&real_prices(&provider.url(), "", model));
    let key = gateway.customer("acme", "100");
    for (answer, charge) in cases {
        assert_eq!(charge_for(&gateway, &key, answer), *charge, "{answer}");
    }
    gateway.verify();
    gateway
}

fn anthropic_stream(first: Value, last: Value) -> Value {
    json!([{ "type": "message_start", "message": { "usage": first } }, { "type": "message_delta", "usage": last }])
}

#[test]
fn each_providers_report_is_charged_to_the_unit() {
    let iterations = json!([{ "type": "compaction", "input_tokens": 150_000, "output_tokens": 3000 },
        { "type": "message", "input_tokens": 2000, "output_tokens": 100 }]);
    let writes = json!({ "cached_tokens": 0, "cache_write_tokens": 1000 });
    assert_charges(
        "",
        &[
            (
                json!({ "usage": { "input_tokens": 2000, "output_tokens": 100, "iterations": iterations } }),
                "0.5025",
            ),
            (
                anthropic_stream(
                    json!({ "input_tokens": 100_000, "output_tokens": 1 }),
                    json!({ "input_tokens": 20, "cache_read_input_tokens": 99_980, "output_tokens": 100 }),
                ),
                "0.031554",
            ),
            (
                json!({ "usage": { "prompt_tokens": 1000, "completion_tokens": 0, "prompt_tokens_details": writes } }),
                "0.00375",
            ),
            (
                json!({ "usage": { "input_tokens": 1000, "output_tokens": 0, "input_tokens_details": writes } }),
                "0.00375",
            ),
            (
                json!(
                    "{\"response\":\"Hi\"}\n{\"done\":true,\"prompt_eval_count\":10,\"eval_count\":300}\n"
                ),
                "0.00453",
            ),
            (
                json!({ "usage": { "billed_units": { "input_tokens": 10, "output_tokens": 2 }, "tokens": { "input_tokens": 99 } } }),
                "0.00006",
            ),
            (
                json!({ "choices": [{ "text": "Hello" }], "usage": { "prompt_tokens": 0, "completion_tokens": 0 } }),
                "0.00",
            ),
        ],
    );
}

#[test]
fn an_answer_that_is_or_ends_in_an_error_is_free() {
    let usage = json!({ "input_tokens": 500, "output_tokens": 1 });
    let gateway = assert_charges(
        "",
        &[
            (json!({ "error": { "message": "overloaded" } }), "0.00"),
            (json!([chat_delta("Hello"), { "error": { "code": 502 } }, "[DONE]"]), "0.00"),
            (
                json!([{ "type": "message_start", "message": { "usage": usage } }, { "type": "error" }]),
                "0.00",
            ),
            (json!([{ "type": "response.failed", "response": { "usage": usage } }]), "0.00"),
        ],
    );
    assert_eq!(gateway.logged("reason", "upstream.response.failed").len(), 4);
    assert_eq!(gateway.balance(), "100.00");
}

#[test]
fn special_prices_apply_where_they_are_set_and_change_nothing_otherwise() {
    let prices = "cache_write_1h_price = 6\naudio_input_price = 40\naudio_output_price = 80
        item_prices = { web_search = 0.01, search_unit = 0.002 }
        tiers = [
            { service_tier = 'flex', input_price = 1.5, output_price = 7.5 },
            { above_input_tokens = 200000, input_price = 6, output_price = 22.5 },
            { service_tier = 'flex', above_input_tokens = 200000, input_price = 4 },
        ]";
    let chat = |tier: &str, input: u64| json!({ "service_tier": tier, "usage": { "prompt_tokens": input, "completion_tokens": 1000 } });
    let audio = json!({ "audio_tokens": 100 });
    let cases = [
        (
            json!({ "usage": { "input_tokens": 0, "output_tokens": 0, "cache_creation_input_tokens": 3000,
                "cache_creation": { "ephemeral_1h_input_tokens": 2000 } } }),
            ["0.01575", "0.01125"],
        ),
        (
            json!({ "usage": { "prompt_tokens": 200, "completion_tokens": 100, "prompt_tokens_details": audio, "completion_tokens_details": audio } }),
            ["0.0123", "0.0021"],
        ),
        (chat("flex", 1000), ["0.009", "0.018"]),
        (chat("default", 200_000), ["0.615", "0.615"]),
        (chat("default", 300_000), ["1.8225", "0.915"]),
        (chat("flex", 300_000), ["1.215", "0.915"]),
        (
            json!({ "usage": { "input_tokens": 1000, "output_tokens": 0, "server_tool_use": { "web_search_requests": 3 } } }),
            ["0.033", "0.003"],
        ),
        // Without its own price, a rerank costs an estimate of its request.
        (json!({ "meta": { "billed_units": { "search_units": 2 } } }), ["0.004", "0.000054"]),
    ];
    let gateway =
        assert_charges(prices, &cases.clone().map(|(answer, [special, _])| (answer, special)));
    assert!(gateway.charges().iter().any(|entry| entry["items"] == json!({ "web_search": 3 })));
    assert_charges("", &cases.map(|(answer, [_, plain])| (answer, plain)));
}

#[test]
fn counting_tokens_uses_none_unless_the_answer_reports_some() {
    let provider = scripted();
    let (gateway, key) = Gateway::selling(&real_prices(&provider.url(), "", ""));
    let path = CHAT.replace("chat/completions", "messages/count_tokens");
    let charge = |answer: Value| {
        let body = json!({ "model": "small", "answer": answer }).to_string();
        gateway.log_of(&gateway.send(post(&path, body).key(&key)))["charge"].take()
    };
    assert_eq!(charge(json!({ "input_tokens": 5000 })), "0.00");
    assert_eq!(charge(json!({ "usage": { "input_tokens": 5000, "output_tokens": 0 } })), "0.015");
}

#[test]
fn an_answer_in_an_unknown_format_is_estimated_logged_and_counted() {
    let provider = scripted();
    let config = format!("access_log = 'off'\n{}", real_prices(&provider.url(), "", ""));
    let (gateway, key) = Gateway::selling(&config);
    let usual = json!({ "model": "small", "answer": [chat_delta("No usage was asked for")] });
    gateway.send(post(CHAT, usual.to_string()).key(&key));

    charge_for(&gateway, &key, &json!({ "generated": "x".repeat(4000), "spent": 1000 }));
    let warnings = gateway.logged("level", "warn");
    assert!(warnings.len() == 1 && warnings[0]["warning"].as_str().unwrap().contains("no usage"));
    assert!(warnings[0]["tokens"]["output"].as_u64() > Some(1000));
    assert_eq!(gateway.metric(r#"tollgate_usage_unreadable_total{api="llm"}"#), Some(1.0));
}

/// Says "Hello", finishes if the path says so, and reports only once it is released.
fn reporting_late() -> Origin {
    Origin::with(|exchange| {
        let mut last = chat_delta("Hello");
        let is_finished = !exchange.request.target().ends_with("unfinished");
        last["choices"][0]["finish_reason"] = json!(is_finished.then_some("stop"));
        exchange.write([CHUNKED_HEAD.as_bytes(), &chunk(event(&last))].concat())?;
        if !is_finished || exchange.request.target().ends_with("never") {
            return exchange.read_until_silent(PATIENCE);
        }
        exchange.hold();
        let usage =
            json!({ "choices": [], "usage": { "prompt_tokens": 9, "completion_tokens": 4001 } });
        exchange.write([chunk(event(&usage)), chunk("")].concat())
    })
}

#[test]
fn a_caller_who_leaves_at_the_finish_pays_for_the_report_that_follows() {
    let (body, provider) = (r#"{"model":"small"}"#, reporting_late());
    let (gateway, key) = Gateway::selling(&real_prices(&provider.url(), "", ""));
    let leave = |path: &str| {
        let mut client = gateway.connect();
        let head = client.begin(&post(&format!("{CHAT}{path}"), body).key(&key)).unwrap();
        client.next_chunk().unwrap();
        head
    };
    let (late, never) = (leave(""), leave("/never"));
    // This one is cut soonest, so by its end the gateway has seen the other two leave as well.
    assert_eq!(gateway.log_of(&leave("/unfinished"))["charge"], "0.000045");
    wait_until("the provider to be stopped", || provider.closed() == 1);
    provider.release();
    assert_eq!(gateway.log_of(&late)["charge"], "0.060042");
    assert_eq!(gateway.log_of(&never)["charge"], "0.000045");
}

#[test]
fn an_http_2_caller_who_resets_at_the_finish_pays_for_the_report_that_follows() {
    let (body, provider) = (r#"{"model":"small"}"#, reporting_late());
    let (gateway, key) = Gateway::selling_over_tls(&real_prices(&provider.url(), "", ""));
    let mut call = Http2Call::post(&gateway, (CHAT, &key), body, true, 1 << 16);
    call.upload.send_reset(h2::Reason::CANCEL);
    call.read();
    drop(call);
    wait_until("the caller to be gone", || gateway.metric("tollgate_connections") == Some(0.0));
    provider.release();
    assert_eq!(gateway.await_log("request_id", CHAT)["charge"], "0.060042");
}

#[test]
fn a_stream_that_has_a_length_arrives_event_by_event() {
    let provider = Origin::with(|exchange| {
        exchange.write("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nContent-Length: 18\r\n\r\ndata: 1\n\n")?;
        exchange.hold();
        exchange.write("data: 2\n\n")
    });
    let (gateway, key) = Gateway::selling(&(api(&provider.url(), "") + &llm(&provider.url(), "")));
    let _streams = [SHOP, CHAT].map(|path| {
        let (mut client, mut first) = (gateway.connect(), [0; 9]);
        client.0.get_ref().set_read_timeout(Some(PATIENCE - Duration::from_secs(5))).unwrap();
        client.begin(&post(path, r#"{"model":"small"}"#).key(&key)).unwrap();
        std::io::Read::read_exact(&mut client.0, &mut first).unwrap();
        assert_eq!(&first, b"data: 1\n\n");
        client
    });
}

#[test]
fn all_the_text_of_a_stream_without_usage_is_charged() {
    let stream = Value::from(vec![chat_delta(&"four".repeat(1000)); 20]);
    let provider = Origin::with(move |exchange| {
        let events: String = stream.as_array().unwrap().iter().map(event).collect();
        exchange.respond(200, "Content-Type: text/event-stream\r\n", events)
    });
    let (gateway, key) = Gateway::selling(&real_prices(&provider.url(), "", ""));
    let response = gateway.send(post(CHAT, r#"{"model":"small"}"#).key(&key));
    assert_eq!(gateway.log_of(&response)["tokens"]["output"], 20_000);
}

#[test]
fn a_report_that_follows_any_hang_up_is_charged() {
    let provider = Origin::with(|exchange| {
        let is_streamed = exchange.request.json()["stream"] == true;
        let usage = json!({ "usage": { "prompt_tokens": 0, "completion_tokens": 30_000 } });
        if !is_streamed {
            exchange.hold();
            return exchange.respond_json(&usage);
        }
        exchange.write([CHUNKED_HEAD.as_bytes(), &chunk(event(&chat_delta("Hello")))].concat())?;
        exchange.hold();
        exchange.write([chunk(event(&chat_delta("!"))), chunk(event(&usage)), chunk("")].concat())
    });
    let (gateway, key) =
        Gateway::selling(&real_prices(&provider.url(), "after_hang_up = 'end'", ""));
    let mut streaming = gateway.connect();
    streaming.begin(&post(CHAT, r#"{"model":"small","stream":true}"#).key(&key)).unwrap();
    streaming.next_chunk().unwrap();
    let mut waiting = gateway.connect();
    waiting.write(post(CHAT, r#"{"model":"small"}"#).key(&key).bytes()).unwrap();
    provider.await_hits(2);
    drop((streaming, waiting));
    provider.release();
    wait_until("both to be charged", || gateway.balance() == "0.10");
}

#[test]
fn bedrocks_frames_and_headers_are_read() {
    fn frame(event: Value) -> Vec<u8> {
        let inner = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, event.to_string());
        let (headers, payload) =
            (b"\x0b:event-type\x07\x00\x05chunk", json!({ "bytes": inner }).to_string());
        let lengths = [16 + headers.len() + payload.len(), headers.len(), 0];
        let prelude = lengths.map(|it| (it as u32).to_be_bytes()).concat();
        [&prelude, &headers[..], payload.as_bytes(), &[0; 4]].concat()
    }
    let provider = Origin::with(|exchange| {
        if exchange.request.target().ends_with("/invoke") {
            let counts = "X-Amzn-Bedrock-Input-Token-Count: 100\r\nX-Amzn-Bedrock-Output-Token-Count: 10\r\n";
            return exchange.respond(200, counts, r#"{"outputs":[{"text":"Hello"}]}"#);
        }
        let metrics = json!({ "inputTokenCount": 100, "outputTokenCount": 10 });
        let events = [
            json!({ "outputText": "Hello" }),
            json!({ "amazon-bedrock-invocationMetrics": metrics }),
        ];
        exchange.respond(200, "", events.map(frame).concat())
    });
    let (gateway, key) = Gateway::selling(&real_prices(&provider.url(), "", ""));
    for action in ["invoke", "invoke-with-response-stream"] {
        let request = post(&format!("/v1/call/llm/model/small/{action}"), "{}").key(&key);
        assert_eq!(gateway.price_of(request), "0.00045", "{action}");
    }
}
