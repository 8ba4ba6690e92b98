//! Counters for callers who have no key to hang them on.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use foldhash::fast::RandomState;

use super::Rates;
use crate::ids::AccountId;

/// Past this, newcomers share one set of counters until idle ones have been forgotten.
const GUESTS_MAX: usize = 200_000;

#[derive(PartialEq, Eq, Hash)]
pub enum Guest {
    /// A caller of a public API.
    Address { api: Box<str>, address: IpAddr },
    /// An account that reads its own statement.
    Reader(AccountId),
}

#[derive(Default)]
pub struct GuestRates {
    known: DashMap<Guest, Arc<Rates>, RandomState>,
    overflow: Arc<Rates>,
}

impl GuestRates {
    pub fn of(&self, guest: Guest) -> Arc<Rates> {
        match self.known.get(&guest).map(|rates| rates.clone()) {
            Some(rates) => rates,
            None if self.known.len() >= GUESTS_MAX => self.overflow.clone(),
            None => self.known.entry(guest).or_default().clone(),
        }
    }

    pub fn forget_idle(&self, now: Duration) {
        self.known.retain(|_, rates| Arc::strong_count(rates) > 1 || !rates.is_idle(now));
    }
}
