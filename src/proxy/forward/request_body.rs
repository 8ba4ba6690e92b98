//! What is known of a request's body as it goes upstream, over all of a call's attempts.

use bytes::{Bytes, BytesMut};

/// A streamed body can be sent again only while it is no longer than this.
const REPLAY_BYTES_MAX: usize = 64 * 1024;

pub enum RequestBody {
    /// It was read before it is sent. It may be empty.
    Whole(Bytes),
    /// It is sent as it comes, and this is all that has come.
    Streamed(BytesMut),
    /// It is no longer kept, so there can be no other attempt.
    Gone,
}

impl RequestBody {
    /// Keeps a streamed piece for another attempt. The first is always kept, since it is read before
    /// there is a connection to send it on.
    pub fn keep(&mut self, piece: &[u8]) {
        match self {
            Self::Streamed(kept)
                if kept.is_empty() || kept.len() + piece.len() <= REPLAY_BYTES_MAX =>
            {
                kept.extend_from_slice(piece)
            }
            _ => *self = Self::Gone,
        }
    }

    /// What an attempt sends before it reads any more.
    pub fn kept(&self) -> Bytes {
        match self {
            Self::Whole(whole) => whole.clone(),
            Self::Streamed(kept) => Bytes::copy_from_slice(kept),
            Self::Gone => Bytes::new(),
        }
    }
}
