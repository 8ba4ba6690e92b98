//! An error inside a provider's successful answer that is the request's fault.
//!
//! Clients retry a failed response unless its code is one of a few, so such an error gets one of those.

use serde_json::{Value, json};

use crate::base::text::clip;
use crate::protocols::provider_errors::is_about_account;

const MESSAGE_BYTES_MAX: usize = 1024;
const TOO_LONG: [&str; 5] =
    ["context_length", "context length", "context window", "context size", "prompt is too long"];
const REFUSED: [&str; 5] =
    ["invalid_request", "invalid_prompt", "badrequest", "content_filter", "content_policy"];

/// The response's `error`. `None` if the caller cannot mend it.
pub fn for_caller(error: &Value) -> Option<Value> {
    let text = error.to_string().to_lowercase();
    let says = |words: [&str; 5]| words.iter().any(|word| text.contains(word));
    let code = match error["code"].as_u64() {
        _ if is_about_account(&text) => return None,
        _ if says(TOO_LONG) => "context_length_exceeded",
        Some(400 | 413 | 422) => "invalid_prompt",
        _ if says(REFUSED) => "invalid_prompt",
        _ => return None,
    };
    let message = error["message"].as_str().or(error.as_str()).unwrap_or(code);
    Some(json!({ "code": code, "message": clip(message, MESSAGE_BYTES_MAX) }))
}
