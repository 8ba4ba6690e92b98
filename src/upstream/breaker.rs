//! A circuit breaker that takes no lock, and writes nothing, while all is well.
//!
//! A failure to connect counts against the address for everyone. A request that was sent and got no
//! answer may have been slow or poisonous by itself, so it counts against the address for its own
//! account, and only each account's first counts for everyone.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;

use crate::base::ids::AccountId;
use crate::config::BreakerConfig;

const SUSPECTS_MAX: usize = 1024;

/// Anonymous callers count as one account.
pub type Sender = Option<AccountId>;

pub struct Breaker {
    config: BreakerConfig,
    has_failures: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    shared: Circuit,
    suspects: Vec<(Sender, Circuit)>,
}

#[derive(Default)]
struct Circuit {
    /// Since the last success.
    failures: u32,
    /// The uptime at which the next probe may go; `None` while the circuit is closed.
    probe_at: Option<Duration>,
}

impl Breaker {
    pub fn new(config: BreakerConfig) -> Self {
        Self { config, has_failures: AtomicBool::new(false), state: Mutex::default() }
    }

    /// Lets a call through, or says how long to wait. An open circuit lets one probe through per
    /// cooldown, so a probe that never reports back holds nothing up.
    pub fn admit(&self, sender: Sender, now: Duration) -> Result<(), Duration> {
        if !self.has_failures.load(Relaxed) {
            return Ok(());
        }
        let State { shared, suspects } = &mut *self.state.lock();
        let own = suspects.iter_mut().find(|(it, _)| *it == sender).map(|(_, circuit)| circuit);
        let mut probes = [own.and_then(|it| it.probe_at.as_mut()), shared.probe_at.as_mut()];
        if let Some(last) = probes.iter().flatten().map(|at| **at).max().filter(|&at| at > now) {
            return Err(last - now);
        }
        probes.iter_mut().flatten().for_each(|at| **at = now + self.config.cooldown.0);
        Ok(())
    }

    /// A caller can provoke a status, so a listed one counts as a request that got no answer.
    pub fn answered(&self, status: StatusCode, sender: Sender, now: Duration) {
        if self.config.statuses.iter().flat_map(|list| &list.0).any(|it| it.0.contains(status)) {
            self.failed_to_answer(sender, now);
        } else if self.has_failures.load(Relaxed) {
            let mut state = self.state.lock();
            *state = State::default();
            self.has_failures.store(false, Relaxed);
        }
    }

    pub fn failed_to_connect(&self, now: Duration) {
        self.count(&mut self.state.lock().shared, now);
    }

    pub fn failed_to_answer(&self, sender: Sender, now: Duration) {
        let State { shared, suspects } = &mut *self.state.lock();
        if suspects.iter().all(|(it, _)| *it != sender) {
            // Even where one failure opens a circuit, one account alone must not open everyone's.
            if shared.failures > 0 || !suspects.is_empty() || self.config.failures > 1 {
                self.count(shared, now);
            }
            suspects.extend((suspects.len() < SUSPECTS_MAX).then(|| (sender, Circuit::default())));
        }
        suspects.iter_mut().filter(|it| it.0 == sender).for_each(|it| self.count(&mut it.1, now));
    }

    /// Whether it is open for everyone.
    pub fn is_open(&self) -> bool {
        self.state.lock().shared.probe_at.is_some()
    }

    fn count(&self, circuit: &mut Circuit, now: Duration) {
        if self.config.failures > 0 {
            self.has_failures.store(true, Relaxed);
            circuit.failures = circuit.failures.saturating_add(1);
            if circuit.failures >= self.config.failures {
                circuit.probe_at = Some(now + self.config.cooldown.0);
            }
        }
    }
}
