//! Timing a response that comes in several pieces, to learn who kept whom waiting.
//!
//! A response that comes in one piece is charged before it is sent, and needs none of this.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::Proxy;
use crate::admission::outcome::{STALL, Waits};
use crate::downstream::{Connection, Stalls};

pub struct Delivery {
    /// For settling the call if it is dropped, when no hook runs.
    pub proxy: Proxy,
    stalls: Arc<Stalls>,
    is_multiplexed: bool,
    last_piece_at: Instant,
    waits: Waits,
}

impl Delivery {
    pub fn begin(proxy: &Proxy, connection: &Connection, is_multiplexed: bool) -> Self {
        let stalls = if is_multiplexed { Arc::default() } else { connection.stalls.clone() };
        // What the socket has recorded so far belongs to earlier calls.
        stalls.take();
        let (last_piece_at, waits) = (Instant::now(), Waits::default());
        Self { proxy: proxy.clone(), stalls, is_multiplexed, last_piece_at, waits }
    }

    /// Notes a piece that is about to be sent.
    pub fn pass(&mut self, piece: &mut Option<Bytes>) {
        if self.waits().upstream_silence >= STALL {
            self.waits.read_stall = Default::default();
        }
        if self.is_multiplexed {
            *piece = piece.take().map(|piece| self.stalls.watch(piece));
        }
    }

    /// Divides the time since the last piece between the caller and the upstream.
    pub fn waits(&mut self) -> Waits {
        let ((total, longest), now) = (self.stalls.take(), Instant::now());
        let elapsed = now - std::mem::replace(&mut self.last_piece_at, now);
        self.waits.read_total += total;
        self.waits.read_stall = self.waits.read_stall.max(longest);
        self.waits.upstream_silence = elapsed.saturating_sub(total);
        self.waits
    }
}
