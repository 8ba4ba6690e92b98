//! Whose calls a set of rate counters counts.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use crate::base::ids::AccountId;
use crate::domain::Owner;

/// Identifies a set of counters in Redis.
#[derive(Clone, Copy)]
pub enum RateOwner<'a> {
    Owner(Owner),
    Keyless(&'a KeylessSubject),
}

impl fmt::Display for RateOwner<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Owner(owner) => owner.fmt(formatter),
            Self::Keyless(subject) => subject.fmt(formatter),
        }
    }
}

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
