//! Rate counters that belong to no key or account record.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use foldhash::fast::RandomState;

use super::Rates;
use crate::base::ids::AccountId;

/// Past this, newcomers share one set of counters until idle ones have been forgotten.
const SUBJECTS_MAX: usize = 200_000;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum KeylessSubject {
    /// A caller of a public API.
    Address { api: Arc<str>, address: IpAddr },
    /// An account that reads its own statement.
    Reader(AccountId),
    /// An account that sends MCP messages which buy nothing.
    McpClient(AccountId),
    /// An address that uses the portal, signed in or not.
    Visitor(IpAddr),
    /// An account that uses the portal, or orders top-ups.
    Customer(AccountId),
    /// An account that makes or rotates keys in the portal.
    KeyMaker(AccountId),
    /// The log lines for the portal's refusals.
    PortalLog,
}

impl fmt::Display for KeylessSubject {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address { api, address } => write!(formatter, "guest:{api}:{address}"),
            Self::Reader(account) => write!(formatter, "reader:{}", account.0),
            Self::McpClient(account) => write!(formatter, "mcp:{}", account.0),
            Self::Visitor(address) => write!(formatter, "visitor:{address}"),
            Self::Customer(account) => write!(formatter, "customer:{}", account.0),
            Self::KeyMaker(account) => write!(formatter, "key-maker:{}", account.0),
            Self::PortalLog => formatter.write_str("portal-log"),
        }
    }
}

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
