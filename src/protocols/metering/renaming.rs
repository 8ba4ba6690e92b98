//! `upstream_model`: putting a provider's own name for a model where the request has the seller's.

use std::ops::Range;

use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use serde_json::value::RawValue;

use super::path::{model_at, short_name};
use crate::base::json::Members;
use crate::errors::{Failure, Reason};
use crate::protocols::multipart;
use crate::protocols::path::Readings;

const RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b':').remove(b'@');

/// A request's body, and where it names its model. No other byte of it is changed.
pub struct NamedBody {
    body: Bytes,
    /// In order, each with what stays before the name, such as Google's `models/`.
    names: Vec<(Range<usize>, String)>,
    is_json: bool,
}

impl NamedBody {
    /// `name` is the body's `model`.
    pub fn find(body: Bytes, content_type: &str, name: Option<&str>) -> Result<Self, Failure> {
        let (boundary, mut names) = (multipart::boundary(content_type, &body), Vec::new());
        match (&boundary, name) {
            (Some(boundary), Some(name)) => {
                let why = "no other field of the form may be the model's name";
                let at = in_form(&body, boundary, name);
                names.push((at.ok_or_else(|| Failure::invalid("body.model", why))?, String::new()));
            }
            (Some(_), None) => {}
            (None, _) => in_json(&body, &body, &mut names).map_err(|_| Reason::JsonInvalid)?,
        }
        Ok(Self { body, names, is_json: boundary.is_none() })
    }

    /// With `None`, it is the body as it came.
    pub fn naming(&self, name: Option<&str>) -> Bytes {
        let Some(name) = name else { return self.body.clone() };
        let (mut renamed, mut copied) = (Vec::with_capacity(self.body.len() + name.len()), 0);
        for (at, prefix) in &self.names {
            let name = [prefix, name].concat();
            let name = if self.is_json { Value::from(name).to_string() } else { name };
            renamed.extend_from_slice(&self.body[copied..at.start]);
            renamed.extend_from_slice(name.as_bytes());
            copied = at.end;
        }
        renamed.extend_from_slice(&self.body[copied..]);
        renamed.into()
    }
}

/// `request` is the body, or one of the requests within it, in which Google repeats the model.
fn in_json(
    body: &[u8],
    request: &[u8],
    names: &mut Vec<(Range<usize>, String)>,
) -> serde_json::Result<()> {
    let is_whole = request.len() == body.len();
    for (member, value) in serde_json::from_slice::<Members<'_>>(request)?.0 {
        let json = value.get();
        match (member.as_str(), json.as_bytes().first()) {
            ("model", Some(b'"')) => {
                let name: String = serde_json::from_str(json)?;
                let short = short_name(&name).filter(|_| !name.starts_with("arn:"));
                let prefix = &name[..short.map_or(0, |short| name.len() - short.len())];
                let start = json.as_ptr().addr() - body.as_ptr().addr();
                names.push((start..start + json.len(), prefix.into()));
            }
            ("generateContentRequest", Some(b'{')) if is_whole => {
                in_json(body, json.as_bytes(), names)?
            }
            ("requests", Some(b'[')) if is_whole => {
                for inner in serde_json::from_str::<Vec<&RawValue>>(json)? {
                    in_json(body, inner.get().as_bytes(), names)?;
                }
            }
            _ => {}
        }
    }
    Ok(())
}

fn in_form(body: &[u8], boundary: &str, name: &str) -> Option<Range<usize>> {
    const END_OF_HEADERS: &str = "\r\n\r\n";
    let field = format!("{END_OF_HEADERS}{name}\r\n--{boundary}");
    let mut found = memchr::memmem::find_iter(body, &field);
    let start = found.next().filter(|_| found.next().is_none())? + END_OF_HEADERS.len();
    Some(start..start + name.len())
}

pub fn in_path(path: &str, name: &str) -> Result<String, Reason> {
    let strict = Readings::of(path).ok_or(Reason::PathInvalid)?.strict;
    let Some(at) = model_at(&strict) else { return Ok(path.into()) };
    let [before, after] = [&strict[..at.start], &strict[at.end..]].map(String::from_utf8_lossy);
    Ok(format!("{before}{}{after}", utf8_percent_encode(name, RESERVED)))
}

pub fn in_query(query: &str, name: &str) -> String {
    let rename = |pair: &str| match url::form_urlencoded::parse(pair.as_bytes()).next() {
        Some((key, _)) if key.eq_ignore_ascii_case("model") => {
            format!("{key}={}", utf8_percent_encode(name, RESERVED))
        }
        _ => pair.into(),
    };
    query.split('&').map(rename).collect::<Vec<_>>().join("&")
}
