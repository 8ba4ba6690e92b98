//! One bound on the memory of all unfinished request heads.
//!
//! What a connection receives while it has no open call is taken for a head.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// Each connection's own. It fits a TLS record, which can hold a head and the start of a body.
const FREE_BYTES: usize = 20 * 1024;
/// Pingora refuses a longer head, so what comes after this much is not being kept.
const HEAD_BYTES_MAX: usize = 2 * 1024 * 1024;
const SHARED_BYTES_MAX: usize = 64 * 1024 * 1024;

/// Only heads of more than [`FREE_BYTES`] touch it.
static SHARED_BYTES: AtomicUsize = AtomicUsize::new(0);

#[derive(Default)]
pub struct HeadMeter {
    bytes: AtomicUsize,
    refused: AtomicBool,
}

impl HeadMeter {
    /// Returns false if there is no room for these bytes.
    pub fn add(&self, received: usize) -> bool {
        let before = self.bytes.load(Relaxed);
        let after = (before + received).min(HEAD_BYTES_MAX);
        self.bytes.store(after, Relaxed);
        let taken = after.saturating_sub(before.max(FREE_BYTES));
        if taken > 0 && SHARED_BYTES.fetch_add(taken, Relaxed) + taken > SHARED_BYTES_MAX {
            self.refused.store(true, Relaxed);
            self.release();
        }
        !self.is_refused()
    }

    pub fn release(&self) {
        let shared = self.bytes.load(Relaxed).saturating_sub(FREE_BYTES);
        self.bytes.store(0, Relaxed);
        if shared > 0 {
            SHARED_BYTES.fetch_sub(shared, Relaxed);
        }
    }

    pub fn is_refused(&self) -> bool {
        self.refused.load(Relaxed)
    }
}

impl Drop for HeadMeter {
    fn drop(&mut self) {
        self.release();
    }
}
