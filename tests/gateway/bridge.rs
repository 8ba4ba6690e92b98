//! The Responses API, served from a provider that speaks only Chat Completions.

use std::io;
use std::time::Duration;

use crate::support::*;

const RESPONSES: &str = "/v1/call/llm/v1/responses";
const GREETING: &str = "Hello, world";
const NOT_FOUND: (u16, &str) = (404, "session.chain.not_found");

pub fn bridged(provider: &Origin, more: &str) -> String {
    llm(&provider.url(), &format!("bridge = 'responses'\n{more}"))
}

fn selling(more: &str) -> (Origin, Gateway, String) {
    let provider = Origin::with(scripted);
    let (gateway, key) = Gateway::selling(&bridged(&provider, more));
    (provider, gateway, key)
}

pub fn create(key: &str, mut fields: Value) -> Request {
    let object = fields.as_object_mut().unwrap();
    object.entry("model").or_insert(json!("small"));
    object.entry("input").or_insert(json!("Greet me"));
    post(RESPONSES, fields.to_string()).bearer(key)
}

pub fn follow(key: &str, previous: &Value) -> Request {
    create(key, json!({ "previous_response_id": previous["id"] }))
}

fn stored(method: &str, key: &str, response: &Value) -> Request {
    request(method, &format!("{RESPONSES}/{}", response["id"].as_str().unwrap())).bearer(key)
}

fn said(role: &str, content: &str) -> Value {
    json!({ "role": role, "content": content })
}

fn weather(id: &str, arguments: &str) -> Value {
    json!({ "id": id, "type": "function", "function": { "name": "weather", "arguments": arguments } })
}

fn tool_calls() -> Value {
    json!({ "role": "assistant", "content": GREETING, "reasoning_content": "Two cities",
        "tool_calls": [weather("call_a", r#"{"city":"Oslo"}"#), weather("call_b", r#"{"city":"Köln"}"#)] })
}

pub fn delta(delta: Value, finish: Option<&str>) -> Value {
    let mut piece = chat_delta("");
    piece["choices"] = json!([{ "index": 0, "delta": delta, "finish_reason": finish }]);
    piece
}

/// Behaves as the last message says, and otherwise greets.
fn scripted(exchange: &mut Exchange<'_>) -> io::Result<()> {
    let request = exchange.request.json();
    let last = request["messages"].as_array().unwrap().last().unwrap();
    let cue = last["content"].as_str().unwrap_or_default();
    let usage = json!({ "prompt_tokens": 30, "completion_tokens": 7, "total_tokens": 37, "prompt_tokens_details": { "cached_tokens": 10 } });
    let finish = match cue {
        "html" => return exchange.respond(200, "Content-Type: text/html\r\n", "<p>Hello"),
        "busy" => return exchange.respond(429, "", "from upstream"),
        "no choices" => return exchange.respond_json(&json!({ "choices": [], "usage": usage })),
        "cut" => {
            exchange.write(CHUNKED_HEAD)?;
            return exchange.write(chunk(event(&chat_delta("Hel")))).and(exchange.close());
        }
        "unfinished" => None,
        "length" | "content_filter" => Some(cue),
        "tools" => Some("tool_calls"),
        _ => Some("stop"),
    };
    if request["stream"] != true {
        let message = if cue == "tools" { tool_calls() } else { said("assistant", GREETING) };
        return exchange.respond_json(&json!({ "id": "c", "object": "chat.completion", "created": 1, "model": "small",
            "usage": usage, "choices": [{ "index": 0, "finish_reason": finish, "message": message }] }));
    }

    let mut events = vec![chat_delta("Hello, "), chat_delta("world")];
    match cue {
        "bad json" => events.push(json!("{oops")),
        "error" => events.push(json!({ "error": { "message": "overloaded" } })),
        "tools" => {
            let thought = |text: &str| delta(json!({ "reasoning_content": text }), None);
            events.insert(0, thought("Two "));
            events.insert(1, thought("cities"));
            let rest = |text: &str| json!({ "function": { "arguments": text } });
            for (index, mut call) in [
                (0, weather("call_a", r#"{"city":"#)),
                (1, weather("call_b", r#"{"city":"#)),
                (0, rest(r#""Oslo"}"#)),
                (1, rest(r#""Köln"}"#)),
            ] {
                call["index"] = json!(index);
                events.push(delta(json!({ "tool_calls": [call] }), None));
            }
        }
        _ => {}
    }
    if finish.is_some() {
        events.push(delta(json!({}), finish));
        if request["stream_options"]["include_usage"] == true {
            events.push(json!({ "choices": [], "usage": usage }));
        }
        events.push(json!("[DONE]"));
    }
    exchange.stream_events(&events)
}

/// The last event of a stream, every event of which is named and numbered.
#[track_caller]
pub fn last_event(response: &Message) -> Value {
    assert_eq!(response.verdict(), (200, ""));
    assert!(response.header("content-type").unwrap().starts_with("text/event-stream"));
    let (text, mut last) = (response.text(), Value::Null);
    for (number, block) in text.strip_suffix("\n\n").unwrap().split("\n\n").enumerate() {
        let (name, data) = block.strip_prefix("event: ").unwrap().split_once("\ndata: ").unwrap();
        last = serde_json::from_str(data).unwrap();
        assert_eq!((&last["type"], &last["sequence_number"]), (&json!(name), &json!(number)));
    }
    last
}

/// Runs a scene of the SDK's script, and returns the responses that it paid for.
#[track_caller]
fn sdk(gateway: &Gateway, key: &str, scene: &[&str]) -> Vec<Value> {
    let output = run(python("clients/responses_bridge.py")
        .arg(format!("http://{}/v1/call/llm/v1", gateway.address))
        .arg(key)
        .args(scene))
    .success();
    serde_json::from_str(output.lines().next().unwrap()).unwrap()
}

/// These responses were charged at the usage they report, and nothing else was.
#[track_caller]
fn assert_charged(gateway: &Gateway, responses: &[Value]) {
    gateway.balance();
    let charges = gateway.charges();
    assert_eq!(charges.len(), responses.len(), "{charges:?}");
    for (entry, response) in charges.iter().rev().zip(responses) {
        let (tokens, usage) = (&entry["tokens"], &response["usage"]);
        let cached = tokens["cached_input"].as_u64().unwrap();
        assert_eq!(usage["input_tokens"], tokens["input"].as_u64().unwrap() + cached);
        assert_eq!(usage["input_tokens_details"]["cached_tokens"], cached);
        assert_eq!(usage["output_tokens"], tokens["output"]);
        // 20 × 10 + 10 × 1 + 7 × 100.
        assert_eq!(json!([entry["amount"], entry["estimated"]]), json!(["-0.000091", false]));
    }
    gateway.verify();
}

#[test]
fn the_openai_sdk_creates_retrieves_and_deletes_a_response() {
    let (provider, gateway, key) = selling("");
    assert_charged(&gateway, &sdk(&gateway, &key, &["create"]));
    assert_eq!((provider.hits(), provider.last().target()), (1, "/v1/chat/completions"));
    let sent = provider.last().json();
    assert_eq!(sent["messages"], json!([said("user", "Greet me")]));
    assert_eq!(sent["max_tokens"], 1000);
}

#[test]
fn the_sdk_follows_a_stream_of_parallel_calls_and_one_that_breaks() {
    let (provider, gateway, key) = selling("");
    assert_charged(&gateway, &sdk(&gateway, &key, &["stream"]));
    assert_eq!(provider.hits(), 2);
}

#[test]
fn the_sdk_answers_tool_calls_by_chaining_or_by_resending() {
    let (provider, gateway, key) = selling("");
    assert_charged(&gateway, &sdk(&gateway, &key, &["tools"]));
    let output =
        |id: &str, sky: &str| json!({ "role": "tool", "tool_call_id": id, "content": sky });
    for sent in &provider.requests()[1..] {
        assert_eq!(
            sent.json()["messages"],
            json!([
                said("user", "tools"),
                tool_calls(),
                output("call_a", "snow"),
                output("call_b", "rain")
            ])
        );
    }
}

fn a_chain_outlives_a_restart(store: &str) {
    let provider = Origin::with(scripted);
    let gateway = Site::on_sqlite(&format!("{store}\n{}", bridged(&provider, ""))).serve();
    let key = gateway.customer("acme", "1.00");
    let mut turns = sdk(&gateway, &key, &["begin"]);
    let gateway = gateway.stop().serve();
    let third = sdk(&gateway, &key, &["resume", turns[1]["id"].as_str().unwrap()]);
    turns.extend(third);
    assert_eq!(
        provider.last().json()["messages"],
        json!([
            said("system", "Be kind"),
            said("user", "one"),
            said("assistant", GREETING),
            said("user", "two"),
            said("assistant", GREETING),
            said("user", "three"),
        ])
    );
    assert_charged(&gateway, &turns);
}

#[test]
fn a_chain_outlives_a_restart_on_sqlite() {
    a_chain_outlives_a_restart("");
}

#[test]
fn a_chain_outlives_a_restart_on_postgres() {
    let postgres = Postgres::new();
    a_chain_outlives_a_restart(&format!("store.postgres = '{}'", postgres.url()));
}

#[test]
fn a_responses_request_is_translated_to_chat_completions() {
    let (provider, gateway, key) = selling("");
    let (image, schema) = ("data:image/png;base64,AAAA", json!({ "type": "object" }));
    let input = json!([
        { "role": "developer", "content": [{ "type": "input_text", "text": "No jokes" }] },
        { "role": "user", "content": [
            { "type": "input_text", "text": "Where?" },
            { "type": "input_image", "image_url": image, "detail": "low" }] },
        { "type": "reasoning", "id": "rs", "summary": [], "content": [{ "type": "reasoning_text", "text": "Fjords" }] },
        { "type": "message", "role": "assistant", "content": [{ "type": "output_text", "text": "Oslo" }] },
        { "type": "function_call", "call_id": "call_a", "name": "weather", "arguments": "{}" },
        { "type": "function_call_output", "call_id": "call_a", "output": "snow" },
    ]);
    let fields = json!({
        "input": input, "instructions": "Be brief", "stream": true, "max_output_tokens": 50,
        "temperature": 0.5, "top_p": 0.25, "parallel_tool_calls": false, "reasoning": { "effort": "low" },
        "tools": [{ "type": "function", "name": "weather", "description": "The sky", "parameters": schema, "strict": true }],
        "tool_choice": { "type": "function", "name": "weather" },
        "text": { "format": { "type": "json_schema", "name": "sky", "schema": schema, "strict": true } },
    });
    assert_eq!(last_event(&gateway.send(create(&key, fields)))["type"], "response.completed");

    let messages = json!([
        said("system", "Be brief"),
        said("system", "No jokes"),
        { "role": "user", "content": [
            { "type": "text", "text": "Where?" },
            { "type": "image_url", "image_url": { "url": image, "detail": "low" } }] },
        { "role": "assistant", "content": "Oslo", "reasoning_content": "Fjords", "tool_calls": [weather("call_a", "{}")] },
        { "role": "tool", "tool_call_id": "call_a", "content": "snow" },
    ]);
    let expected = json!({
        "model": "small", "messages": messages, "stream": true, "stream_options": { "include_usage": true },
        "max_tokens": 50, "temperature": 0.5, "top_p": 0.25, "parallel_tool_calls": false, "reasoning_effort": "low",
        "tools": [{ "type": "function", "function": { "name": "weather", "description": "The sky", "parameters": schema, "strict": true } }],
        "tool_choice": { "type": "function", "function": { "name": "weather" } },
        "response_format": { "type": "json_schema", "json_schema": { "name": "sky", "schema": schema, "strict": true } },
    });
    assert_eq!(provider.last().json(), expected);
}

#[test]
fn a_strict_bridge_refuses_what_it_cannot_translate_before_it_goes_upstream() {
    let (provider, gateway, key) = selling("errors = 'godex'\nbridge_strict = true");
    let with = |name: &str, value: Value| create(&key, json!({ name: value }));
    let file = json!([{ "role": "user", "content": [{ "type": "input_file", "file_id": "f" }] }]);
    for (request, code) in [
        (with("conversation", json!("c")), "bridge.request.unsupported_parameter"),
        (with("background", json!(true)), "bridge.request.unsupported_parameter"),
        (with("truncation", json!("auto")), "bridge.request.unsupported_parameter"),
        (with("unheard_of", json!(1)), "bridge.request.unsupported_parameter"),
        (with("tools", json!([{ "type": "web_search" }])), "bridge.request.tool_skipped"),
        (with("tools", json!([{ "type": "function" }])), "bridge.request.unsupported_tool"),
        (
            with("input", json!([{ "type": "item_reference", "id": "m" }])),
            "bridge.request.unsupported_input_item",
        ),
        (with("input", file), "bridge.request.unsupported_input_content"),
        (post(RESPONSES, "{").bearer(&key), "server.request.invalid_json"),
        (post(RESPONSES, r#"{"input":"Greet me"}"#).bearer(&key), "server.request.missing_model"),
        (with("temperature", json!("hot")), "server.request.invalid_parameter"),
        (with("model", json!("huge")), "server.provider.not_registered"),
        (with("model", json!("nobody/small")), "server.provider.not_registered"),
    ] {
        let refusal = gateway.send(request);
        assert_eq!((refusal.status(), &refusal.json()["error"]["code"]), (400, &json!(code)));
        if code.starts_with("bridge.") {
            assert_eq!(refusal.verdict().1, code);
        }
    }
    let padding = "x".repeat(2 << 20);
    let item = json!({ "role": "user", "content": "Hi", "id": padding });
    for padded in [with("input", json!([item])), with("metadata", json!({ "note": padding }))] {
        assert!(gateway.send(padded).text().contains("kept but not sent"));
    }
    assert_eq!((provider.hits(), gateway.balance().as_str()), (0, "1.00"));
}

#[test]
fn a_model_is_found_by_name_alias_or_provider() {
    let (own, other) = (Origin::with(scripted), Origin::with(scripted));
    let (gateway, key) = Gateway::selling(&format!(
        "{}[[apis.providers]]\nname = 'other'\nupstream = '{}'\nheaders.X-Other = 'theirs'
         [[apis.models]]\nname = 'small'\nprovider = 'other'\naliases = ['tiny']\ninput_price = 1\noutput_price = 1
         [[apis.models]]\nname = 'rare'\nprovider = 'other'\ninput_price = 1\noutput_price = 1\n",
        bridged(&own, "headers.X-Own = 'ours'"),
        other.url()
    ));
    let (ours, theirs) = ([Some("ours"), None], [None, Some("theirs")]);
    for (model, provider, name, headers) in [
        ("small", &own, "small", ours),
        ("llm/small", &own, "small", ours),
        ("other/small", &other, "small", theirs),
        ("tiny", &other, "small", theirs),
        ("rare", &other, "rare", theirs),
    ] {
        let before = provider.hits();
        let response =
            gateway.send(create(&key, json!({ "model": model, "max_output_tokens": 50 })));
        assert_eq!((response.status(), provider.hits()), (200, before + 1), "{model}");
        let sent = provider.last();
        assert_eq!(sent.json()["model"], name);
        assert_eq!([sent.header("x-own"), sent.header("x-other")], headers, "{model}");
    }

    let chat = json!({ "model": "rare", "max_tokens": 50, "messages": [said("user", "Greet me")] });
    let answer = gateway.send(post(CHAT, chat.to_string()).bearer(&key));
    assert_eq!(answer.json()["object"], "chat.completion");
    assert_eq!((own.hits(), other.last().text()), (2, chat.to_string()));
}

#[track_caller]
fn assert_unknown(gateway: &Gateway, key: &str, response: &Value) {
    for request in
        [stored("GET", key, response), follow(key, response), stored("DELETE", key, response)]
    {
        assert_eq!(gateway.send(request).verdict(), NOT_FOUND);
    }
}

#[test]
fn a_response_is_kept_for_its_account_alone_unless_declined_or_deleted() {
    let (provider, gateway, key) = selling("");
    let kept = gateway.send(create(&key, json!({}))).json();
    assert_unknown(&gateway, &gateway.customer("rival", "1.00"), &kept);
    assert_eq!(gateway.send(stored("GET", &gateway.key_with(json!({})), &kept)).json(), kept);
    assert_eq!(gateway.send(stored("DELETE", &key, &kept)).status(), 200);
    assert_unknown(&gateway, &key, &kept);

    let declined = gateway.send(create(&key, json!({ "store": false }))).json();
    assert_unknown(&gateway, &key, &declined);
    assert_eq!(provider.hits(), 2);
    assert_charged(&gateway, &[kept, declined]);
}

#[test]
fn a_stored_response_expires_after_its_retention() {
    let (_provider, gateway, key) = selling("history.retention = '2h'");
    let response = gateway.send(create(&key, json!({}))).json();
    gateway.advance_clock(Duration::from_secs(7000));
    assert_eq!(gateway.send(stored("GET", &key, &response)).status(), 200);
    gateway.advance_clock(Duration::from_secs(201));
    assert_unknown(&gateway, &key, &response);
}

#[test]
fn a_chain_of_responses_is_refused_past_its_depth_limit() {
    let (provider, gateway, key) = selling("history.depth = 2");
    let first = gateway.send(create(&key, json!({}))).json();
    let second = gateway.send(follow(&key, &first)).json();
    let third = gateway.send(follow(&key, &second)).json();
    assert_eq!(gateway.send(follow(&key, &third)).verdict(), (400, "session.chain.depth_exceeded"));
    assert_eq!(provider.hits(), 3);
    assert_charged(&gateway, &[first, second, third]);
}

#[test]
fn an_answer_that_is_cut_short_is_incomplete_and_charged() {
    let (_provider, gateway, key) = selling("");
    let mut responses = Vec::new();
    for (cue, reason) in [("length", "max_output_tokens"), ("content_filter", "content_filter")] {
        let whole = gateway.send(create(&key, json!({ "input": cue }))).json();
        let last = last_event(&gateway.send(create(&key, json!({ "input": cue, "stream": true }))));
        assert_eq!(last["type"], "response.incomplete");
        for response in [whole, last["response"].clone()] {
            assert_eq!(response["status"], "incomplete");
            assert_eq!(response["incomplete_details"]["reason"], reason);
            responses.push(response);
        }
    }
    assert_charged(&gateway, &responses);
}

#[test]
fn a_provider_that_fails_costs_nothing() {
    let (provider, gateway, key) = selling("");
    for cue in ["cut", "unfinished", "bad json", "error"] {
        let last = last_event(&gateway.send(create(&key, json!({ "input": cue, "stream": true }))));
        assert_eq!(last["type"], "response.failed", "{cue}");
        assert_eq!(last["response"]["error"]["code"], "server_error", "{cue}");
        assert_unknown(&gateway, &key, &last["response"]);
    }
    let whole = |cue: &str| gateway.send(create(&key, json!({ "input": cue })));
    let empty = whole("no choices");
    assert_eq!((empty.status(), &empty.json()["status"]), (200, &json!("failed")));
    let busy = whole("busy");
    assert_eq!((busy.verdict(), busy.text().as_str()), ((429, ""), "from upstream"));
    assert_eq!(whole("html").verdict(), (502, "bridge.response.invalid_output_format"));
    gateway.reload(&bridged(&provider, "errors = 'godex'"));
    assert_eq!(whole("html").verdict(), (400, "bridge.response.invalid_output_format"));
    assert_eq!(gateway.balance(), "1.00");
}

#[test]
fn an_item_reference_finds_the_accounts_own_stored_item() {
    let (provider, gateway, key) = selling("");
    let first = gateway.send(create(&key, json!({}))).json();
    let reference = json!({ "type": "item_reference", "id": first["output"][0]["id"] });
    let turn = |key: &str| {
        gateway.send(create(
            key,
            json!({ "input": [said("user", "Hi"), reference, said("user", "More")] }),
        ))
    };
    let second = turn(&key).json();
    assert_eq!(provider.last().json()["messages"][1], said("assistant", GREETING));
    assert_eq!(turn(&gateway.customer("other", "1")).verdict(), NOT_FOUND);

    assert_eq!(gateway.send(stored("DELETE", &key, &first)).status(), 200);
    assert_eq!(turn(&key).verdict(), NOT_FOUND);
    assert_eq!(gateway.send(follow(&key, &second)).status(), 200);
    assert_eq!(provider.last().json()["messages"][1], said("assistant", GREETING));
}
