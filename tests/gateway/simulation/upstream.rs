//! One server that plays every upstream, and ends each call when and how it is told to.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};

use super::call::{Call, Ending, Kind, Pause};
use crate::support::*;

pub struct Upstream {
    origin: Origin,
    scripts: Arc<Mutex<HashMap<usize, Arc<Script>>>>,
}

pub struct Script {
    call: Call,
    has_arrived: AtomicBool,
    ending: OnceLock<Ending>,
}

impl Upstream {
    pub fn start() -> Self {
        let scripts = Arc::<Mutex<HashMap<usize, Arc<Script>>>>::default();
        let known = scripts.clone();
        let origin = Origin::with(move |exchange| {
            match exchange.request.header("x-cost") {
                Some("fail") => return exchange.respond(500, "", "it failed"),
                Some(units) => return exchange.respond(200, &format!("X-Cost: {units}\r\n"), "ok"),
                None => {}
            }
            let message: Value = serde_json::from_slice(&exchange.request.body).unwrap_or_default();
            // The REST tool route passes no header on, and shakes hands before it calls.
            let number = match exchange.request.header("x-call") {
                Some(number) => number.parse().unwrap(),
                None => match message["params"]["arguments"]["call"].as_u64() {
                    Some(number) => number as usize,
                    None => return shake_hands(exchange, &message),
                },
            };
            let script = known.lock().unwrap()[&number].clone();
            script.play(exchange, &message["id"])
        });
        Self { origin, scripts }
    }

    pub fn url(&self) -> String {
        self.origin.url()
    }

    pub fn expect(&self, call: &Call) -> Arc<Script> {
        let script =
            Script { call: call.clone(), has_arrived: false.into(), ending: OnceLock::new() };
        let script = Arc::new(script);
        self.scripts.lock().unwrap().insert(call.number, script.clone());
        script
    }
}

impl Drop for Upstream {
    /// A failed run leaves calls open, whose threads would otherwise wait for ever.
    fn drop(&mut self) {
        for script in self.scripts.lock().unwrap().values() {
            let _ = script.ending.set(Ending::BrokenOff);
        }
    }
}

impl Script {
    pub fn has_arrived(&self) -> bool {
        self.has_arrived.load(SeqCst)
    }

    pub fn end(&self, ending: Ending) {
        self.ending.set(ending).unwrap();
    }

    fn play(&self, exchange: &mut Exchange<'_>, id: &Value) -> io::Result<()> {
        self.has_arrived.store(true, SeqCst);
        let call = &self.call;
        if call.pause == Pause::BeforeHead {
            match self.ending.wait() {
                Ending::Whole => {}
                Ending::Failed => return fail(exchange, call, id),
                Ending::BrokenOff | Ending::HungUp => return exchange.close(),
            }
        }
        if call.kind == Kind::WebSocket {
            exchange.write(SWITCHING_HEAD)?;
            if *self.ending.wait() == Ending::Whole {
                exchange.write(FAREWELL)?;
            }
            return exchange.close();
        }
        if !Kind::STREAMED.contains(&call.kind) {
            return exchange.respond_json(&whole_answer(call, id));
        }
        let (first, rest) = streamed_answer(call, id);
        exchange.write([CHUNKED_HEAD.as_bytes(), &chunk(first)].concat())?;
        match self.ending.wait() {
            Ending::Whole => exchange.write([chunk(rest), chunk("")].concat()),
            _ => exchange.close(),
        }
    }
}

/// The frame that closes a WebSocket.
pub const FAREWELL: [u8; 2] = [0x88, 0];

fn shake_hands(exchange: &mut Exchange<'_>, message: &Value) -> io::Result<()> {
    if message["method"] != "initialize" {
        return exchange.respond(202, "", "");
    }
    let result = json!({ "protocolVersion": message["params"]["protocolVersion"] });
    exchange.respond_json(&json!({ "jsonrpc": "2.0", "id": message["id"], "result": result }))
}

fn fail(exchange: &mut Exchange<'_>, call: &Call, id: &Value) -> io::Result<()> {
    match call.kind {
        Kind::Tool | Kind::ToolStream | Kind::RestTool => {
            exchange.respond_json(&tool_result(call, id, true))
        }
        _ => exchange.respond(500, "", "it failed"),
    }
}

fn whole_answer(call: &Call, id: &Value) -> Value {
    match call.kind {
        Kind::Chat | Kind::Bridge => {
            let message = json!({ "role": "assistant", "content": call.text });
            let choice = json!({ "index": 0, "finish_reason": "stop", "message": message });
            json!({ "object": "chat.completion", "choices": [choice], "usage": usage(call) })
        }
        Kind::Tool | Kind::RestTool => tool_result(call, id, false),
        _ => json!(call.text),
    }
}

/// What goes out with the head, and the rest.
fn streamed_answer(call: &Call, id: &Value) -> (String, String) {
    match call.kind {
        Kind::ChatStream | Kind::BridgeStream => {
            let choice = json!({ "index": 0, "delta": {}, "finish_reason": "stop" });
            let last = json!({ "choices": [choice], "usage": usage(call) });
            (event(&chat_delta(&call.text)), event(&last) + &event(&json!("[DONE]")))
        }
        Kind::ToolStream => (": working\n\n".to_owned(), event(&tool_result(call, id, false))),
        _ => (call.text.clone(), call.text.clone()),
    }
}

fn usage(call: &Call) -> Value {
    json!({ "prompt_tokens": call.input_tokens, "completion_tokens": call.output_tokens })
}

fn tool_result(call: &Call, id: &Value, is_error: bool) -> Value {
    let content = json!([{ "type": "text", "text": call.text }]);
    json!({ "jsonrpc": "2.0", "id": id, "result": { "content": content, "isError": is_error } })
}
