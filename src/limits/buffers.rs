//! The memory that whole request bodies may take: a quota for the process, and one for each account.
//!
//! A caller whose credential is in its body, or covers it, is unproven until that body has arrived.
//! Such an upload is evicted when it is slow and another needs its room, so that no one can fill a
//! quota without a credential and then sit on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};

use crate::errors::{Failure, Reason};

/// An unproven upload has this long to finish before it can be evicted.
const EVICTABLE_AFTER: Duration = Duration::from_millis(250);
const EVICTION_WAIT_MAX: Duration = Duration::from_secs(1);
const EVICTION_POLL: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct BufferQuota {
    used_bytes: AtomicUsize,
    unproven_uploads: AtomicUsize,
    /// Tells those uploads that another body lacks room.
    pressure: Notify,
}

/// Memory that counts against its quotas for as long as any piece of it is referred to.
pub struct Buffer {
    bytes: Vec<u8>,
    counted: usize,
    /// Each quota, and its limit.
    quotas: [(Arc<BufferQuota>, usize); 2],
    /// Set while the buffer is an unproven upload.
    evictable_at: Option<Instant>,
}

impl Buffer {
    pub fn new(quotas: [(Arc<BufferQuota>, usize); 2]) -> Self {
        Self { bytes: Vec::new(), counted: 0, quotas, evictable_at: None }
    }

    pub fn set_evictable(&mut self, evictable: bool) {
        if evictable != self.evictable_at.is_some() {
            self.evictable_at = evictable.then(|| Instant::now() + EVICTABLE_AFTER);
            for (quota, _) in &self.quotas {
                let uploads = &quota.unproven_uploads;
                if evictable {
                    uploads.fetch_add(1, Relaxed)
                } else {
                    uploads.fetch_sub(1, Relaxed)
                };
            }
        }
    }

    /// Completes when this upload must make room for another.
    pub async fn evicted(&self) -> Failure {
        let Some(evictable_at) = self.evictable_at else { return std::future::pending().await };
        sleep_until(evictable_at).await;
        let [(first, _), (second, _)] = &self.quotas;
        tokio::select! {
            () = first.pressure.notified() => {}
            () = second.pressure.notified() => {}
        }
        Failure::briefly(Reason::BufferFull)
    }

    /// Grows as bytes really arrive, so that declaring a length reserves nothing.
    pub async fn append(&mut self, piece: &[u8], length_max: u64) -> Result<(), Failure> {
        let length = self.length_with(piece, length_max)?;
        if length > self.counted {
            let capacity = (self.counted * 2).clamp(length, length_max as usize);
            self.make_room(capacity - self.counted).await?;
            self.bytes.reserve_exact(capacity - self.bytes.len());
        }
        self.bytes.extend_from_slice(piece);
        Ok(())
    }

    /// For the last piece of a body that is let go at once, and so needs no room kept for it.
    pub fn append_uncounted(&mut self, piece: &[u8], length_max: u64) -> Result<(), Failure> {
        self.length_with(piece, length_max).map(|_| self.bytes.extend_from_slice(piece))
    }

    fn length_with(&self, piece: &[u8], length_max: u64) -> Result<usize, Failure> {
        let length = self.bytes.len() + piece.len();
        (length as u64 <= length_max).then_some(length).ok_or(Reason::BodyTooLarge.into())
    }

    async fn make_room(&mut self, bytes: usize) -> Result<(), Failure> {
        let (started, own) = (Instant::now(), usize::from(self.evictable_at.is_some()));
        while let Err(full) = self.count(bytes) {
            if full.unproven_uploads.load(Relaxed) <= own || started.elapsed() > EVICTION_WAIT_MAX {
                return Err(Failure::briefly(Reason::BufferFull));
            }
            full.pressure.notify_waiters();
            sleep(EVICTION_POLL).await;
        }
        self.counted += bytes;
        // The wait was not the caller's doing, so it does not make the upload slow.
        self.evictable_at = self.evictable_at.map(|at| at + started.elapsed());
        Ok(())
    }

    /// Counts `bytes` against both quotas, or against neither and returns the one that is full.
    fn count(&self, bytes: usize) -> Result<(), &BufferQuota> {
        let take = |(quota, limit): &(Arc<BufferQuota>, usize)| {
            let grown = |used: usize| used.checked_add(bytes).filter(|sum| sum <= limit);
            quota.used_bytes.fetch_update(Relaxed, Relaxed, grown).is_ok()
        };
        let [first, second] = &self.quotas;
        if !take(first) {
            return Err(&first.0);
        }
        if !take(second) {
            first.0.used_bytes.fetch_sub(bytes, Relaxed);
            return Err(&second.0);
        }
        Ok(())
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.set_evictable(false);
        for (quota, _) in &self.quotas {
            quota.used_bytes.fetch_sub(self.counted, Relaxed);
        }
    }
}
