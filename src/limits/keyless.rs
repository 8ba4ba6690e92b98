//! Rate counters that belong to no key or account record.

use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use foldhash::fast::RandomState;

use super::{KeylessSubject, Rates};

/// Past this, newcomers share one set of counters until idle ones have been forgotten.
const SUBJECTS_MAX: usize = 200_000;

#[derive(Default)]
pub struct KeylessRates {
    known: DashMap<KeylessSubject, Arc<Rates>, RandomState>,
    overflow: Arc<Rates>,
}

impl KeylessRates {
    pub fn of(&self, subject: &KeylessSubject) -> Arc<Rates> {
        match self.known.get(subject).map(|rates| rates.clone()) {
            Some(rates) => rates,
            None if self.known.len() >= SUBJECTS_MAX => self.overflow.clone(),
            None => self.known.entry(subject.clone()).or_default().clone(),
        }
    }

    pub fn forget_idle(&self, now: Duration) {
        self.known.retain(|_, rates| Arc::strong_count(rates) > 1 || !rates.is_idle(now));
    }
}
