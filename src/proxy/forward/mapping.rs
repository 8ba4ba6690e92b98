//! `upstream_errors = "map"`: an upstream's error response becomes one of ours as it passes. With
//! `"mask"`, only one that tells of the seller's account does.
//!
//! The head is replaced at once. The upstream's body is read only for its error code, and ours
//! follows when that has ended, so both connections stay usable.

use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use http::header::TRANSFER_ENCODING;
use pingora::http::ResponseHeader;
use serde_json::Value;

use super::failover::asked_wait;
use super::masking;
use crate::base::clock::Clock;
use crate::config::UpstreamErrors;
use crate::errors::transport::response_head;
use crate::errors::{Failure, Reason, UpstreamAnswer};
use crate::incoming::Call;

const WAIT_USUAL: Duration = Duration::from_secs(1);
const BODY_BYTES_READ: usize = 8 * 1024;
const CODE_BYTES_MAX: usize = 64;

pub struct Mapping {
    failure: Failure,
    status: u16,
    body: Vec<u8>,
}

impl Mapping {
    /// `preview` is the start of the body, where [`Self::needs_preview`] asks for that.
    pub fn of(
        setting: UpstreamErrors,
        response: &ResponseHeader,
        preview: Option<Bytes>,
        clock: &Clock,
    ) -> Option<Self> {
        let status = response.status.as_u16();
        let reason = match (setting, status) {
            (UpstreamErrors::Pass, _) | (_, ..400) => return None,
            (UpstreamErrors::Mask, _) => masking::reason(response, &preview.unwrap_or_default())?,
            (UpstreamErrors::Map, 429) => Reason::ProviderRateLimit,
            (UpstreamErrors::Map, 408) => Reason::ProviderTimeout,
            (UpstreamErrors::Map, 500..) => Reason::ProviderServerError,
            (UpstreamErrors::Map, _) => Reason::ProviderRefused,
        };
        let mut failure = Failure::from(reason);
        if reason == Reason::ProviderRateLimit {
            failure = failure
                .retry_after(asked_wait(&response.headers, clock.now()).unwrap_or(WAIT_USUAL));
        }
        if reason == Reason::ProviderRefused && setting == UpstreamErrors::Mask {
            failure = failure.saying("The request is too large for the provider; make it smaller");
        }
        Some(Self { failure, status, body: Vec::new() })
    }

    pub fn needs_preview(setting: UpstreamErrors, status: StatusCode) -> bool {
        setting == UpstreamErrors::Mask && status.as_u16() >= 400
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
        if self.failure.reason == Reason::ProviderAccount {
            let cause = format!("it answered {} {}", self.status, code.unwrap_or_default());
            return self.failure.clone().because(cause.trim_end());
        }
        self.failure.clone().answered(UpstreamAnswer { status: self.status, code })
    }
}
