//! Fixed rates for requests that buy nothing. Each node counts them by itself.

use std::net::IpAddr;
use std::num::NonZeroU64;

use super::{AdmissionControl, RateCheck};
use crate::auth::subscriber;
use crate::base::ids::AccountId;
use crate::domain::{Layered, Limits};
use crate::errors::Failure;
use crate::limits::{KeylessSubject, Limited, Permit, RateOwner};

/// Every text that a key has had stays in every node's memory, so a customer may make only so many.
const KEY_TEXTS_PER_DAY: u64 = 100;

impl AdmissionControl {
    /// For an account's free requests that read the store, such as `GET /v1/account`.
    pub fn pace_reads(&self, account: AccountId) -> Result<(), Failure> {
        self.count(KeylessSubject::Reader(account), &steady(5, 30))
    }

    pub fn pace_visitor(&self, address: IpAddr) -> Result<(), Failure> {
        self.count(KeylessSubject::Visitor(subscriber(address)), &steady(50, 500))
    }

    pub fn pace_customer(&self, account: AccountId) -> Result<(), Failure> {
        self.count(KeylessSubject::Customer(account), &steady(10, 200))
    }

    /// Anyone can be refused, and must not be able to fill the log by it.
    pub fn may_log_portal_refusal(&self) -> bool {
        self.count(KeylessSubject::PortalLog, &steady(20, 200)).is_ok()
    }

    pub fn pace_new_keys(&self, account: AccountId) -> Result<(), Failure> {
        let limits = Limits { rpd: NonZeroU64::new(KEY_TEXTS_PER_DAY), ..Limits::default() };
        self.count(KeylessSubject::KeyMaker(account), &limits)
    }

    /// In place of [`Self::check_rates`] for an MCP message that buys nothing, so that a handshake does not
    /// use up the caller's own limits.
    pub fn check_free_rate(&self, account: AccountId) -> RateCheck {
        let permit = self.pace(KeylessSubject::McpClient(account), &free_messages());
        RateCheck { permit, quotas: Vec::new(), tariff: None, at: self.clock.now() }
    }

    /// For those that are written to the store. They share the rate of free messages.
    pub fn pace_cancellations(&self, account: AccountId) -> Result<(), Failure> {
        self.count(KeylessSubject::McpClient(account), &free_messages())
    }

    fn count(&self, subject: KeylessSubject, limits: &Limits) -> Result<(), Failure> {
        self.pace(subject, limits).map(|mut permit| permit.keep_request())
    }

    fn pace(&self, subject: KeylessSubject, limits: &Limits) -> Result<Permit, Failure> {
        let limited = Limited {
            owner: RateOwner::Keyless(&subject),
            rates: &self.keyless_rates.of(&subject),
            limits: Layered::only(limits),
        };
        Permit::acquire(&[limited], 0, self.clock.uptime(), self.clock.now())
    }
}

fn free_messages() -> Limits {
    steady(50, 1000)
}

fn steady(per_second: u64, at_once: u64) -> Limits {
    Limits {
        rps: NonZeroU64::new(per_second),
        burst: NonZeroU64::new(at_once),
        ..Limits::default()
    }
}
