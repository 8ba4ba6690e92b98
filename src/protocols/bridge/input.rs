//! Items of a conversation, as chat messages.

use serde_json::{Value, json};

use super::{call_state, invalid, untranslatable};
use crate::errors::{Failure, Reason};

pub fn messages(
    instructions: Option<&str>,
    history: &[Value],
    items: &[Value],
) -> Result<Vec<Value>, Failure> {
    let system = instructions.map(|text| json!({ "role": "system", "content": text }));
    let mut messages = Vec::from_iter(system);
    for (list, items) in [("previous_response_id", history), ("input", items)] {
        for (position, item) in items.iter().enumerate() {
            add(&mut messages, item, &format!("{list}[{position}]"))?;
        }
    }
    if messages.is_empty() { Err(invalid("input", "at least one item")) } else { Ok(messages) }
}

pub fn kind_of(item: &Value) -> &str {
    let implied = if item["role"].is_null() { "item_reference" } else { "message" };
    item["type"].as_str().unwrap_or(implied)
}

fn add(messages: &mut Vec<Value>, item: &Value, at: &str) -> Result<(), Failure> {
    let text = |name: &str| {
        item[name].as_str().ok_or_else(|| invalid(format_args!("{at}.{name}"), "a string"))
    };
    match kind_of(item) {
        "message" => match text("role")? {
            "assistant" => {
                append(assistant(messages), "content", &only_text(&item["content"], at)?)
            }
            "user" => messages
                .push(json!({ "role": "user", "content": user_content(&item["content"], at)? })),
            "system" | "developer" => messages
                .push(json!({ "role": "system", "content": only_text(&item["content"], at)? })),
            _ => {
                return Err(invalid(
                    format_args!("{at}.role"),
                    "user, assistant, system or developer",
                ));
            }
        },
        "function_call" => {
            let function = json!({ "name": text("name")?, "arguments": text("arguments")? });
            let (id, state) = call_state::detach(text("call_id")?);
            let mut call = json!({ "id": id, "type": "function", "function": function });
            state.into_iter().for_each(|(name, value)| call[name] = value);
            match &mut assistant(messages)["tool_calls"] {
                Value::Array(calls) => calls.push(call),
                none => *none = json!([call]),
            }
        }
        "function_call_output" => {
            let content = only_text(&item["output"], at)?;
            let (id, _) = call_state::detach(text("call_id")?);
            messages.push(json!({ "role": "tool", "tool_call_id": id, "content": content }));
        }
        "reasoning" => {
            let has_parts =
                |parts: &&Value| parts.as_array().is_some_and(|parts| !parts.is_empty());
            match [&item["content"], &item["summary"]].into_iter().find(has_parts) {
                Some(parts) => {
                    append(assistant(messages), "reasoning_content", &only_text(parts, at)?)
                }
                None if item["encrypted_content"].is_null() => {}
                None => {
                    return Err(untranslatable(
                        Reason::BridgeContent,
                        format_args!("{at}.encrypted_content"),
                    ));
                }
            }
        }
        kind => return Err(untranslatable(Reason::BridgeItem, format_args!("{at}, a {kind}"))),
    }
    Ok(())
}

/// Adjacent items of the assistant's are one message.
fn assistant(messages: &mut Vec<Value>) -> &mut Value {
    if messages.last().is_none_or(|last| last["role"] != "assistant") {
        messages.push(json!({ "role": "assistant", "content": null }));
    }
    let last = messages.len() - 1;
    &mut messages[last]
}

pub fn append(object: &mut Value, field: &str, more: &str) {
    match &mut object[field] {
        Value::String(text) => text.push_str(more),
        none => *none = more.into(),
    }
}

/// One string if it can be, which every provider takes.
fn user_content(content: &Value, at: &str) -> Result<Value, Failure> {
    let is_image = |part: &Value| part["type"] == "input_image";
    let Some(parts) = content.as_array().filter(|parts| parts.iter().any(is_image)) else {
        return only_text(content, at).map(Value::from);
    };
    let translate = |part: &Value| match part["image_url"].as_str().filter(|_| is_image(part)) {
        Some(url) => {
            let mut image = json!({ "url": url });
            part["detail"].as_str().into_iter().for_each(|detail| image["detail"] = detail.into());
            Ok(json!({ "type": "image_url", "image_url": image }))
        }
        None => Ok(json!({ "type": "text", "text": text_of(part, at)? })),
    };
    parts.iter().map(translate).collect()
}

fn only_text(content: &Value, at: &str) -> Result<String, Failure> {
    match content {
        Value::String(text) => Ok(text.clone()),
        Value::Array(parts) => parts.iter().map(|part| text_of(part, at)).collect(),
        _ => Err(invalid(at, "its content as a string or a list")),
    }
}

fn text_of<'a>(part: &'a Value, at: &str) -> Result<&'a str, Failure> {
    let field = match part["type"].as_str().unwrap_or("part without a type") {
        "input_text" | "output_text" | "reasoning_text" | "summary_text" => "text",
        "refusal" => "refusal",
        kind => {
            return Err(untranslatable(Reason::BridgeContent, format_args!("{at} has a {kind}")));
        }
    };
    part[field].as_str().ok_or_else(|| invalid(at, "a string in each part of text"))
}
