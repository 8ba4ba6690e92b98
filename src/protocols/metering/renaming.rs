//! `upstream_model`: putting a provider's own name for a model where the request has the seller's.

use std::ops::Range;

use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use crate::base::json::Members;
use crate::errors::{Failure, Reason};
use crate::protocols::multipart;
use crate::protocols::path::Readings;

const RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b':').remove(b'@');

/// A request's body, and where it names its model. No other byte of it is changed.
pub struct NamedBody {
    body: Bytes,
    name_at: Range<usize>,
    is_json: bool,
    /// Google's `models/`, or the like.
    prefix: String,
}

impl NamedBody {
    /// `name` is the body's `model`.
    pub fn find(
        body: Bytes,
        content_type: &str,
        name: &str,
        sold_as: &str,
    ) -> Result<Self, Failure> {
        let boundary = multipart::boundary(content_type, &body);
        let name_at = match &boundary {
            Some(boundary) => in_form(&body, boundary, name),
            None => in_json(&body),
        };
        let name_at = name_at.ok_or_else(|| {
            Failure::invalid("body.model", "no other field of the form may be the model's name")
        })?;
        let prefix = name.strip_suffix(sold_as).filter(|it| it.ends_with("models/"));
        Ok(Self { body, name_at, is_json: boundary.is_none(), prefix: prefix.unwrap_or("").into() })
    }

    /// With `None`, it is the body as it came.
    pub fn naming(&self, name: Option<&str>) -> Bytes {
        let Some(name) = name else { return self.body.clone() };
        let name = [&self.prefix, name].concat();
        let name = if self.is_json { Value::from(name).to_string() } else { name };
        let (before, after) = (&self.body[..self.name_at.start], &self.body[self.name_at.end..]);
        [before, name.as_bytes(), after].concat().into()
    }
}

fn in_json(body: &[u8]) -> Option<Range<usize>> {
    let Members(members) = serde_json::from_slice(body).ok()?;
    let value = members.iter().find(|(name, _)| name == "model")?.1.get();
    let start = value.as_ptr().addr().checked_sub(body.as_ptr().addr())?;
    Some(start..start + value.len())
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
    let Some(at) = super::path::model_at(&strict) else { return Ok(path.into()) };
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
