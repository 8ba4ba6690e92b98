//! Reading a whole request body before the call is admitted.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::EXPECT;
use http::{HeaderMap, Version};
use pingora_proxy::Session;

use crate::errors::transport::classify;
use crate::errors::{Failure, Reason};
use crate::limits::{Buffer, BufferQuota};

/// For an API without `max_body_bytes`.
pub const BYTES_MAX_DEFAULT: u64 = 16 * 1024 * 1024;
/// Parsing more than this would hold up the worker's other calls.
const PARSED_IN_PLACE_BYTES_MAX: usize = 256 * 1024;
/// So that a slow upload cannot hold its memory for ever.
const READ_TIME_MAX: Duration = Duration::from_mins(5);

pub struct Bounds<'a> {
    pub bytes_max: u64,
    /// What all buffered bodies take together, and the most that they may.
    pub total: &'a Arc<BufferQuota>,
    pub total_max: usize,
    /// The same for this caller's account, which may take half, or one body if that is more.
    pub share: &'a Arc<BufferQuota>,
    pub trust: Trust,
    pub time_max: Option<Duration>,
    pub pause_max: Duration,
}

/// How much is known of whoever sends a body.
#[derive(Clone, Copy, PartialEq)]
pub enum Trust {
    Proven,
    /// It has shown a key, and its signature covers the body.
    Signer,
    /// Its credential may be in the body, which is let go as soon as it has been parsed.
    Unknown,
}

impl Bounds<'_> {
    /// Counts a body that was made here rather than read.
    pub async fn count(&self, bytes: &[u8]) -> Result<Bytes, Failure> {
        let mut body = self.empty_body();
        body.append(bytes, bytes.len() as u64).await?;
        Ok(Bytes::from_owner(body))
    }

    fn empty_body(&self) -> Buffer {
        let share_max = (self.total_max / 2).max(self.bytes_max.try_into().unwrap_or(usize::MAX));
        Buffer::new([(self.share.clone(), share_max), (self.total.clone(), self.total_max)])
    }
}

pub fn content_length(headers: &HeaderMap) -> Option<u64> {
    headers.get(http::header::CONTENT_LENGTH)?.to_str().ok()?.trim().parse().ok()
}

pub fn awaits_continue(session: &Session) -> bool {
    let request = session.req_header();
    let expects = request
        .headers
        .get(EXPECT)
        .is_some_and(|it| it.as_bytes().eq_ignore_ascii_case(b"100-continue"));
    expects && request.version == Version::HTTP_11 && session.response_written().is_none()
}

/// Answers `Expect: 100-continue` here, because many origins never do.
pub async fn invite(session: &mut Session) -> Result<(), Failure> {
    if awaits_continue(session) && !session.is_body_done() {
        // Pingora takes any response before the end of the body as a reason to close.
        let keepalive = session.get_keepalive();
        session.write_continue_response().await.map_err(callers_fault)?;
        session.set_keepalive(keepalive);
    }
    Ok(())
}

pub async fn read_whole(session: &mut Session, bounds: Bounds<'_>) -> Result<Bytes, Failure> {
    let declared = content_length(&session.req_header().headers);
    if declared > Some(bounds.bytes_max) {
        return Err(Reason::BodyTooLarge.into());
    }
    invite(session).await?;
    let mut body = bounds.empty_body();
    body.set_evictable(bounds.trust != Trust::Proven);
    let length_max = declared.unwrap_or(bounds.bytes_max);
    let read = async {
        loop {
            let piece = tokio::select! {
                biased;
                piece = next_piece(session, bounds.pause_max) => piece?,
                failure = body.evicted() => return Err(failure),
            };
            let Some(piece) = piece else { return Ok(()) };
            if bounds.trust == Trust::Unknown && session.is_body_done() {
                body.append_uncounted(&piece, length_max)?;
            } else {
                body.append(&piece, length_max).await?;
            }
        }
    };
    let outcome =
        tokio::time::timeout(bounds.time_max.unwrap_or(READ_TIME_MAX).min(READ_TIME_MAX), read)
            .await
            .unwrap_or(Err(Failure::from(Reason::RequestTimeout)));
    outcome.inspect_err(|_| session.set_keepalive(None))?;
    body.set_evictable(false);
    Ok(Bytes::from_owner(body))
}

/// Runs `work`, which parses a body of this many bytes, on another thread if the body is large.
pub async fn parse<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Reason> {
    if bytes <= PARSED_IN_PLACE_BYTES_MAX {
        return Ok(work());
    }
    // The bound on buffered bodies is what bounds this queue.
    tokio::task::spawn_blocking(work).await.map_err(|_| Reason::Internal)
}

async fn next_piece(session: &mut Session, pause_max: Duration) -> Result<Option<Bytes>, Failure> {
    let piece = tokio::time::timeout(pause_max, session.read_request_body()).await;
    piece.map_err(|_| Reason::RequestTimeout)?.map_err(callers_fault)
}

fn callers_fault(error: Box<pingora::Error>) -> Failure {
    classify(&error.into_down())
}
