//! Timing a response that comes in several pieces, to learn who kept whom waiting.
//!
//! A response that comes in one piece is charged before it is sent, and needs none of this.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::admission::outcome::{STALL, Waits};
use crate::downstream::{Connection, Stalls};
use crate::gateway::Worker;

pub struct Delivery {
    /// For settling the call if it is dropped, when no hook runs.
    pub worker: Worker,
    stalls: Arc<Stalls>,
    is_multiplexed: bool,
    last_piece_at: Instant,
    read_total: Duration,
}

impl Delivery {
    pub fn begin(worker: &Worker, connection: &Connection, is_multiplexed: bool) -> Self {
        let stalls =
            if is_multiplexed { connection.stalls.of_stream() } else { connection.stalls.clone() };
        stalls.restart();
        Self {
            worker: worker.clone(),
            stalls,
            is_multiplexed,
            last_piece_at: Instant::now(),
            read_total: Duration::ZERO,
        }
    }

    /// Notes a piece that is about to be sent.
    pub fn pass(&mut self, piece: &mut Option<Bytes>) {
        if self.waits().upstream_silence >= STALL {
            self.stalls.forget_longest();
        }
        if self.is_multiplexed {
            *piece = piece.take().map(|piece| self.stalls.watch(piece));
        }
    }

    /// Divides the time since the last piece between the caller and the upstream.
    pub fn waits(&mut self) -> Waits {
        let (waited, now) = (self.stalls.take_total(), Instant::now());
        let elapsed = now - std::mem::replace(&mut self.last_piece_at, now);
        self.read_total += waited;
        Waits {
            read_total: self.read_total,
            read_stall: self.stalls.unexplained(),
            upstream_silence: elapsed.saturating_sub(waited),
            ..Waits::default()
        }
    }
}
