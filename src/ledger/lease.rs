//! This process's right to the allowances that it holds.
//!
//! In a cluster that right lasts for a lease after each heartbeat, and then another node may take
//! the allowances back. Every allowance and every charge carries the epoch it belongs to, so that
//! the store can tell a charge that is covered from one that no longer is.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

use crate::base::clock::{Clock, millis};
use crate::domain::Epoch;
use crate::store::StoreError;

/// A store that has taken no heartbeat for this long may be hanging rather than failing.
const OUT_OF_TOUCH_AFTER: Duration = Duration::from_secs(3);

pub struct Lease {
    pub length: Option<Duration>,
    epoch: AtomicU32,
    /// When the last heartbeat that the store took was sent, in [`Clock::real_uptime`].
    renewed_ms: AtomicU64,
    store_failing: AtomicBool,
    /// The store is failing, and not for an outage that every node shares.
    stuck: AtomicBool,
}

impl Lease {
    pub fn new(length: Option<Duration>, clock: &Clock) -> Self {
        let renewed_ms = millis(clock.real_uptime()).into();
        let (epoch, store_failing, stuck) = Default::default();
        Self { length, epoch, renewed_ms, store_failing, stuck }
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch.load(Ordering::Acquire)
    }

    /// Nothing that is held now will be spent any more.
    pub fn end_epoch(&self) {
        self.epoch.fetch_add(1, Ordering::AcqRel);
    }

    pub fn renewed(&self, sent_at: Duration) {
        self.renewed_ms.store(millis(sent_at), Ordering::Release);
    }

    /// Notes how the last use of the store went, and returns whether it was failing before.
    pub fn note(&self, failure: Option<&StoreError>) -> bool {
        self.stuck.store(failure.is_some_and(|it| !it.is_outage()), Ordering::Relaxed);
        self.store_failing.swap(failure.is_some(), Ordering::Relaxed)
    }

    pub fn is_stuck(&self) -> bool {
        self.stuck.load(Ordering::Relaxed)
    }

    /// Whether what this process knows of the store is current.
    pub fn is_in_touch(&self, clock: &Clock) -> bool {
        !self.store_failing.load(Ordering::Relaxed)
            && self.length.is_none_or(|_| self.silence(clock) < OUT_OF_TOUCH_AFTER)
    }

    /// A node stops a tenth of the lease early, in case its clock runs slower than the store's.
    pub fn may_spend(&self, clock: &Clock) -> bool {
        self.length.map_or_else(
            || self.is_in_touch(clock),
            |length| self.silence(clock) < length - length / 10,
        )
    }

    pub fn silence(&self, clock: &Clock) -> Duration {
        clock
            .real_uptime()
            .saturating_sub(Duration::from_millis(self.renewed_ms.load(Ordering::Acquire)))
    }
}
