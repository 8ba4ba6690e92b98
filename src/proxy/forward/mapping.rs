//! `upstream_errors = "map"`: an upstream's error response becomes one of ours as it passes.
//!
//! The head is replaced at once. The upstream's body is read only for its error code, and ours
//! follows when that has ended, so both connections stay usable.

use std::time::Duration;

use bytes::Bytes;
use http::header::{RETRY_AFTER, TRANSFER_ENCODING};
use pingora::http::ResponseHeader;
use serde_json::Value;

use crate::errors::transport::response_head;
use crate::errors::{Failure, Reason, UpstreamAnswer};
use crate::incoming::Call;

const BODY_BYTES_READ: usize = 8 * 1024;
const CODE_BYTES_MAX: usize = 64;

pub struct Mapping {
    failure: Failure,
    status: u16,
    body: Vec<u8>,
}

impl Mapping {
    pub fn of(response: &ResponseHeader) -> Option<Self> {
        let status = response.status.as_u16();
        let asked_wait =
            response.headers.get(RETRY_AFTER).and_then(|wait| wait.to_str().ok()?.parse().ok());
        let failure = match status {
            ..400 => return None,
            429 => Failure::from(Reason::ProviderRateLimit)
                .retry_after(Duration::from_secs(asked_wait.unwrap_or(1))),
            408 => Reason::ProviderTimeout.into(),
            500.. => Reason::ProviderServerError.into(),
            _ => Reason::ProviderRefused.into(),
        };
        Some(Self { failure, status, body: Vec::new() })
    }

    /// Puts our head, with nothing of the upstream's, in place of `head`.
    pub fn replace_head(
        &self,
        head: &mut ResponseHeader,
        has_body: bool,
        call: &Call,
    ) -> pingora::Result<()> {
        // With no body to come, there is nothing to carry ours.
        if !has_body {
            return Err(self.failure().into());
        }
        let ours = self.failure().render(call.dialect, call.id.as_str());
        *head = response_head(ours.status, ours.headers);
        head.insert_header(TRANSFER_ENCODING, "chunked")
    }

    pub fn swallow(&mut self, piece: Option<Bytes>) {
        self.body.extend(piece.iter().flatten().take(BODY_BYTES_READ - self.body.len()));
    }

    /// The body that belongs to the head.
    pub fn end(&self, call: &mut Call) -> Bytes {
        call.failure.insert(self.failure()).render(call.dialect, call.id.as_str()).body
    }

    fn failure(&self) -> Failure {
        let body: Value = serde_json::from_slice(&self.body).unwrap_or_default();
        let candidates = [&body["error"]["code"], &body["code"], &body["error"]["type"]];
        // Only an identifier: free text could carry the upstream's secrets.
        let is_identifier = |code: &&str| {
            (1..=CODE_BYTES_MAX).contains(&code.len())
                && code.bytes().all(|it| it.is_ascii_alphanumeric() || b"_.".contains(&it))
        };
        let code = candidates
            .into_iter()
            .find_map(|code| code.as_str().filter(is_identifier))
            .map(str::to_owned);
        self.failure.clone().answered(UpstreamAnswer { status: self.status, code })
    }
}
