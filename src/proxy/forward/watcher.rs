//! Following an answer whose price depends on what it says.

use std::net::SocketAddr;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use pingora::http::ResponseHeader;

use crate::domain::{Cost, Metered};
use crate::downstream::Connection;
use crate::errors::Failure;

/// It resolves when a call is to end, although neither side has ended it.
pub type Interruption = BoxFuture<'static, Failure>;

pub trait Watcher: Send + Sync {
    fn interruption(&self) -> Option<Interruption> {
        None
    }

    fn on_head(&mut self, head: &mut ResponseHeader, facts: HeadFacts) -> pingora::Result<()>;

    /// Runs before the call is settled. Returns whether what was bought has now passed, although the
    /// response may go on. An error makes the call free and ends it.
    fn on_piece(&mut self, _piece: &mut Option<Bytes>, _end: bool) -> Result<bool, Failure> {
        Ok(false)
    }

    /// Runs after the call is settled, if this piece is the last. It can put output in `piece`.
    fn after_piece(&mut self, _piece: &mut Option<Bytes>, _end: bool, _caller: &Connection) {}

    /// Returns the bytes that tell the caller of a failure, if the format has a way to.
    fn on_cut(&mut self, _cut: Cut<'_>) -> Option<Bytes> {
        None
    }

    fn standing(&self) -> Standing {
        Standing::default()
    }

    /// What a whole answer costs, if its head is enough to tell.
    fn cost_at_head(&self) -> Option<Cost> {
        None
    }

    /// `None` if it costs just what was reserved.
    fn usage(&self, _is_complete: bool) -> Option<Usage<'_>> {
        None
    }
}

#[derive(Clone, Copy)]
pub struct HeadFacts {
    pub is_billable: bool,
    pub has_body: bool,
    pub address: SocketAddr,
}

/// Why an answer will not reach its end.
#[derive(Clone, Copy)]
pub enum Cut<'a> {
    HangUp,
    /// Of the upstream or the gateway, after the head.
    Failure(&'a Failure),
}

/// How the answer so far bears on the charge. The default is a flat call's.
#[derive(Clone, Copy, Default)]
pub struct Standing {
    /// It has a successful status, and an error for a body.
    pub has_failed: bool,
    /// It is no failure, and yet nothing to pay for.
    pub is_worthless: bool,
    /// It counts as delivered even if it is never sent, as when the caller can get it elsewhere.
    pub is_collectable: bool,
    /// The part that has passed is worth paying for by itself.
    pub is_divisible: bool,
    /// The work is done, and what decides its charge is still to come.
    pub awaits_report: bool,
}

pub struct Usage<'a> {
    pub cost: Cost,
    pub metered: Option<Metered<'a>>,
    /// The answer was whole, and should have had a report that could be read.
    pub is_unreadable: bool,
}
