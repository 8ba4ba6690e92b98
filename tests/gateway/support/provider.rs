//! An LLM provider that speaks OpenAI's, Anthropic's and Google's formats, and always says "Hello, world".

use std::io;

use super::{CHUNKED_HEAD, Exchange, Origin, Request, Value, chunk, json, post};

/// The `llm` API. A token costs 10 units as input, 1 from the cache, 20 to cache and 100 as output.
pub fn llm(upstream: &str, more: &str) -> String {
    format!(
        "[[apis]]\nslug = 'llm'\nupstream = '{upstream}'\n{more}
         [[apis.models]]\nname = 'small'\ninput_price = 1\ncached_input_price = 0.1\ncache_write_price = 2
         output_price = 10\nmax_output_tokens = 1000\nmax_input_tokens = 50000
         [[apis.models]]\nname = 'large'\ninput_price = 5\noutput_price = 50\n"
    )
}

/// The `llm` API at a real provider's prices. `model` adds to `small`, and `dear` costs ten times as much.
pub fn real_prices(upstream: &str, api: &str, model: &str) -> String {
    format!(
        "[[apis]]\nslug = 'llm'\nupstream = '{upstream}'\n{api}
         [[apis.models]]\nname = 'dear'\naliases = ['prod']\ninput_price = 30\noutput_price = 150
         [[apis.models]]\nname = 'small'\ninput_price = 3\noutput_price = 15
         cached_input_price = 0.30\ncache_write_price = 3.75\n{model}"
    )
}

/// A call that reserves almost nothing, and that [`Origin::obliging`] reports at `cents`.
pub fn overrun(key: &str, cents: u64) -> Request {
    let report = json!({ "prompt_tokens": 0, "completion_tokens": cents * 1000 });
    post(CHAT, json!({ "model": "small", "max_tokens": 1, "report": report }).to_string()).key(key)
}

pub const CHAT: &str = "/v1/call/llm/v1/chat/completions";
const WORDS: [&str; 2] = ["Hello, ", "world"];

impl Origin {
    /// Reports the usage that the request carries in `report`, and holds a request that has none.
    pub fn obliging() -> Self {
        Self::with(|exchange| {
            let report = exchange.request.json()["report"].take();
            if report.is_null() {
                exchange.hold();
            }
            exchange.respond_json(&json!({ "usage": report }))
        })
    }

    pub fn provider() -> Self {
        Self::with(|exchange| {
            let request = exchange.request.json();
            let target = exchange.request.target();
            let (whole, events) = match target {
                _ if target.contains("enerateContent") => gemini(),
                _ if target.contains("/chat/completions") => {
                    chat(request["stream_options"]["include_usage"] == true)
                }
                "/v1/responses" => responses(),
                "/v1/messages" => messages(),
                _ => (
                    json!({ "object": "list", "model": "small", "usage": { "prompt_tokens": 8, "total_tokens": 8 },
                    "data": [{ "object": "embedding", "index": 0, "embedding": [0.5, -0.25] }] }),
                    Vec::new(),
                ),
            };
            if request["stream"] == true || target.contains("alt=sse") {
                exchange.stream_events(&events)
            } else {
                exchange.respond_json(&whole)
            }
        })
    }
}

impl Exchange<'_> {
    pub fn respond_json(&mut self, body: &Value) -> io::Result<()> {
        self.respond(200, "Content-Type: application/json\r\n", body.to_string())
    }

    /// In chunks of seven bytes, so that no event arrives whole.
    pub fn stream_events(&mut self, events: &[Value]) -> io::Result<()> {
        self.write(CHUNKED_HEAD)?;
        let text: String = events.iter().map(event).collect();
        text.as_bytes().chunks(7).chain([&b""[..]]).try_for_each(|piece| self.write(chunk(piece)))
    }
}

pub fn event(data: &Value) -> String {
    match (data["type"].as_str(), data.as_str()) {
        (Some(name), _) => format!("event: {name}\ndata: {data}\n\n"),
        (_, Some(word)) => format!("data: {word}\n\n"),
        _ => format!("data: {data}\n\n"),
    }
}

pub fn chat_delta(text: &str) -> Value {
    json!({ "id": "c", "object": "chat.completion.chunk", "created": 1, "model": "small",
        "choices": [{ "index": 0, "delta": { "content": text }, "finish_reason": null }] })
}

fn chat(include_usage: bool) -> (Value, Vec<Value>) {
    let usage = json!({ "prompt_tokens": 30, "completion_tokens": 7, "total_tokens": 37, "prompt_tokens_details": { "cached_tokens": 10 } });
    let whole = json!({ "id": "c", "object": "chat.completion", "created": 1, "model": "small", "usage": usage,
        "choices": [{ "index": 0, "finish_reason": "stop", "message": { "role": "assistant", "content": WORDS.concat() } }] });
    let mut last = chat_delta("");
    (last["choices"], last["usage"]) = (json!([]), usage);
    (
        whole,
        WORDS
            .map(chat_delta)
            .into_iter()
            .chain(include_usage.then_some(last))
            .chain([json!("[DONE]")])
            .collect(),
    )
}

fn gemini() -> (Value, Vec<Value>) {
    let saying = |text: &str, finished: bool| {
        let usage = json!({ "promptTokenCount": 10, "candidatesTokenCount": 2, "thoughtsTokenCount": 40, "totalTokenCount": 52 });
        json!({ "usageMetadata": if finished { usage } else { json!({ "promptTokenCount": 10, "totalTokenCount": 10 }) },
            "candidates": [{ "content": { "role": "model", "parts": [{ "text": text }] }, "finishReason": finished.then_some("STOP") }] })
    };
    (saying(&WORDS.concat(), true), vec![saying(WORDS[0], false), saying(WORDS[1], true)])
}

fn responses() -> (Value, Vec<Value>) {
    let message = json!({ "type": "message", "id": "m", "role": "assistant", "status": "completed",
        "content": [{ "type": "output_text", "text": WORDS.concat(), "annotations": [] }] });
    let whole = json!({ "id": "r", "object": "response", "created_at": 1, "model": "small", "status": "completed", "output": [message],
        "usage": { "input_tokens": 12, "input_tokens_details": { "cached_tokens": 2 }, "output_tokens": 5, "total_tokens": 17 } });
    let deltas = WORDS.map(|word| json!({ "type": "response.output_text.delta", "delta": word }));
    (
        whole.clone(),
        deltas
            .into_iter()
            .chain([json!({ "type": "response.completed", "response": whole })])
            .collect(),
    )
}

fn messages() -> (Value, Vec<Value>) {
    let message = |content, output| {
        json!({ "id": "m", "type": "message", "role": "assistant", "model": "small", "content": content,
            "usage": { "input_tokens": 9, "cache_read_input_tokens": 4, "cache_creation_input_tokens": 3, "output_tokens": output } })
    };
    let mut events = vec![
        json!({ "type": "message_start", "message": message(json!([]), 1) }),
        json!({ "type": "content_block_start", "index": 0, "content_block": { "type": "text", "text": "" } }),
    ];
    events.extend(WORDS.map(|word| json!({ "type": "content_block_delta", "index": 0, "delta": { "type": "text_delta", "text": word } })));
    events.push(json!({ "type": "content_block_stop", "index": 0 }));
    events.push(json!({ "type": "message_delta", "delta": { "stop_reason": "end_turn" }, "usage": { "output_tokens": 6 } }));
    events.push(json!({ "type": "message_stop" }));
    (message(json!([{ "type": "text", "text": WORDS.concat() }]), 6), events)
}
