//! Rates, counted exactly and per key.

mod window;

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use window::Window;

use crate::clock::millis;
use crate::errors::{Failure, Reason};

const MINUTE_MS: u64 = 60_000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Limits {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rpm: Option<NonZeroU64>,
}

#[derive(Default)]
pub struct Rates(Mutex<Window>);

/// A call's place in the rates. Dropping it gives the place back, unless it was kept.
#[derive(Default)]
pub struct Permit(Option<(Arc<Rates>, u64)>);

impl Rates {
    pub fn acquire(self: &Arc<Self>, limits: &Limits, now: Duration) -> Result<Permit, Failure> {
        let Some(rpm) = limits.rpm else { return Ok(Permit::default()) };
        let (mut window, now_ms) = (self.0.lock(), millis(now));
        if window.used(now_ms, MINUTE_MS) >= rpm.get() {
            let wait = Duration::from_millis(window.wait_for(rpm.get() - 1, now_ms, MINUTE_MS));
            return Err(Failure::from(Reason::RateRpm).retry_after(wait));
        }
        window.add(1, now_ms, MINUTE_MS);
        Ok(Permit(Some((self.clone(), now_ms))))
    }
}

impl Permit {
    pub fn keep(&mut self) {
        self.0 = None;
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if let Some((rates, added_ms)) = self.0.take() {
            rates.0.lock().refund(1, added_ms);
        }
    }
}
