//! What the `Content-Type` and `Content-Encoding` of a body say.

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};

/// The `Content-Type`, which is empty if it is missing or is not text.
pub fn content_type(headers: &HeaderMap) -> &str {
    headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

pub fn is_event_stream(headers: &HeaderMap) -> bool {
    essence(content_type(headers)).eq_ignore_ascii_case("text/event-stream")
}

/// The media type without its parameters, in the case that it came in.
pub fn essence(content_type: &str) -> &str {
    content_type.split(';').next().unwrap_or_default().trim()
}

/// Whether the body is not encoded.
pub fn is_identity(content_encoding: Option<&HeaderValue>) -> bool {
    let name = content_encoding.map(|name| name.as_bytes().trim_ascii()).unwrap_or_default();
    name.is_empty() || name.eq_ignore_ascii_case(b"identity")
}
