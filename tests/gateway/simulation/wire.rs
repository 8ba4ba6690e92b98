//! The caller's side of a call: what it sends, and how each answer must look.

use std::io::Read;
use std::sync::Arc;

use super::call::{Call, Ending, Kind, Pause};
use super::model::{REVOKED, Refusal, SUSPENDED, UNFUNDED};
use super::upstream::{FAREWELL, Script};
use super::world::{Credential, World};
use crate::support::*;

/// A call that has been sent.
pub struct Line {
    pub call: Call,
    client: Client,
    script: Arc<Script>,
}

impl Line {
    pub fn open(world: &World, call: &Call) -> Self {
        let script = world.upstream.expect(call);
        let request = request_of(call, &world.keys[call.account][call.key]);
        let mut client = world.node(call.node).connect();
        client.write(request.bytes()).unwrap();
        Self { call: call.clone(), client, script }
    }

    /// Sends a call that does not pause, and checks its answer.
    pub fn complete(world: &World, call: &Call, admitted: Result<(), Refusal>, ending: Ending) {
        let line = Self::open(world, call);
        match admitted {
            Ok(()) => line.end(ending),
            Err(refusal) => line.expect_refusal(refusal),
        }
    }

    /// Sends a call that the upstream is glad to answer, and returns whatever comes.
    pub fn answer(mut self) -> Message {
        self.script.end(Ending::Whole);
        self.client.receive().unwrap()
    }

    pub fn expect_refusal(mut self, (status, reason): Refusal) {
        // If the call is wrongly admitted, its answer says so sooner than a timeout would.
        self.script.end(Ending::Failed);
        let (answer, call) = (self.client.receive().unwrap(), &self.call);
        assert!(!self.script.has_arrived(), "admitted in spite of {reason}: {call:?}");
        let refusal = (status, reason);
        let status = match call.kind {
            Kind::Tool | Kind::ToolStream if refusal != REVOKED && refusal != SUSPENDED => {
                assert_eq!(answer.status(), 200, "{call:?}");
                let error = &answer.json()["error"];
                let found = json!([error["code"], error["data"]["reason"]]);
                return assert_eq!(found, json!([status, reason]), "{call:?}");
            }
            Kind::RestTool if refusal == REVOKED => 401,
            Kind::RestTool if refusal == UNFUNDED => 402,
            Kind::Authrep | Kind::Report => 409,
            _ => status,
        };
        assert_eq!(answer.verdict(), (status, reason), "{call:?}");
    }

    /// Returns once the call has got as far as its pause.
    pub fn await_pause(&mut self) {
        if self.call.pause == Pause::AfterHead {
            let head = Message::read_head(&mut self.client.0).unwrap();
            self.check_head(&head, Ending::Whole);
            if self.call.kind != Kind::WebSocket {
                self.client.next_chunk().unwrap();
            }
        }
        wait_until(&format!("the upstream to get {:?}", self.call), || self.script.has_arrived());
    }

    /// Tells the upstream how to end the call, and checks what the caller then gets.
    pub fn end(mut self, ending: Ending) {
        self.script.end(ending);
        let (kind, pause) = (self.call.kind, self.call.pause);
        if pause == Pause::BeforeHead {
            let mut answer = Message::read_head(&mut self.client.0).unwrap();
            self.check_head(&answer, ending);
            if answer.status() != 101 {
                answer.read_body(&mut self.client.0).unwrap();
                let reached = self.script.has_arrived();
                assert_eq!(reached, kind.has_upstream(), "{:?}: {}", self.call, answer.text());
                return;
            }
        }
        if kind == Kind::WebSocket {
            if ending == Ending::Whole {
                let mut frame = [0; 2];
                self.client.0.read_exact(&mut frame).unwrap();
                assert_eq!(frame, FAREWELL);
            }
            return;
        }
        let is_whole = loop {
            match read_chunk(&mut self.client.0) {
                Ok(Some(_)) => {}
                end => break end.is_ok(),
            }
        };
        // The bridge ends a broken stream in order, with an event that says so.
        let must_be_whole = ending == Ending::Whole || kind == Kind::BridgeStream;
        assert_eq!(is_whole, must_be_whole, "{ending:?} {:?}", self.call);
    }

    /// Closes the caller's side. The upstream stays silent until the script is ended.
    pub fn hang_up(self) -> Arc<Script> {
        self.script
    }

    fn check_head(&self, head: &Message, ending: Ending) {
        let call = &self.call;
        let expected = match (ending, call.kind) {
            (Ending::Whole, Kind::WebSocket) => (101, ""),
            (Ending::Whole, Kind::Report) => (202, ""),
            (Ending::Whole, _) => (200, ""),
            (Ending::Failed, Kind::Tool | Kind::ToolStream | Kind::RestTool) => (200, ""),
            (Ending::Failed, _) => (500, ""),
            (_, Kind::RestTool) => (503, "agent.unavailable"),
            (_, _) => (502, "upstream.connection.lost"),
        };
        assert_eq!(head.verdict(), expected, "{ending:?} {call:?}");
        let is_kept = head.header("x-request-id") == Some(&call.request_id);
        assert_eq!(is_kept, call.kept_id().is_some(), "the request id of {call:?}");
    }
}

fn request_of(call: &Call, credential: &Credential) -> Request {
    let (text, key) = (&call.text, &credential.key);
    let arguments = json!({ "call": call.number, "text": text });
    let request = match call.kind {
        Kind::Get | Kind::Stream => get(SHOP),
        Kind::Post => post(SHOP, text),
        Kind::Upload => request("PUT", SHOP).chunked(text.repeat(20).as_bytes(), 100),
        Kind::Free => get(&shop("/free")),
        Kind::Signed => post("/v1/call/signed", text),
        Kind::WebSocket => websocket(SHOP),
        Kind::Chat | Kind::ChatStream => post(CHAT, call.chat_body()),
        Kind::Bridge | Kind::BridgeStream => {
            let body = json!({ "model": "small", "input": text, "metadata": { "note": text },
                "max_output_tokens": call.max_tokens, "stream": call.kind == Kind::BridgeStream });
            post("/v1/call/bridge/v1/responses", body.to_string())
        }
        Kind::Tool | Kind::ToolStream => {
            let body = json!({ "jsonrpc": "2.0", "id": call.request_id, "method": "tools/call",
                "params": { "name": text, "arguments": arguments } });
            post("/v1/call/tides", body.to_string())
        }
        Kind::RestTool => {
            let body = json!({ "agent_id": "tides", "tool_name": text, "arguments": arguments,
                "req_id": call.request_id, "timeout_ms": 3_600_000 });
            post("/api/v1/internal/bridge/invoke", body.to_string())
        }
        Kind::Authrep => {
            let usage = format!("usage[hits]={}&usage[export]={}", call.hits, call.exports);
            get(&format!("/transactions/authrep.xml?provider_key=provider&user_key={key}&{usage}"))
        }
        Kind::Report => {
            let form = format!(
                "provider_key=provider&transactions[0][user_key]={key}\
                 &transactions[0][usage][hits]={}&transactions[0][usage][export]={}",
                call.hits, call.exports
            );
            post("/transactions.xml", form)
        }
    };
    let request = request.header("X-Call", call.number).header("X-Request-Id", &call.request_id);
    match &credential.secret {
        Some(secret) => {
            let signer = Signer { key: key.clone(), secret: secret.clone() };
            let nonce = call.request_id.replace('\u{fffd}', "");
            signer.sign(request, unix_now(), &nonce, text.as_bytes())
        }
        None => request.key(key),
    }
}
