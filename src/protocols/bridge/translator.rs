//! The provider's answer, whole or streamed, as a response, whole or streamed.

use bytes::Bytes;
use serde_json::{Value, json};

use super::events::Reader;
use super::output::{Output, TextKind, Violation, text_in};
use super::{Request, new_id, provider_error};
use crate::base::clock::Timestamp;
use crate::domain::Tokens;
use crate::errors::{Failure, Reason};

/// For a whole answer, and for one event.
const BYTES_MAX: usize = 8 * 1024 * 1024;

pub struct Translator {
    /// As it stands: `in_progress` until [`Self::finish`] or [`Self::fail`].
    pub response: Value,
    output: Output,
    source: ProviderBody,
    finish_reason: Option<String>,
    has_choice: bool,
    /// The provider has marked the end of its answer in another way than by a `finish_reason`.
    has_ending: bool,
    reasoning_tokens: u64,
    /// The provider's own error, if the caller can mend it.
    refusal: Option<Value>,
    /// Where the last event starts, until it has been taken.
    unsent_ending: Option<usize>,
}

enum ProviderBody {
    Whole(Vec<u8>),
    Stream(Reader),
}

impl Translator {
    pub fn new(request: Request, now: Timestamp) -> Self {
        Self::with_id(request, &new_id("resp"), now)
    }

    pub(super) fn with_id(request: Request, id: &str, now: Timestamp) -> Self {
        let mut response = json!({
            "id": id, "object": "response", "created_at": now.0 / 1000, "status": "in_progress",
            "model": request.model(), "output": [], "error": null, "incomplete_details": null, "usage": null,
        });
        let is_streamed = request.is_streamed();
        if let (Some(response), Value::Object(echo)) = (response.as_object_mut(), request.echo) {
            response.extend(echo);
        }
        let tools = request.reduction.unwrap_or_default().tools;
        let mut output = Output::new(id.trim_start_matches("resp_"), is_streamed, tools);
        for kind in ["created", "in_progress"] {
            output.events.emit(kind, || json!({ "response": response }));
        }
        Self {
            response,
            output,
            source: ProviderBody::Whole(Vec::new()),
            finish_reason: None,
            has_choice: false,
            has_ending: false,
            reasoning_tokens: 0,
            refusal: None,
            unsent_ending: None,
        }
    }

    /// Takes the provider's content type and returns ours. Either may be a stream without the other.
    pub fn begin(&mut self, content_type: &str) -> Result<&'static str, Failure> {
        match crate::base::media::essence(content_type).to_ascii_lowercase().as_str() {
            "application/json" => {}
            "text/event-stream" => self.source = ProviderBody::Stream(Reader::default()),
            _ => {
                return Err(
                    Failure::from(Reason::BridgeOutput).because("it is neither JSON nor events")
                );
            }
        }
        Ok(if self.output.events.enabled { "text/event-stream" } else { "application/json" })
    }

    pub fn is_over(&self) -> bool {
        self.response["status"] != "in_progress"
    }

    pub fn feed(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        self.read(bytes).map_err(|violation| self.blame(violation))
    }

    /// The provider's body has ended. The response's usage is `tokens`, which are what is charged.
    pub fn finish(&mut self, tokens: Tokens) -> Result<(), Failure> {
        let incomplete = self.read_to_end().map_err(|violation| self.blame(violation))?;
        let (input, reasoning) = (tokens.all_input(), self.reasoning_tokens.min(tokens.output));
        self.response["usage"] = json!({
            "input_tokens": input,
            "input_tokens_details": { "cached_tokens": tokens.cached_input, "cache_write_tokens": tokens.cache_write },
            "output_tokens": tokens.output,
            "output_tokens_details": { "reasoning_tokens": reasoning },
            "total_tokens": input + tokens.output,
        });
        let status = if incomplete.is_some() { "incomplete" } else { "completed" };
        self.response["incomplete_details"] = incomplete.into();
        self.end(status);
        Ok(())
    }

    pub fn fail(&mut self, failure: &Failure) {
        // The official clients take only their own few codes here.
        let message = format!("{}: {}", failure.reason.info().name, failure.message());
        self.response["error"] =
            self.refusal.clone().unwrap_or(json!({ "code": "server_error", "message": message }));
        if !self.output.events.enabled {
            // A failed response is not charged, so its partial output is withheld.
            self.output = Output::new("", false, Default::default());
        }
        self.end("failed");
    }

    /// Overrides an ending that has not been taken yet, such as one whose charge could not be recorded.
    pub fn fail_unless_told(&mut self, failure: &Failure) {
        match self.unsent_ending.take() {
            Some(mark) => self.output.events.rewind(mark),
            None if self.is_over() => return,
            None => {}
        }
        (self.response["usage"], self.response["incomplete_details"]) = Default::default();
        self.fail(failure);
    }

    /// What there is for the caller since the last time.
    pub fn take_bytes(&mut self) -> Option<Bytes> {
        self.unsent_ending = None;
        Some(std::mem::take(&mut self.output.events.bytes))
            .filter(|bytes| !bytes.is_empty())
            .map(Into::into)
    }

    fn read(&mut self, bytes: &[u8]) -> Result<(), Violation> {
        let (events, held) = match &mut self.source {
            ProviderBody::Stream(reader) => (reader.feed(bytes), reader.held_bytes()),
            ProviderBody::Whole(body) => {
                body.extend(bytes);
                (Vec::new(), body.len())
            }
        };
        for data in events {
            match data.trim_ascii() {
                b"[DONE]" => self.has_ending = true,
                chunk => self.absorb(chunk, "delta")?,
            }
        }
        (held <= BYTES_MAX).then_some(()).ok_or("the answer is too large")
    }

    /// Returns why the response is incomplete, if it is.
    fn read_to_end(&mut self) -> Result<Option<Value>, Violation> {
        match &mut self.source {
            ProviderBody::Whole(body) => {
                let body = std::mem::take(body);
                self.absorb(&body, "message")?;
                self.has_ending = true;
            }
            // Some providers leave out the blank line after their last event.
            ProviderBody::Stream(_) => self.read(b"\n\n")?,
        }
        let implied = (self.has_choice && self.has_ending).then_some("stop");
        match self.finish_reason.as_deref().or(implied).ok_or("the answer is unfinished")? {
            _ if self.output.is_full() => Ok(Some(json!({ "reason": "max_output_tokens" }))),
            "stop" | "tool_calls" | "function_call" | "eos" | "end_turn" | "stop_sequence"
            | "tool_use" => Ok(None),
            "length" | "model_length" | "max_tokens" | "model_context_window_exceeded" => {
                Ok(Some(json!({ "reason": "max_output_tokens" })))
            }
            "content_filter" | "sensitive" => Ok(Some(json!({ "reason": "content_filter" }))),
            _ => Ok(Some(json!({}))),
        }
    }

    /// A whole completion is read as one chunk whose delta is called `message`.
    fn absorb(&mut self, json: &[u8], delta_name: &str) -> Result<(), Violation> {
        let chunk: Value = serde_json::from_slice(json)
            .ok()
            .filter(Value::is_object)
            .ok_or("it is not a JSON object")?;
        let errors = [&chunk["error"], &chunk["choices"][0]["error"]];
        let whole = Some(&chunk).filter(|it| it["object"] == "error");
        if let Some(error) = errors.into_iter().find(|it| !it.is_null()).or(whole) {
            self.refusal = provider_error::for_caller(error);
            return Err("the provider reported an error");
        }
        let reasoning_tokens =
            chunk["usage"]["completion_tokens_details"]["reasoning_tokens"].as_u64();
        self.reasoning_tokens = self.reasoning_tokens.max(reasoning_tokens.unwrap_or(0));

        let (choice, finished) = (&chunk["choices"][0], self.finish_reason.is_some());
        let (delta, bytes_before) = (&choice[delta_name], self.output.bytes);
        self.has_choice |= delta.is_object();
        // A chunk of nothing but usage comes last.
        self.has_ending |= self.has_choice && choice.is_null() && chunk["usage"].is_object();
        let reasoning =
            if delta["reasoning_content"].is_null() { "reasoning" } else { "reasoning_content" };
        for (prose, field) in [
            (TextKind::Reasoning, reasoning),
            (TextKind::Text, "content"),
            (TextKind::Refusal, "refusal"),
        ] {
            self.output.add_content(prose, &delta[field])?;
        }
        for (index, call) in delta["tool_calls"].as_array().into_iter().flatten().enumerate() {
            self.output.add_call(index, call)?;
        }
        if finished && self.output.bytes > bytes_before {
            return Err("output came after the finish_reason");
        }
        if let Some(reason) = text_in(&choice["finish_reason"])? {
            self.finish_reason = Some(reason.to_ascii_lowercase());
        }
        Ok(())
    }

    fn end(&mut self, status: &str) {
        self.output.close_all(if status == "completed" { status } else { "incomplete" });
        (self.response["status"], self.response["output"]) =
            (status.into(), self.output.items.clone().into());
        self.unsent_ending = Some(self.output.events.bytes.len());
        match &mut self.output.events {
            events if events.enabled => {
                events.emit(status, || json!({ "response": self.response }))
            }
            whole => whole.bytes = self.response.to_string().into(),
        }
    }

    fn blame(&self, violation: Violation) -> Failure {
        let reason = match self.source {
            _ if self.refusal.is_some() => Reason::ProviderFailed,
            ProviderBody::Stream(_) => Reason::BridgeStream,
            ProviderBody::Whole(_) => Reason::BridgeOutput,
        };
        Failure::from(reason).because(violation)
    }
}
