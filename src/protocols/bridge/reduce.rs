//! Reducing a request to what Chat Completions has, unless the API has `bridge_strict`.

use serde_json::{Map, Value, json};

use super::tools::{Tool, Toolset};
use super::untranslatable;
use crate::errors::{Failure, Reason};

/// They ask nothing of a provider.
const HINTS: [&str; 9] = [
    "background",
    "client_metadata",
    "include",
    "prompt_cache_options",
    "prompt_cache_retention",
    "reasoning.context",
    "reasoning.summary",
    "stream_options",
    "truncation",
];
/// They name content that is kept elsewhere, without which the answer would be wrong.
const REFERENCES: [&str; 2] = ["conversation", "prompt"];
const GROUPS: [(&str, &[&str]); 2] =
    [("reasoning", &["effort"]), ("text", &["format", "verbosity"])];

#[derive(Default)]
pub struct Reduction {
    pub tools: Toolset,
    /// The hosted tools, and the parameters that are no mere hints.
    pub left_out: Vec<String>,
}

impl Reduction {
    pub fn drop_parameters(
        &mut self,
        fields: &mut Map<String, Value>,
        is_known: impl Fn(&str) -> bool,
    ) {
        let mut drop = |name: String| {
            self.left_out.extend((!HINTS.contains(&&*name)).then_some(name));
            false
        };
        fields.retain(|name, _| {
            is_known(name) || REFERENCES.contains(&&**name) || drop(name.clone())
        });
        for (group, known) in GROUPS {
            if let Some(members) = fields.get_mut(group).and_then(Value::as_object_mut) {
                members.retain(|name, value| {
                    known.contains(&&**name) || value.is_null() || drop(format!("{group}.{name}"))
                });
            }
        }
    }

    /// Leaves only functions in `tools` and `tool_choice`. Items can bring tools too.
    pub fn reduce_tools(&mut self, fields: &mut Value, history: &[Value]) -> Result<(), Failure> {
        let items = history.iter().chain(fields["input"].as_array().into_iter().flatten());
        let brings_tools = |item: &&Value| {
            item["type"] == "additional_tools" || item["type"] == "tool_search_output"
        };
        let (mut functions, skipped_before) = (Vec::new(), self.left_out.len());
        for owner in [&*fields].into_iter().chain(items.filter(brings_tools)) {
            functions.append(&mut self.tools.declare(&owner["tools"], &mut self.left_out)?);
        }
        let demands_hosted =
            || untranslatable(Reason::BridgeToolSkipped, "tool_choice demands a hosted tool");
        let function_of =
            |choice: &Value| Some(self.tools.function_for(&Tool::named_by(choice, None)?));
        let mut choice = fields["tool_choice"].clone();
        let is_narrowed = choice["type"] == "allowed_tools";
        if is_narrowed {
            let allowed = choice["tools"].as_array().into_iter().flatten();
            let allowed: foldhash::HashSet<_> = allowed.filter_map(function_of).collect();
            functions.retain(|it| it["name"].as_str().is_some_and(|name| allowed.contains(name)));
            choice = choice["mode"].take();
        } else if choice.is_object() {
            choice = json!({ "type": "function", "name": function_of(&choice).ok_or_else(demands_hosted)? });
        }
        let has_lost_all =
            functions.is_empty() && (is_narrowed || self.left_out.len() > skipped_before);
        if has_lost_all && (choice == "required" || choice.is_object()) {
            return Err(demands_hosted());
        }
        (fields["tools"], fields["tool_choice"]) = (functions.into(), choice);
        if has_lost_all {
            // Providers refuse these where there are no tools.
            (fields["tool_choice"], fields["parallel_tool_calls"]) = Default::default();
        }
        fields.as_object_mut().into_iter().for_each(|all| all.retain(|_, value| !value.is_null()));
        Ok(())
    }

    /// Leaves only calls of functions. An item that is dropped becomes an empty piece of reasoning, so
    /// that an error still names the right position.
    pub fn reduce_items(&self, items: &mut Vec<Value>) {
        let (mut images, mut moved) = (Vec::new(), Vec::new());
        for (position, item) in items.iter_mut().enumerate() {
            let kind = item["type"].as_str().unwrap_or_default().to_owned();
            let is_output = matches!(
                &*kind,
                "function_call_output"
                    | "custom_tool_call_output"
                    | "local_shell_call_output"
                    | "shell_call_output"
                    | "apply_patch_call_output"
            ) || (kind == "tool_search_output" && item["execution"] != "server");
            let is_call = kind.ends_with("_call");
            let call_id =
                [&item["call_id"], &item["id"]].into_iter().find(|id| !id.is_null()).cloned();
            if !is_output && !images.is_empty() {
                moved.push((position, std::mem::take(&mut images)));
            }
            match Tool::named_by(item, None).filter(|_| is_call) {
                Some(tool) => {
                    let (name, arguments) =
                        (self.tools.function_for(&tool), tool.arguments_of(item));
                    *item = json!({ "type": "function_call", "call_id": call_id, "name": name, "arguments": arguments });
                }
                None if is_output => {
                    let output = output_of(item, &mut images);
                    *item = json!({ "type": "function_call_output", "call_id": call_id, "output": output });
                }
                None if is_call
                    || matches!(
                        &*kind,
                        "additional_tools" | "mcp_list_tools" | "tool_search_output"
                    ) =>
                {
                    *item = json!({ "type": "reasoning" })
                }
                // Only the model that wrote it could read it.
                None if kind == "reasoning" => item["encrypted_content"] = Value::Null,
                None => {}
            }
        }
        moved.extend((!images.is_empty()).then_some((items.len(), images)));
        // A tool's message holds only text, so its images follow the last of a run of them.
        for (position, images) in moved.into_iter().rev() {
            items.insert(position, json!({ "role": "user", "content": images }));
        }
    }
}

fn output_of(item: &mut Value, images: &mut Vec<Value>) -> Value {
    match (item["output"].take(), item["type"].as_str().unwrap_or_default()) {
        (_, "tool_search_output") => "The tools that were found can now be called.".into(),
        (output, "apply_patch_call_output") => {
            let texts = [&item["status"], &output].into_iter().filter_map(Value::as_str);
            texts.collect::<Vec<_>>().join(": ").into()
        }
        (output, "shell_call_output") if !output.is_string() => output.to_string().into(),
        (Value::Array(mut parts), _) => {
            images.extend(parts.extract_if(.., |part| part["type"] == "input_image"));
            parts.into()
        }
        (output, _) => output,
    }
}
