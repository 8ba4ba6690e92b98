//! `request_usage`: asking for a Chat stream's usage on the caller's behalf, and dropping the event
//! that brings it.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::request::field;
use crate::base::json::Members;
use crate::errors::{Failure, Reason};

/// A longer event is not the one to drop, and is not held back.
const EVENT_BYTES_MAX: usize = 64 * 1024;

/// The body with `stream_options.include_usage` set, if it asks for a stream without that.
pub fn ask_for_usage(body: &[u8]) -> Result<Option<String>, Failure> {
    let members: Members<'_> = serde_json::from_slice(body).map_err(|_| Reason::JsonInvalid)?;
    if field(&members, "stream", "true or false")? != Some(true) {
        return Ok(None);
    }
    let options: Option<Members<'_>> = field(&members, "stream_options", "an object")?;
    let options = options.unwrap_or(Members(Vec::new()));
    if field(&options, "include_usage", "true or false")? == Some(true) {
        return Ok(None);
    }
    let mut options: BTreeMap<_, _> = options.0.into_iter().collect();
    options.insert("include_usage".into(), RawValue::TRUE);
    let options = serde_json::value::to_raw_value(&options).map_err(|_| Reason::Internal)?;
    let kept = members.0.iter().filter(|(name, _)| name != "stream_options");
    let all = kept.map(|(name, value)| (&**name, *value)).chain([("stream_options", &*options)]);
    let all: Vec<_> = all.map(|(name, value)| format!("{}:{value}", Value::from(name))).collect();
    Ok(Some(format!("{{{}}}", all.join(","))))
}

/// Passes each event on once it is whole, unless it has usage and nothing else.
#[derive(Default)]
pub struct UsageEventFilter {
    event: Vec<u8>,
    /// The start of this event has been passed on already.
    is_oversized: bool,
    is_mid_line: bool,
    /// The last byte was a carriage return, and where it went. A line feed follows it there.
    carriage_return: Option<Destination>,
}

#[derive(Clone, Copy)]
enum Destination {
    Held,
    Passed,
    Dropped,
}

impl UsageEventFilter {
    pub fn pass(&mut self, mut bytes: &[u8], end: bool) -> Option<Bytes> {
        let mut out = Vec::with_capacity(bytes.len());
        while let Some(&first) = bytes.first() {
            if let Some(destination) = self.carriage_return.take().filter(|_| first == b'\n') {
                match destination {
                    Destination::Held => self.event.push(first),
                    Destination::Passed => out.push(first),
                    Destination::Dropped => {}
                }
                bytes = &bytes[1..];
                continue;
            }
            let line_end = memchr::memchr2(b'\r', b'\n', bytes);
            let (line, rest) = bytes.split_at(line_end.map_or(bytes.len(), |at| at + 1));
            self.event.extend_from_slice(line);
            let is_blank = line_end == Some(0) && !self.is_mid_line;
            let destination = if is_blank { self.end_event(&mut out) } else { Destination::Held };
            self.is_mid_line = line_end.is_none();
            self.carriage_return = line.ends_with(b"\r").then_some(destination);
            if self.event.len() > EVENT_BYTES_MAX {
                self.is_oversized = true;
                out.append(&mut self.event);
            }
            bytes = rest;
        }
        if end {
            self.end_event(&mut out);
        }
        (!out.is_empty()).then(|| out.into())
    }

    fn end_event(&mut self, out: &mut Vec<u8>) -> Destination {
        if !std::mem::take(&mut self.is_oversized) && has_only_usage(&self.event) {
            self.event.clear();
            return Destination::Dropped;
        }
        out.append(&mut self.event);
        Destination::Passed
    }
}

fn has_only_usage(event: &[u8]) -> bool {
    // Nearly every event is text, and is not worth parsing.
    if memchr::memmem::find(event, b"_tokens\"").is_none() {
        return false;
    }
    let lines = event.split(|byte| matches!(byte, b'\r' | b'\n'));
    let data = lines.filter_map(|line| line.strip_prefix(b"data:")).collect::<Vec<_>>().concat();
    let Ok(chunk) = serde_json::from_slice::<Map<String, Value>>(&data) else { return false };
    let is_empty =
        |name| chunk.get(name).is_none_or(|it| it.is_null() || *it == Value::Array(Vec::new()));
    chunk.get("usage").is_some_and(Value::is_object) && is_empty("choices") && is_empty("error")
}

#[cfg(test)]
mod fuzz {
    use proptest::prelude::*;

    use super::*;

    /// Each event, and whether it is passed on.
    const EVENTS: [(&str, bool); 6] = [
        ("data: {\"choices\":[],\"usage\":{\"prompt_tokens\":1}}\n\n", false),
        ("data: {\"usage\":\ndata: {\"prompt_tokens\":1}}\n\n", false),
        ("data: {\"choices\":[{\"text\":\"a\"}],\"usage\":{\"prompt_tokens\":1}}\n\n", true),
        ("data: {\"choices\":[],\"usage\":null,\"prompt_filter_results\":[]}\n\n", true),
        (": keep-alive\n\n", true),
        ("data: [DONE]\n\n", true),
    ];

    proptest! {
        #![proptest_config(crate::base::fuzzing::seeded(500))]

        #[test]
        fn only_the_usage_event_is_dropped_wherever_the_stream_is_split(
            events in prop::collection::vec(prop::sample::select(&EVENTS[..]), 0..8),
            line_end in prop::sample::select(&["\n", "\r\n", "\r"][..]),
            piece in 1..80usize,
        ) {
            let text = |all: bool| {
                let events = events.iter().filter(|(_, kept)| all || *kept);
                events.map(|(event, _)| event.replace('\n', line_end)).collect::<String>()
            };
            let (stream, mut filter) = (text(true), UsageEventFilter::default());
            let pieces = stream.as_bytes().chunks(piece).filter_map(|piece| filter.pass(piece, false));
            prop_assert_eq!(pieces.flatten().collect::<Vec<_>>(), text(false).into_bytes());
        }

        #[test]
        fn an_edited_request_differs_only_in_asking_for_usage(
            body in crate::base::fuzzing::damaged(vec![br#"{"model":"m","stream":true,"stream_options":{"x":1},"a\"b":[1.50]}"#.into()]),
        ) {
            if let Ok(Some(edited)) = ask_for_usage(&body)
                && let Ok(mut expected) = serde_json::from_slice::<Value>(&body)
            {
                expected["stream_options"]["include_usage"] = true.into();
                prop_assert_eq!(serde_json::from_str::<Value>(&edited).unwrap(), expected);
            }
        }
    }
}
