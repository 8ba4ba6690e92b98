//! The output items of one response as they grow, and the events that tell of each step.

use serde_json::{Value, json};

use super::events::Writer;
use super::input::append;

const ITEMS_MAX: usize = 1024;
const BYTES_MAX: usize = 8 * 1024 * 1024;

/// A kind of text, which makes an item with one part.
#[derive(Clone, Copy, PartialEq)]
pub enum TextKind {
    Reasoning,
    Text,
    Refusal,
}

impl TextKind {
    /// The part's type, which also names its events, and the field that holds its text.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Reasoning => ("reasoning_text", "text"),
            Self::Text => ("output_text", "text"),
            Self::Refusal => ("refusal", "refusal"),
        }
    }
}

pub struct Output {
    pub items: Vec<Value>,
    pub events: Writer,
    /// Of text and arguments, so far.
    pub bytes: usize,
    /// Makes the items' ids unique.
    id_stem: String,
    /// The last item, while more of its text may come.
    prose: Option<TextKind>,
    /// The provider's index of each call, and its position. Calls may interleave, so all stay open.
    calls: Vec<(u64, usize)>,
}

/// What the provider did wrong.
pub type Violation = &'static str;

impl Output {
    pub fn new(id_stem: &str, streamed: bool) -> Self {
        Self {
            items: Vec::new(),
            events: Writer::new(streamed),
            bytes: 0,
            id_stem: id_stem.into(),
            prose: None,
            calls: Vec::new(),
        }
    }

    /// Set once the output is too large, after which the rest is dropped. The call is still
    /// charged, or a caller could get output free by asking for too much.
    pub fn is_full(&self) -> bool {
        self.items.len() == ITEMS_MAX || self.bytes > BYTES_MAX
    }

    pub fn add_prose(&mut self, prose: TextKind, delta: &str) {
        if self.is_full() {
            return;
        }
        let (kind, field) = prose.names();
        if self.prose != Some(prose) {
            let position = match prose {
                TextKind::Reasoning => {
                    self.open("rs", json!({ "type": "reasoning", "summary": [], "content": [] }))
                }
                _ => self
                    .open("msg", json!({ "type": "message", "role": "assistant", "content": [] })),
            };
            let mut part = json!({ "type": kind, field: "" });
            if prose == TextKind::Text {
                part["annotations"] = json!([]);
            }
            self.tell_of_part(position, "content_part.added", json!({ "part": part }));
            (self.items[position]["content"], self.prose) = (json!([part]), Some(prose));
        }
        let position = self.items.len() - 1;
        append(&mut self.items[position]["content"][0], field, delta);
        self.bytes += delta.len();
        self.tell_of_part(position, &format!("{kind}.delta"), json!({ "delta": delta }));
    }

    /// `index` is the call's place in its list, for a provider that numbers none.
    pub fn add_call(&mut self, index: usize, call: &Value) -> Result<(), Violation> {
        if self.is_full() {
            return Ok(());
        }
        let index = call["index"].as_u64().unwrap_or(index as u64);
        let call_id = call["id"].as_str().filter(|id| !id.is_empty());
        // Some providers give every call the same index, and tell them apart by id.
        let continues = |&&(known, position): &&(u64, usize)| {
            known == index && call_id.is_none_or(|id| self.items[position]["call_id"] == id)
        };
        let position = match self.calls.iter().rfind(continues) {
            Some(&(_, position)) => position,
            None => {
                let name = call["function"]["name"]
                    .as_str()
                    .filter(|name| !name.is_empty())
                    .ok_or("a tool call has no name")?;
                let call_id = call_id.map_or_else(
                    || format!("call_{}{}", self.id_stem, self.items.len()),
                    Into::into,
                );
                self.bytes += name.len() + call_id.len();
                let position = self.open("fc", json!({ "type": "function_call", "call_id": call_id, "name": name, "arguments": "" }));
                self.calls.push((index, position));
                position
            }
        };
        if let Some(delta) = text_in(&call["function"]["arguments"])? {
            append(&mut self.items[position], "arguments", delta);
            self.bytes += delta.len();
            self.tell(position, "function_call_arguments.delta", json!({ "delta": delta }));
        }
        Ok(())
    }

    /// Ends every item that is still open, in order.
    pub fn close_all(&mut self, status: &str) {
        for (_, position) in std::mem::take(&mut self.calls) {
            let call = &self.items[position];
            self.tell(
                position,
                "function_call_arguments.done",
                json!({ "name": call["name"], "arguments": call["arguments"] }),
            );
            self.close(position, status);
        }
        self.close_prose(status);
    }

    fn open(&mut self, id_prefix: &str, mut item: Value) -> usize {
        let position = self.items.len();
        self.close_prose("completed");
        (item["id"], item["status"]) =
            (format!("{id_prefix}_{}{position}", self.id_stem).into(), "in_progress".into());
        self.events.emit("output_item.added", || json!({ "output_index": position, "item": item }));
        self.items.push(item);
        position
    }

    fn close_prose(&mut self, status: &str) {
        let Some((kind, field)) = self.prose.take().map(TextKind::names) else { return };
        let position = self.items.len() - 1;
        let part = self.items[position]["content"][0].clone();
        self.tell_of_part(position, &format!("{kind}.done"), json!({ field: part[field] }));
        self.tell_of_part(position, "content_part.done", json!({ "part": part }));
        self.close(position, status);
    }

    fn close(&mut self, position: usize, status: &str) {
        self.items[position]["status"] = status.into();
        self.events.emit(
            "output_item.done",
            || json!({ "output_index": position, "item": self.items[position] }),
        );
    }

    fn tell_of_part(&mut self, position: usize, kind: &str, mut fields: Value) {
        fields["content_index"] = 0.into();
        if kind.starts_with("output_text") {
            fields["logprobs"] = json!([]);
        }
        self.tell(position, kind, fields);
    }

    fn tell(&mut self, position: usize, kind: &str, mut fields: Value) {
        (fields["item_id"], fields["output_index"]) =
            (self.items[position]["id"].clone(), position.into());
        self.events.emit(kind, || fields);
    }
}

/// `None` for a field that is absent or empty.
pub fn text_in(field: &Value) -> Result<Option<&str>, Violation> {
    match field {
        Value::Null => Ok(None),
        Value::String(text) => Ok(Some(text.as_str()).filter(|text| !text.is_empty())),
        _ => Err("a field that should be text is not"),
    }
}
