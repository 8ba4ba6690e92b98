//! Every tool that the caller runs, as a function, and the provider's calls of those as the caller's items.

use foldhash::HashMap;
use serde_json::{Value, json};

use super::untranslatable;
use crate::auth::secret;
use crate::errors::{Failure, Reason};

const NAME_BYTES_MAX: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Function,
    /// Its input is free text.
    Custom,
    LocalShell,
    Shell,
    Patch,
    /// It finds further tools.
    Search,
}

/// Each kind's type as a tool, and the type of its calls.
const KINDS: [(Kind, &str, &str); 6] = [
    (Kind::Function, "function", "function_call"),
    (Kind::Custom, "custom", "custom_tool_call"),
    (Kind::LocalShell, "local_shell", "local_shell_call"),
    (Kind::Shell, "shell", "shell_call"),
    (Kind::Patch, "apply_patch", "apply_patch_call"),
    (Kind::Search, "tool_search", "tool_search_call"),
];

/// A tool as the caller knows it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Tool {
    pub kind: Kind,
    namespace: Option<String>,
    name: String,
}

#[derive(Default)]
pub struct Toolset {
    by_function: HashMap<String, Tool>,
    functions: HashMap<Tool, String>,
}

impl Tool {
    pub fn function(name: &str) -> Self {
        Self { kind: Kind::Function, namespace: None, name: name.into() }
    }

    /// The tool that a declaration, a choice or a call names. `None` for one that a provider hosts.
    pub fn named_by(value: &Value, namespace: Option<&str>) -> Option<Self> {
        let &(kind, own_name, _) = KINDS
            .iter()
            .find(|(_, tool, call)| value["type"] == *tool || value["type"] == *call)?;
        let name = match kind {
            Kind::Function | Kind::Custom => value["name"].as_str().unwrap_or_default(),
            Kind::Search if value["execution"] != "client" => return None,
            Kind::Shell
                if value["environment"]["type"].as_str().is_some_and(|it| it != "local") =>
            {
                return None;
            }
            _ => own_name,
        };
        let namespace = namespace.or(value["namespace"].as_str()).map(Into::into);
        Some(Self { kind, namespace, name: name.into() })
    }

    /// A call's payload, as a function's arguments.
    pub fn arguments_of(&self, call: &Value) -> Value {
        match self.kind {
            Kind::Function => return call["arguments"].clone(),
            Kind::Custom => json!({ "input": call["input"] }),
            Kind::Patch => json!({ "operation": call["operation"] }),
            Kind::Search => call["arguments"].clone(),
            Kind::LocalShell | Kind::Shell => {
                let mut action = call["action"].as_object().cloned().unwrap_or_default();
                action.retain(|name, value| name != "type" && !value.is_null());
                action.into()
            }
        }
        .to_string()
        .into()
    }

    /// The item for a call of this tool, with no payload yet.
    pub fn call(&self, call_id: &str) -> Value {
        let item_type = KINDS.iter().find(|it| it.0 == self.kind).map(|it| it.2);
        let mut item = json!({ "type": item_type, "call_id": call_id });
        if matches!(self.kind, Kind::Function | Kind::Custom) {
            item["name"] = self.name.as_str().into();
        }
        self.namespace.iter().for_each(|namespace| item["namespace"] = namespace.as_str().into());
        self.kind.fill(&mut item, "");
        item
    }

    /// Providers take only letters, digits, `_` and `-`. A hash keeps apart names that had to change.
    fn function_name(&self, is_taken: impl Fn(&str) -> bool) -> String {
        let whole =
            self.namespace.iter().chain([&self.name]).cloned().collect::<Vec<_>>().join("__");
        let name = whole.replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_");
        if name == whole && name.len() <= NAME_BYTES_MAX && !is_taken(&name) {
            return name;
        }
        let hash = hex::encode(&secret::hash(format!("{self:?}").as_bytes())[..4]);
        format!("{}_{hash}", &name[..name.len().min(NAME_BYTES_MAX - hash.len() - 1)])
    }

    fn declaration(&self, function: &str, given: &Value) -> Value {
        let texts = json!({ "type": "array", "items": { "type": "string" } });
        let (text, number) = (json!({ "type": "string" }), json!({ "type": "integer" }));
        let object = |required: &[&str], properties: Value| json!({ "type": "object", "properties": properties, "required": required });
        let (description, parameters) = match self.kind {
            Kind::Function | Kind::Search => {
                (given["description"].clone(), given["parameters"].clone())
            }
            Kind::Custom => {
                let mut description = given["description"].as_str().unwrap_or_default().to_owned();
                description += "\nPut the tool's whole input, as plain text, in `input`.";
                if let Some(grammar) = given["format"]["definition"].as_str() {
                    description += &format!(" It must match this grammar:\n{grammar}");
                }
                (description.trim_start().into(), object(&["input"], json!({ "input": text })))
            }
            Kind::LocalShell => (
                "Runs a program with its arguments on the user's machine.".into(),
                object(
                    &["command"],
                    json!({ "command": texts, "working_directory": text, "timeout_ms": number }),
                ),
            ),
            Kind::Shell => (
                "Runs shell commands on the user's machine, one after another.".into(),
                object(&["commands"], json!({ "commands": texts, "timeout_ms": number })),
            ),
            Kind::Patch => {
                let change = json!({ "type": "string", "enum": ["create_file", "update_file", "delete_file"] });
                let operation = object(
                    &["type", "path"],
                    json!({ "type": change, "path": text, "diff": text }),
                );
                (
                    "Creates, updates or deletes one file. `diff` has lines that begin with +, - or a space.".into(),
                    object(&["operation"], json!({ "operation": operation })),
                )
            }
        };
        json!({ "type": "function", "name": function, "description": description,
            "parameters": parameters, "strict": given["strict"] })
    }
}

impl Kind {
    /// Gives a call its payload, from the function's `arguments`. The caller's tool judges a payload
    /// that the model got wrong, and tells the model.
    pub fn fill(self, call: &mut Value, arguments: &str) {
        let is_small = crate::base::json::count_values(arguments.as_bytes()) <= super::VALUES_MAX;
        let parsed = is_small.then(|| serde_json::from_str(arguments).ok()).flatten();
        let mut parsed = parsed.filter(Value::is_object).unwrap_or(json!({}));
        let with_defaults = |mut all: Value, given: Value| {
            if let (Some(all), Value::Object(given)) = (all.as_object_mut(), given) {
                all.extend(given.into_iter().filter(|(name, _)| name != "type"));
            }
            all
        };
        match self {
            Self::Function => call["arguments"] = arguments.into(),
            Self::Custom => call["input"] = parsed["input"].as_str().unwrap_or(arguments).into(),
            Self::Search => (call["execution"], call["arguments"]) = ("client".into(), parsed),
            Self::Shell => call["action"] = with_defaults(json!({ "commands": [] }), parsed),
            Self::LocalShell => {
                call["action"] =
                    with_defaults(json!({ "type": "exec", "command": [], "env": {} }), parsed)
            }
            Self::Patch if parsed["operation"].is_object() => {
                call["operation"] = parsed["operation"].take()
            }
            Self::Patch => call["operation"] = parsed,
        }
    }
}

impl Toolset {
    /// Returns the declarations of the functions that are new, and adds hosted tools to `left_out`.
    pub fn declare(
        &mut self,
        tools: &Value,
        left_out: &mut Vec<String>,
    ) -> Result<Vec<Value>, Failure> {
        let mut declarations = Vec::new();
        for (position, outer) in tools.as_array().into_iter().flatten().enumerate() {
            let refuse = |field| {
                untranslatable(Reason::BridgeTool, format_args!("tools[{position}].{field}"))
            };
            let (namespace, members) = match outer["tools"].as_array() {
                Some(members) if outer["type"] == "namespace" => {
                    (outer["name"].as_str(), &members[..])
                }
                _ => (None, std::slice::from_ref(outer)),
            };
            // Each member's function would have a copy of it.
            if namespace.is_some_and(|name| name.len() > 4 * NAME_BYTES_MAX) {
                return Err(refuse("name"));
            }
            for given in members {
                match Tool::named_by(given, namespace) {
                    None => {
                        left_out.push(given["type"].as_str().ok_or_else(|| refuse("type"))?.into())
                    }
                    Some(tool) if tool.name.is_empty() => return Err(refuse("name")),
                    Some(tool) if self.functions.contains_key(&tool) => {}
                    Some(tool) => {
                        let function = self.function_for(&tool);
                        declarations.push(tool.declaration(&function, given));
                        self.by_function.insert(function.clone(), tool.clone());
                        self.functions.insert(tool, function);
                    }
                }
            }
        }
        Ok(declarations)
    }

    /// An earlier turn may have called a tool that is no longer offered.
    pub fn function_for(&self, tool: &Tool) -> String {
        let known = self.functions.get(tool).cloned();
        known.unwrap_or_else(|| tool.function_name(|name| self.by_function.contains_key(name)))
    }

    pub fn tool_for(&self, function: &str) -> Tool {
        self.by_function.get(function).cloned().unwrap_or_else(|| Tool::function(function))
    }
}
