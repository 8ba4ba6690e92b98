//! Amazon's binary event stream, in which Bedrock sends one JSON document in each frame.
//!
//! A frame is its own length and that of its headers, a checksum, the headers, the payload, and another
//! checksum. TLS has checked the bytes already.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use memchr::memmem;
use serde::Deserialize;

const PRELUDE_BYTES: usize = 12;
const CHECKSUM_BYTES: usize = 4;
/// Nothing is read after a longer one, since the body is most likely something else.
const FRAME_BYTES_MAX: usize = 1024 * 1024;
const ERROR_HEADERS: [&[u8]; 2] = [b":exception-type", b":error-code"];

#[derive(Default)]
pub struct Frames {
    /// The start of the next frame.
    held: Vec<u8>,
    is_lost: bool,
}

pub struct Frame<'a> {
    pub is_error: bool,
    pub json: Cow<'a, [u8]>,
}

/// What `invoke` wraps a model's own event in.
#[derive(Deserialize)]
struct Chunk {
    bytes: String,
}

impl Frames {
    pub fn feed(&mut self, mut bytes: &[u8], found: &mut impl FnMut(Frame<'_>)) {
        while !bytes.is_empty() && !self.is_lost {
            let wanted = self.number_at(0).filter(|_| self.held.len() >= PRELUDE_BYTES);
            let wanted = wanted.unwrap_or(PRELUDE_BYTES);
            let (piece, rest) = bytes.split_at(bytes.len().min(wanted - self.held.len()));
            self.held.extend_from_slice(piece);
            bytes = rest;
            if self.held.len() >= PRELUDE_BYTES {
                self.is_lost = self.take_if_whole(found).is_none();
            }
        }
    }

    /// `None` if the lengths are not those of a frame.
    fn take_if_whole(&mut self, found: &mut impl FnMut(Frame<'_>)) -> Option<()> {
        let length = self.number_at(0).filter(|length| *length <= FRAME_BYTES_MAX)?;
        let payload = PRELUDE_BYTES + self.number_at(4)?..length.checked_sub(CHECKSUM_BYTES)?;
        payload.end.checked_sub(payload.start)?;
        if self.held.len() == length {
            let (headers, json) = (&self.held[PRELUDE_BYTES..payload.start], &self.held[payload]);
            let is_error = ERROR_HEADERS.iter().any(|name| memmem::find(headers, name).is_some());
            let chunk = serde_json::from_slice(json).ok();
            let unwrapped = chunk.and_then(|Chunk { bytes }| STANDARD.decode(bytes).ok());
            found(Frame { is_error, json: unwrapped.map_or(json.into(), Cow::Owned) });
            self.held.clear();
        }
        Some(())
    }

    fn number_at(&self, at: usize) -> Option<usize> {
        Some(u32::from_be_bytes(*self.held.get(at..)?.first_chunk()?) as usize)
    }
}
