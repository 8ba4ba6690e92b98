//! What a request asks of a model.

use bytes::Bytes;
use serde::Deserialize;
use serde_json::Value;

use super::form;
use super::formats::{REQUEST_FIELDS, RequestField};
use super::other_models::OtherModels;
use super::report::tier_name;
use crate::base::json::Members;
use crate::base::text::fold_case;
use crate::errors::{Failure, Reason};
use crate::protocols::multipart;
use crate::protocols::selector::{Found, JsonScanner};

const OUTPUT_CAPS: [&str; 3] = ["max_tokens", "max_completion_tokens", "max_output_tokens"];
const COPIES: [&str; 2] = ["n", "best_of"];
/// With one of these the answer is fetched later, and this one reports no usage.
const DEFERRALS: [&str; 2] = ["background", "deferred"];
/// Google's default. It bills a cache by the hour, which no report tells of.
const CACHE_SECONDS_MAX: f64 = 3600.0;

#[derive(Debug, Default, PartialEq)]
pub struct ModelRequest {
    pub model: Option<String>,
    pub others: OtherModels,
    pub output_cap: Option<u64>,
    /// How many answers are made, each up to the cap.
    pub copies: u64,
    pub service_tier: Option<Box<str>>,
    /// The size of the request without its media.
    pub text_bytes: u64,
    /// How many images, recordings and files it has.
    pub media: u64,
    /// The size of a form's files.
    pub file_bytes: u64,
}

impl ModelRequest {
    pub fn read(body: Bytes, content_type: &str) -> Result<Self, Failure> {
        match multipart::boundary(content_type, &body) {
            Some(boundary) => form::read(&multipart::parts(body, boundary)?),
            None => Self::read_json(&body),
        }
    }

    pub fn read_json(body: &[u8]) -> Result<Self, Failure> {
        let members: Members<'_> = serde_json::from_slice(body).map_err(|_| Reason::JsonInvalid)?;
        let model = field(&members, "model", "a string")?.filter(|name: &String| !name.is_empty());
        for name in DEFERRALS {
            if field(&members, name, "true or false")? == Some(true) {
                let why = format_args!("a {name} response reports no usage, so it cannot be sold");
                return Err(Failure::invalid(format!("body.{name}"), why));
            }
        }
        // Upstreams differ in which of these they heed, so the largest is the bound.
        let largest = |names: &[&str]| {
            names.iter().try_fold(None, |largest: Option<u64>, name| {
                Ok::<_, Failure>(largest.max(field(&members, name, "a whole number")?))
            })
        };
        let tier = field::<String>(&members, "service_tier", "a string").ok().flatten();
        let mut asked = Self {
            model,
            others: OtherModels::read(&members)?,
            output_cap: largest(&OUTPUT_CAPS)?,
            copies: largest(&COPIES)?.unwrap_or(1).max(1),
            service_tier: tier.as_deref().and_then(tier_name),
            text_bytes: body.len() as u64,
            ..Self::default()
        };
        JsonScanner::new(&REQUEST_FIELDS).feed(body, &mut |found| asked.note(found));
        // Some take a cap of zero to mean none.
        asked.output_cap.take_if(|cap| *cap == 0);
        Ok(asked)
    }

    fn note(&mut self, found: Found<'_, RequestField>) {
        match found {
            // Some of these fields can hold a document's text instead, which has spaces.
            Found::String(_, head, bytes) if bytes > 0 && !head.contains(&b' ') => {
                self.media += 1;
                self.text_bytes -= bytes as u64;
            }
            Found::Json([field, ..], json) => {
                match (field, serde_json::from_slice(json).unwrap_or_default()) {
                    (RequestField::OutputCap, Value::Number(cap)) => {
                        self.output_cap = self.output_cap.max(cap.as_u64());
                    }
                    (RequestField::Copies, Value::Number(copies)) => {
                        self.copies = self.copies.max(copies.as_u64().unwrap_or(1));
                    }
                    _ => {}
                }
            }
            _ => {}
        }
    }
}

/// Refuses to make a cache that is kept for longer than usual.
pub fn check_cache_lifetime(body: &[u8]) -> Result<(), Failure> {
    let members: Members<'_> = serde_json::from_slice(body).map_err(|_| Reason::JsonInvalid)?;
    let seconds = |ttl: String| ttl.strip_suffix('s')?.parse::<f64>().ok();
    let ttl = field(&members, "ttl", "a time")?.map_or(Some(0.0), seconds);
    let has_end = members.0.iter().any(|(name, _)| name.to_lowercase().starts_with("expire"));
    if has_end || !ttl.is_some_and(|ttl| ttl <= CACHE_SECONDS_MAX) {
        return Err(Failure::invalid("body.ttl", "a cache has a `ttl` of at most \"3600s\""));
    }
    Ok(())
}

/// A field that sets the price must read the same here and upstream. Parsers disagree about
/// repeated names, and Go's ignores their case, so either is refused.
pub(super) fn field<'a, T: Deserialize<'a>>(
    members: &Members<'a>,
    name: &str,
    kind: &str,
) -> Result<Option<T>, Failure> {
    let invalid = |message: String| Failure::invalid(format!("body.{name}"), message);
    let mut alike = members.0.iter().filter(|(other, _)| fold_case(other).eq(name.chars()));
    match (alike.next(), alike.next()) {
        (None, _) => Ok(None),
        (Some((exact, value)), None) if exact == name => {
            serde_json::from_str(value.get()).map_err(|_| invalid(format!("expected {kind}")))
        }
        _ => Err(invalid("expected once, in lower case".into())),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const FORM_TYPE: &str = "multipart/form-data; boundary=b";
    const FORM: &str = "--b\r\nContent-Disposition: form-data; name=\"model\"\r\n\r\nsmall\r\n\
        --b\r\nContent-Disposition: form-data; name=\"file\"; filename=\"a.mp3\"\r\n\r\nMEDIA\r\n--b--\r\n";

    /// Requests, and how many of their `MEDIA`s count as media.
    const REQUESTS: [(&str, u64); 8] = [
        (
            r#"{"messages":[{"content":[{"image_url":{"url":"MEDIA"}},{"input_audio":{"data":"MEDIA"}},{"file":{"file_data":"MEDIA"}}]}]}"#,
            3,
        ),
        (
            r#"{"messages":[{"content":[{"source":{"data":"MEDIA"}},{"content":[{"source":{"url":"MEDIA"}}]}]}]}"#,
            2,
        ),
        (
            r#"{"input":[{"content":[{"image_url":"MEDIA"}]},{"output":[{"file_data":"MEDIA"}]}]}"#,
            2,
        ),
        (
            r#"{"contents":[{"parts":[{"inlineData":{"data":"MEDIA"}},{"inline_data":{"data":"MEDIA"}}]}]}"#,
            2,
        ),
        (r#"{"images":["MEDIA"],"messages":[{"images":["MEDIA"]}]}"#, 2),
        // Text that only looks like media goes to the model as text.
        (r#"{"messages":[{"content":"data:image/png;base64,MEDIA"}]}"#, 0),
        (r#"{"tools":[{"function":{"parameters":{"default":{"image_url":"MEDIA"}}}}]}"#, 0),
        (r#"{"messages":[{"content":[{"source":{"type":"text","data":"The MEDIA"}}]}]}"#, 0),
    ];

    #[test]
    fn media_is_counted_by_the_piece_and_text_by_the_byte() {
        for (body, media) in REQUESTS {
            let asked = ModelRequest::read_json(body.as_bytes()).unwrap();
            assert_eq!(
                (asked.media, asked.text_bytes),
                (media, body.len() as u64 - 5 * media),
                "{body}"
            );
        }
    }

    #[test]
    fn nested_caps_bound_the_output() {
        for (body, cap, copies) in [
            (r#"{"generationConfig":{"maxOutputTokens":70,"candidateCount":2}}"#, Some(70), 2),
            (r#"{"options":{"num_predict":70},"max_tokens":5}"#, Some(70), 1),
            (r#"{"options":{"num_predict":-1}}"#, None, 1),
        ] {
            let asked = ModelRequest::read_json(body.as_bytes()).unwrap();
            assert_eq!((asked.output_cap, asked.copies), (cap, copies), "{body}");
        }
    }

    #[test]
    fn a_form_names_its_model_once_and_plainly() {
        let read = |body: String| ModelRequest::read(body.into(), FORM_TYPE);
        let asked = read(FORM.into()).unwrap();
        assert_eq!((asked.model.as_deref(), asked.media, asked.file_bytes), (Some("small"), 1, 5));
        for second in
            ["name=model", "name=\"MODEL\"", "name=\"a\"; name*=UTF-8''model", "name=\"m\\odel\""]
        {
            let part = format!("--b\r\nContent-Disposition: form-data; {second}\r\n\r\ndear\r\n");
            assert!(read(part + FORM).is_err(), "{second}");
        }
        assert!(read(format!("{{\"model\":\"dear\"}}\r\n{FORM}")).is_err());
        assert!(read(FORM[..FORM.len() - 9].into()).is_err());
    }

    proptest! {
        #![proptest_config(crate::base::fuzzing::seeded(1000))]

        #[test]
        fn fuzz_no_damaged_request_counts_more_than_it_has(
            body in crate::base::fuzzing::damaged(REQUESTS.iter().map(|it| it.0).chain([FORM; 4]).map(Into::into).collect()),
        ) {
            if let Ok(asked) = ModelRequest::read(body.clone().into(), FORM_TYPE) {
                prop_assert!(asked.text_bytes + asked.file_bytes + asked.media <= body.len() as u64);
                let parsed = serde_json::from_slice::<Value>(&body).ok();
                prop_assert!(parsed.is_none_or(|it| it["model"].as_str() == asked.model.as_deref()));
            }
        }
    }
}
