//! What the `Content-Type` and `Content-Encoding` of a body say.

use http::HeaderValue;

/// The media type without its parameters, in the case that it came in.
pub fn essence(content_type: &str) -> &str {
    content_type.split(';').next().unwrap_or_default().trim()
}

/// Whether the body is not encoded.
pub fn is_identity(content_encoding: Option<&HeaderValue>) -> bool {
    let name = content_encoding.map(|name| name.as_bytes().trim_ascii()).unwrap_or_default();
    name.is_empty() || name.eq_ignore_ascii_case(b"identity")
}
