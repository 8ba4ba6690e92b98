//! A Responses request, and the Chat Completions request that it becomes.

use serde_json::{Map, Value, json};

use super::reduce::Reduction;
use super::{input, invalid, untranslatable};
use crate::errors::{Failure, Reason};
use crate::protocols::json_limit;

const LEFT_OUT_BYTES_MAX: usize = 256;

type Check = (fn(&Value) -> bool, &'static str);

const STRING: Check = (Value::is_string, "a string");
const NUMBER: Check = (Value::is_number, "a number");
const FLAG: Check = (Value::is_boolean, "true or false");
const COUNT: Check = (|it| it.as_u64().is_some_and(|count| count > 0), "a whole number above zero");
const OBJECT: Check = (Value::is_object, "an object");
const LIST: Check = (Value::is_array, "a list");
const LABELS: Check = (
    |it| it.as_object().is_some_and(|all| all.values().all(Value::is_string)),
    "an object of strings",
);

/// Each parameter, and the name under which it goes upstream as it is, if it does.
const PARAMETERS: [(&str, Check, Option<&str>); 18] = [
    ("model", STRING, None),
    ("input", (|it| it.is_string() || it.is_array(), "a string or a list"), None),
    ("instructions", STRING, None),
    ("previous_response_id", STRING, None),
    ("store", FLAG, None),
    ("metadata", LABELS, None),
    ("text", OBJECT, None),
    ("reasoning", OBJECT, None),
    ("tools", LIST, None),
    ("tool_choice", (|it| it.is_string() || it.is_object(), "a string or an object"), None),
    ("stream", FLAG, Some("stream")),
    ("max_output_tokens", COUNT, Some("max_tokens")),
    ("temperature", NUMBER, Some("temperature")),
    ("top_p", NUMBER, Some("top_p")),
    ("parallel_tool_calls", FLAG, Some("parallel_tool_calls")),
    ("user", STRING, Some("user")),
    ("safety_identifier", STRING, Some("safety_identifier")),
    ("prompt_cache_key", STRING, Some("prompt_cache_key")),
];

/// What a response repeats of its request.
const ECHOED: [&str; 14] = [
    "background",
    "truncation",
    "instructions",
    "previous_response_id",
    "metadata",
    "text",
    "reasoning",
    "tools",
    "tool_choice",
    "max_output_tokens",
    "temperature",
    "top_p",
    "parallel_tool_calls",
    "user",
];

/// Its parameters are known, of the right type and not null.
pub struct Request {
    fields: Value,
    /// The fields of the response that are known before the provider answers.
    pub echo: Value,
    /// `None` if what Chat Completions lacks is to be refused.
    pub reduction: Option<Reduction>,
}

impl Request {
    pub fn read(body: &[u8], is_strict: bool) -> Result<Self, Failure> {
        json_limit::check(body)?;
        let mut fields: Map<_, _> =
            serde_json::from_slice(body).map_err(|_| Reason::JsonInvalid)?;
        fields.retain(|name, value| !asks_for_nothing(name, value));
        let (echo, mut reduction) = (echo(&fields), (!is_strict).then(Reduction::default));
        if let Some(reduction) = &mut reduction {
            reduction.drop_parameters(&mut fields, |name| PARAMETERS.iter().any(|it| it.0 == name));
        }
        if fields.get("model").is_none_or(|model| model == "") {
            return Err(Reason::ModelMissing.into());
        }
        if fields.contains_key("conversation") && fields.contains_key("previous_response_id") {
            return Err(invalid("conversation", "either this or `previous_response_id`"));
        }
        for (name, value) in &fields {
            match PARAMETERS.iter().find(|(known, ..)| known == name) {
                Some((_, (fits, _), _)) if fits(value) => {}
                Some((_, (_, expected), _)) => return Err(invalid(name, expected)),
                None => return Err(untranslatable(Reason::BridgeParameter, name)),
            }
        }
        if let Some(text) = fields.get_mut("input").filter(|input| input.is_string()) {
            *text = json!([{ "role": "user", "content": text.take() }]);
        }
        Ok(Self { fields: fields.into(), echo, reduction })
    }

    pub fn model(&self) -> &str {
        self.fields["model"].as_str().unwrap_or_default()
    }

    pub fn previous(&self) -> Option<&str> {
        self.fields["previous_response_id"].as_str()
    }

    pub fn is_streamed(&self) -> bool {
        self.fields["stream"] == true
    }

    pub fn is_stored(&self) -> bool {
        self.fields["store"] != false
    }

    /// How much of the request its response repeats, and so is kept with it.
    pub fn echo_bytes(&self) -> usize {
        self.echo.to_string().len()
    }

    /// A short list for the log, if anything was left out.
    pub fn left_out(&self) -> Option<String> {
        let names = &self.reduction.as_ref().filter(|it| !it.left_out.is_empty())?.left_out;
        Some(crate::base::text::clip(&names.join(", "), LEFT_OUT_BYTES_MAX).into())
    }

    pub fn items(&self) -> &[Value] {
        self.fields["input"].as_array().map_or(&[], Vec::as_slice)
    }

    pub fn items_mut(&mut self) -> &mut [Value] {
        self.fields
            .get_mut("input")
            .and_then(Value::as_array_mut)
            .map_or(&mut [], Vec::as_mut_slice)
    }

    /// `history` is the items of the earlier turns. `output_max` applies if the request has no cap.
    pub fn translate(
        &mut self,
        model: &str,
        output_max: u64,
        mut history: Vec<Value>,
    ) -> Result<Value, Failure> {
        if let Some(reduction) = &mut self.reduction {
            reduction.reduce_tools(&mut self.fields, &history)?;
            let input = self.fields.get_mut("input").and_then(Value::as_array_mut);
            input.into_iter().chain([&mut history]).for_each(|items| reduction.reduce_items(items));
        }
        let messages =
            input::messages(self.fields["instructions"].as_str(), &history, self.items())?;
        let mut chat = json!({ "model": model, "messages": messages, "max_tokens": output_max });
        for (name, _, upstream_name) in PARAMETERS {
            if let Some((value, upstream_name)) = self.fields.get(name).zip(upstream_name) {
                chat[upstream_name] = value.clone();
            }
        }
        if self.is_streamed() {
            chat["stream_options"] = json!({ "include_usage": true });
        }
        if let Some(tools) = self.fields["tools"].as_array().filter(|tools| !tools.is_empty()) {
            chat["tools"] = tools.iter().enumerate().map(tool).collect::<Result<_, _>>()?;
        }
        if let Some(choice) = self.fields.get("tool_choice") {
            chat["tool_choice"] = tool_choice(choice)?;
        }
        for group in ["text", "reasoning"] {
            for (name, value) in given(&self.fields[group]) {
                match (group, name) {
                    ("text", "format") => chat["response_format"] = response_format(value)?,
                    ("text", "verbosity") => chat["verbosity"] = value.clone(),
                    ("reasoning", "effort") => chat["reasoning_effort"] = value.clone(),
                    // `auto` leaves it to us, and the reasoning itself comes back in full.
                    ("reasoning", "summary") if value == "auto" => {}
                    _ => {
                        return Err(untranslatable(
                            Reason::BridgeParameter,
                            format_args!("{group}.{name}"),
                        ));
                    }
                }
            }
        }
        Ok(chat)
    }
}

fn echo(fields: &Map<String, Value>) -> Value {
    let mut echo =
        json!({ "parallel_tool_calls": true, "tool_choice": "auto", "tools": [], "metadata": {} });
    for (name, value) in ECHOED.into_iter().filter_map(|name| Some((name, fields.get(name)?))) {
        echo[name] = value.clone();
    }
    echo
}

/// Clients send these defaults, and leaving them out changes nothing.
fn asks_for_nothing(name: &str, value: &Value) -> bool {
    match name {
        _ if value.is_null() => true,
        "background" => value == false,
        "truncation" => value == "disabled",
        "service_tier" => value == "auto" || value == "default",
        "top_logprobs" => value == 0,
        "include" => value.as_array().is_some_and(Vec::is_empty),
        "stream_options" => {
            given(value).all(|option| option == ("include_obfuscation", &json!(false)))
                && value.is_object()
        }
        _ => false,
    }
}

/// The members of an object that are not null.
fn given(object: &Value) -> impl Iterator<Item = (&str, &Value)> {
    let members = object.as_object().into_iter().flatten();
    members.filter(|(_, value)| !value.is_null()).map(|(name, value)| (name.as_str(), value))
}

/// Chat Completions nests under the type's name what Responses has beside the type.
fn nest(
    flat: &Value,
    allowed: &[&str],
    refuse: impl Fn(&str) -> Failure,
) -> Result<Value, Failure> {
    let member = |(name, value): (&str, &Value)| {
        if allowed.contains(&name) {
            Ok((name.to_owned(), value.clone()))
        } else {
            Err(refuse(name))
        }
    };
    let inner: Map<_, _> =
        given(flat).filter(|(name, _)| *name != "type").map(member).collect::<Result<_, _>>()?;
    let kind = flat["type"].as_str().unwrap_or_default();
    Ok(json!({ "type": kind, kind: inner }))
}

fn tool((position, tool): (usize, &Value)) -> Result<Value, Failure> {
    let refuse =
        |field: &str| untranslatable(Reason::BridgeTool, format_args!("tools[{position}].{field}"));
    let is_name = |name: &str| {
        (1..=64).contains(&name.len())
            && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"_-".contains(&it))
    };
    match tool["type"].as_str() {
        None => Err(refuse("type")),
        Some("function") if !tool["name"].as_str().is_some_and(is_name) => Err(refuse("name")),
        Some("function") => nest(tool, &["name", "description", "parameters", "strict"], refuse),
        Some(kind) => Err(untranslatable(
            Reason::BridgeToolSkipped,
            format_args!("tools[{position}], a {kind}"),
        )),
    }
}

fn tool_choice(choice: &Value) -> Result<Value, Failure> {
    let refuse = |_: &str| untranslatable(Reason::BridgeParameter, "tool_choice");
    match choice.as_str() {
        Some("auto" | "none" | "required") => Ok(choice.clone()),
        Some(_) => Err(invalid("tool_choice", "auto, none or required")),
        None if choice["type"] == "function" && choice["name"].is_string() => {
            nest(choice, &["name"], refuse)
        }
        None => Err(refuse("")),
    }
}

fn response_format(format: &Value) -> Result<Value, Failure> {
    let refuse =
        |field: &str| untranslatable(Reason::BridgeParameter, format_args!("text.format.{field}"));
    match format["type"].as_str() {
        Some(kind @ ("text" | "json_object")) => Ok(json!({ "type": kind })),
        Some("json_schema") if format["name"].is_string() && format["schema"].is_object() => {
            nest(format, &["name", "description", "schema", "strict"], refuse)
        }
        Some("json_schema") => Err(invalid("text.format", "a `name` and a `schema`")),
        _ => Err(refuse("type")),
    }
}
