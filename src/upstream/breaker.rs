//! A circuit breaker that takes no lock, and writes nothing while all is well.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::clock::millis;
use crate::config::BreakerConfig;

pub struct Breaker {
    config: BreakerConfig,
    failures: AtomicU32,
    /// The uptime at which the next probe may go; zero while the breaker is closed.
    probe_at_ms: AtomicU64,
}

impl Breaker {
    pub fn new(config: BreakerConfig) -> Self {
        Self { config, failures: AtomicU32::new(0), probe_at_ms: AtomicU64::new(0) }
    }

    /// Lets a call through, or says how long to wait. An open breaker lets one probe through per
    /// cooldown, so a probe that never reports back holds nothing up.
    pub fn admit(&self, now: Duration) -> Result<(), Duration> {
        let probe_at = self.probe_at_ms.load(Relaxed);
        if probe_at == 0 {
            return Ok(());
        }
        if millis(now) < probe_at {
            return Err(Duration::from_millis(probe_at) - now);
        }
        let won =
            self.probe_at_ms.compare_exchange(probe_at, self.next_probe(now), Relaxed, Relaxed);
        won.map(drop).map_err(|_| self.config.cooldown.0)
    }

    pub fn succeeded(&self) {
        if self.failures.load(Relaxed) > 0 || self.is_open() {
            self.failures.store(0, Relaxed);
            self.probe_at_ms.store(0, Relaxed);
        }
    }

    pub fn failed(&self, now: Duration) {
        if self.config.failures > 0
            && self.failures.fetch_add(1, Relaxed) >= self.config.failures - 1
        {
            self.probe_at_ms.store(self.next_probe(now), Relaxed);
        }
    }

    pub fn is_open(&self) -> bool {
        self.probe_at_ms.load(Relaxed) != 0
    }

    fn next_probe(&self, now: Duration) -> u64 {
        millis(now + self.config.cooldown.0).max(1)
    }
}
