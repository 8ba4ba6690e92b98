//! A caller's JSON-RPC message. One that a server could read in another way than we do is refused.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::{HeaderMap, HeaderValue};
use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;
use smallvec::SmallVec;

use super::{METHOD, NAME};
use crate::errors::{Failure, Reason};

pub const NAME_BYTES_MAX: usize = 256;
const ID_BYTES_MAX: usize = 1024;
const URI_BYTES_MAX: usize = 16 * 1024;
/// The Python SDK's server sends the result of a request with this id on its `GET` stream.
const RESERVED_ID: &str = "_GET_stream";
const DEPTH_MAX: usize = 64;
const TASKS_MAX: usize = 32;
/// Go's servers match these in any case, at the top level and in `params`.
const DECIDING_KEYS: [&str; 7] =
    ["id", "method", "params", "name", "uri", "taskId", "notifications"];

/// What a method can buy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subject {
    Tool,
    Prompt,
    Resource,
}

#[derive(Default)]
pub struct Message {
    /// Only a request has one here, and a response to the server's request does not.
    pub id: Option<Box<RawValue>>,
    /// Where in the body that id is, or else the one that the message cancels.
    pub id_at: Option<Range<usize>>,
    method: Option<String>,
    pub subject: Option<(Subject, String)>,
    /// The tasks that it asks about.
    pub tasks: Vec<String>,
}

#[derive(Deserialize)]
struct Envelope<'a> {
    #[serde(borrow)]
    id: Option<&'a RawValue>,
    method: Option<String>,
    #[serde(borrow)]
    params: Option<&'a RawValue>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Params {
    name: Option<String>,
    uri: Option<String>,
    task_id: Option<String>,
    notifications: Option<Filter>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Filter {
    task_ids: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Cancellation<'a> {
    #[serde(borrow)]
    request_id: &'a RawValue,
}

impl Message {
    pub fn read(body: &[u8]) -> Result<Self, Failure> {
        if body.trim_ascii_start().starts_with(b"[") {
            return Err(invalid("batches are not supported"));
        }
        let refuse = |error: serde_json::Error| match error.is_data() {
            true => invalid(crate::base::text::clip(&error.to_string(), 200)),
            false => Reason::JsonInvalid.into(),
        };
        let unambiguous = Unambiguous { depth: 0, decides: true };
        unambiguous.deserialize(&mut serde_json::Deserializer::from_slice(body)).map_err(refuse)?;
        let Envelope { id, method, params } = serde_json::from_slice(body).map_err(refuse)?;
        let Some(lower) = method.as_ref().map(|it| it.trim().to_ascii_lowercase()) else {
            return Ok(Self::default());
        };
        let subject = match &*lower {
            "tools/call" => Some(Subject::Tool),
            "prompts/get" => Some(Subject::Prompt),
            "resources/read" => Some(Subject::Resource),
            _ => None,
        };
        let cancellation = params.filter(|_| lower == "notifications/cancelled");
        let cancelled =
            cancellation.and_then(|it| serde_json::from_str::<Cancellation<'_>>(it.get()).ok());
        let id_at = id.or(cancelled.map(|it| it.request_id)).map(|id| {
            let start = id.get().as_ptr().addr() - body.as_ptr().addr();
            start..start + id.get().len()
        });
        let names_task = lower.contains("tasks/") || lower == "subscriptions/listen";
        let params: Params = match params
            .map(RawValue::get)
            .filter(|_| subject.is_some() || names_task)
        {
            Some(text) if text.starts_with('{') => serde_json::from_str(text).map_err(refuse)?,
            Some(_) => return Err(invalid("`params` is an object")),
            None => Params::default(),
        };
        let subject = match (subject, params.name, params.uri) {
            (None, ..) => None,
            // Without an id the server might run it and send no result to charge for.
            _ if id.is_none() => return Err(invalid("this method needs an `id`")),
            (Some(subject @ Subject::Resource), _, Some(uri)) if uri.len() <= URI_BYTES_MAX => {
                Some((subject, uri))
            }
            (Some(subject @ (Subject::Tool | Subject::Prompt)), Some(name), _)
                if name.len() <= NAME_BYTES_MAX =>
            {
                Some((subject, name))
            }
            _ => {
                return Err(invalid(
                    "`params` needs a `uri` of at most 16 KiB, or a `name` of at most 256 bytes",
                ));
            }
        };
        let listened = params.notifications.and_then(|it| it.task_ids).unwrap_or_default();
        let tasks: Vec<_> =
            params.task_id.into_iter().chain(listened).filter(|_| names_task).collect();
        if tasks.len() > TASKS_MAX || id.as_ref().is_some_and(|id| id.get().len() > ID_BYTES_MAX) {
            return Err(invalid("it has over 32 tasks, or an `id` of over 1 KiB"));
        }
        let text = id.as_ref().and_then(|id| serde_json::from_str::<String>(id.get()).ok());
        if text.is_some_and(|id| id == RESERVED_ID) {
            return Err(invalid("servers keep this `id` for themselves"));
        }
        if id.is_some_and(|id| id.get().starts_with(['{', '['])) {
            return Err(invalid("an `id` is a string or a number"));
        }
        Ok(Self { id: id.map(RawValue::to_owned), id_at, method, subject, tasks })
    }

    /// Whether its answer is a stream of notifications, which has no end.
    pub fn listens(&self) -> bool {
        self.method
            .as_ref()
            .is_some_and(|it| it.trim().eq_ignore_ascii_case("subscriptions/listen"))
    }

    /// Whether it asks about tasks without naming one, as `tasks/list` does.
    pub fn asks_about_all_tasks(&self) -> bool {
        let is_of_tasks =
            |method: &String| method.trim().to_ascii_lowercase().starts_with("tasks/");
        self.tasks.is_empty() && self.method.as_ref().is_some_and(is_of_tasks)
    }

    /// Something behind us may route by these headers.
    pub fn check_headers(&self, headers: &HeaderMap) -> Result<(), Reason> {
        let agrees = |name, expected: Option<&String>| {
            let mut values = headers.get_all(name).into_iter();
            values.all(|value| {
                expected.is_none_or(|it| decoded(value).is_some_and(|text| *text == *it.as_bytes()))
            })
        };
        let name = self.subject.as_ref().map(|(_, name)| name);
        let task = self.tasks.first().filter(|_| self.tasks.len() == 1);
        let is_agreed = agrees(METHOD, self.method.as_ref()) && agrees(NAME, name.or(task));
        is_agreed.then_some(()).ok_or(Reason::RpcHeaderMismatch)
    }
}

fn decoded(value: &HeaderValue) -> Option<Cow<'_, [u8]>> {
    match value.as_bytes().strip_prefix(b"=?base64?").and_then(|it| it.strip_suffix(b"?=")) {
        Some(encoded) => BASE64_STANDARD.decode(encoded).ok().map(Into::into),
        None => Some(value.as_bytes().into()),
    }
}

fn invalid(why: &str) -> Failure {
    Failure::from(Reason::RpcInvalid).saying(format!("Invalid JSON-RPC message: {why}"))
}

/// Walks a value, and fails on a repeated key or too deep a nesting.
#[derive(Clone, Copy)]
struct Unambiguous {
    depth: usize,
    /// The value is the message or its `params`.
    decides: bool,
}

#[derive(Deserialize, PartialEq, Eq, PartialOrd, Ord)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

impl Unambiguous {
    fn inner<E: Error>(self, decides: bool) -> Result<Self, E> {
        let inner = Self { depth: self.depth + 1, decides };
        (self.depth < DEPTH_MAX)
            .then_some(inner)
            .ok_or_else(|| E::custom("it nests deeper than 64"))
    }
}

impl<'de> DeserializeSeed<'de> for Unambiguous {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! accept {
    ($($visit:ident($($value:ty)?)),+) => {
        $(fn $visit<E>(self, $(_: $value)?) -> Result<(), E> { Ok(()) })+
    };
}

impl<'de> Visitor<'de> for Unambiguous {
    type Value = ();

    accept!(
        visit_unit(),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str)
    );

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("JSON")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<(), A::Error> {
        while elements.next_element_seed(self.inner(false)?)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let mut keys = SmallVec::<[Key<'de>; 8]>::new();
        while let Some(key) = members.next_key::<Key<'de>>()? {
            if self.decides
                && DECIDING_KEYS.iter().any(|known| key.0 != *known && folds_to(&key.0, known))
            {
                return Err(A::Error::custom(
                    "a key differs from one of the protocol's only in case",
                ));
            }
            members.next_value_seed(self.inner(self.depth == 0 && key.0 == "params")?)?;
            keys.push(key);
        }
        keys.sort_unstable();
        keys.windows(2)
            .all(|pair| pair[0] != pair[1])
            .then_some(())
            .ok_or_else(|| A::Error::custom("a key is repeated"))
    }
}

/// Unicode folds the long s to `s`, and the Kelvin sign to `k`.
fn folds_to(key: &str, known: &str) -> bool {
    let fold = |letter: char| match letter {
        '\u{17f}' => 's',
        '\u{212a}' => 'k',
        _ => letter.to_ascii_lowercase(),
    };
    key.chars().map(fold).eq(known.chars().map(fold))
}

#[cfg(test)]
mod fuzz {
    use proptest::prelude::*;
    use serde_json::Value;

    use super::*;

    const CALL: &str =
        r#"{"id":1,"method":"tools/call","params":{"name":"a","arguments":{"name":["b"]}}}"#;

    proptest! {
        #![proptest_config(crate::base::fuzzing::seeded(2000))]

        #[test]
        fn an_accepted_message_names_the_tool_that_a_server_would_read(body in crate::base::fuzzing::damaged(vec![CALL.into()])) {
            if let Ok(message) = Message::read(&body) {
                let plain: Value = serde_json::from_slice(&body).unwrap();
                if plain["method"] == "tools/call" {
                    prop_assert_eq!(&plain["params"]["name"], &message.subject.unwrap().1);
                }
            }
        }
    }
}
