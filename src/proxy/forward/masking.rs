//! `upstream_errors = "mask"`: which of a provider's errors a caller must not see.

use http::header::CONTENT_ENCODING;
use pingora::http::ResponseHeader;

use crate::errors::Reason;
use crate::protocols::decoder::{Decoder, Scan};
use crate::protocols::provider_errors::{is_about_account, is_about_content, is_about_money};

pub const PREVIEW_BYTES: usize = 8 * 1024;

/// What the caller is told in its place. `preview` is the start of its body.
pub fn reason(response: &ResponseHeader, preview: &[u8]) -> Option<Reason> {
    let mut decoder = Decoder::new(response.headers.get(CONTENT_ENCODING), Start::default);
    decoder.feed(preview);
    let text = String::from_utf8_lossy(&decoder.scanner().0).to_lowercase();
    let is_too_large = text.contains("request too large");
    match response.status.as_u16() {
        401 | 402 | 407 => Some(Reason::ProviderAccount),
        403 if !is_about_content(&text) => Some(Reason::ProviderAccount),
        413 | 429 if is_too_large => Some(Reason::ProviderRefused),
        429 if is_about_money(&text) => Some(Reason::ProviderAccount),
        429 => Some(Reason::ProviderRateLimit),
        500.. if is_about_account(&text) => Some(Reason::ProviderServerError),
        _ => is_about_account(&text).then_some(Reason::ProviderAccount),
    }
}

#[derive(Default)]
struct Start(Vec<u8>);

impl Scan for Start {
    fn feed(&mut self, bytes: &[u8]) {
        self.0.extend(bytes.iter().take(PREVIEW_BYTES - self.0.len()));
    }
}
