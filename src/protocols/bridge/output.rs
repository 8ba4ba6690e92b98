//! The output items of one response as they grow, and the events that tell of each step.

use serde_json::{Value, json};

use super::call_state::{self, State};
use super::events::Writer;
use super::input::append;
use super::tools::{Kind, Toolset};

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
    /// Calls may interleave, so all stay open.
    calls: Vec<OpenCall>,
    tools: Toolset,
}

struct OpenCall {
    /// The provider's index and id.
    index: u64,
    id: String,
    position: usize,
    kind: Kind,
    arguments: String,
    state: State,
}

/// What the provider did wrong.
pub type Violation = &'static str;

impl Output {
    pub fn new(id_stem: &str, streamed: bool, tools: Toolset) -> Self {
        Self {
            items: Vec::new(),
            events: Writer::new(streamed),
            bytes: 0,
            id_stem: id_stem.into(),
            prose: None,
            calls: Vec::new(),
            tools,
        }
    }

    /// Set once the output is too large, after which the rest is dropped. The call is still
    /// charged, or a caller could get output free by asking for too much.
    pub fn is_full(&self) -> bool {
        self.items.len() == ITEMS_MAX || self.bytes > BYTES_MAX
    }

    fn add_prose(&mut self, prose: TextKind, delta: &str) {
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

    /// Takes a string, or a list of parts as Mistral sends. A part that is no text is left out.
    pub fn add_content(&mut self, prose: TextKind, content: &Value) -> Result<(), Violation> {
        let Some(parts) = content.as_array() else {
            text_in(content)?.into_iter().for_each(|text| self.add_prose(prose, text));
            return Ok(());
        };
        parts.iter().try_for_each(|part| match part["type"].as_str() {
            Some("thinking") => self.add_content(TextKind::Reasoning, &part["thinking"]),
            Some("refusal") => self.add_content(TextKind::Refusal, &part["refusal"]),
            _ => self.add_content(prose, if part.is_string() { part } else { &part["text"] }),
        })
    }

    /// `index` is the call's place in its list, for a provider that numbers none.
    pub fn add_call(&mut self, index: usize, call: &Value) -> Result<(), Violation> {
        if self.is_full() {
            return Ok(());
        }
        let index = call["index"].as_u64().unwrap_or(index as u64);
        let call_id = call["id"].as_str().filter(|id| !id.is_empty());
        // Some providers give every call the same index, and tell them apart by id.
        let continues =
            |open: &OpenCall| open.index == index && call_id.is_none_or(|id| open.id == id);
        let (found, mut state) = (self.calls.iter().rposition(continues), call_state::of(call));
        self.bytes += state.values().map(|value| value.to_string().len()).sum::<usize>();
        let found = match found {
            Some(found) => found,
            None => self.open_call(index, call_id, &call["function"]["name"], &state)?,
        };
        // Some providers send the arguments as an object, and not as its text.
        let arguments = &call["function"]["arguments"];
        let object = arguments.is_object().then(|| arguments.to_string());
        let delta = if object.is_some() { object.as_deref() } else { text_in(arguments)? };
        let open = &mut self.calls[found];
        open.state.append(&mut state);
        open.arguments.extend(delta);
        self.bytes += delta.map_or(0, str::len);
        // Another kind's payload is inside the arguments, and is known only when they are whole.
        if let (Kind::Function, position, Some(delta)) = (open.kind, open.position, delta) {
            self.tell(position, "function_call_arguments.delta", json!({ "delta": delta }));
        }
        Ok(())
    }

    fn open_call(
        &mut self,
        index: u64,
        id: Option<&str>,
        name: &Value,
        state: &State,
    ) -> Result<usize, Violation> {
        let name =
            name.as_str().filter(|name| !name.is_empty()).ok_or("a tool call has no name")?;
        let id =
            id.map_or_else(|| format!("call_{}{}", self.id_stem, self.items.len()), Into::into);
        self.bytes += name.len() + id.len();
        let tool = self.tools.tool_for(name);
        let id_prefix = if tool.kind == Kind::Custom { "ctc" } else { "fc" };
        let position = self.open(id_prefix, tool.call(&call_state::attach(&id, state)));
        let (arguments, state) = Default::default();
        self.calls.push(OpenCall { index, id, position, kind: tool.kind, arguments, state });
        Ok(self.calls.len() - 1)
    }

    /// Ends every item that is still open, in order.
    pub fn close_all(&mut self, status: &str) {
        for OpenCall { id, position, kind, arguments, state, .. } in std::mem::take(&mut self.calls)
        {
            let call = &mut self.items[position];
            call["call_id"] = call_state::attach(&id, &state).into();
            kind.fill(call, &arguments);
            let [name, input] = ["name", "input"].map(|field| call.get(field).cloned());
            if kind == Kind::Function {
                let done = json!({ "name": name, "arguments": arguments });
                self.tell(position, "function_call_arguments.done", done);
            } else if kind == Kind::Custom {
                self.tell(position, "custom_tool_call_input.delta", json!({ "delta": input }));
                self.tell(position, "custom_tool_call_input.done", json!({ "input": input }));
            }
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
