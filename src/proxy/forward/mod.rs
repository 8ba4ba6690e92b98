//! An admitted call: what it has selected, its attempts at the upstream, and the request that they send.

mod attempts;
mod delivery;
pub mod failover;
pub mod failure;
pub mod headers;
mod listening;
mod mapping;
mod masking;
mod request_body;
mod selection;
mod session_answer;
mod watcher;

use std::time::Duration;

pub use attempts::Attempts;
use bytes::Bytes;
pub use delivery::Delivery;
pub use mapping::Mapping;
pub use masking::PREVIEW_BYTES;
use pingora_proxy::Session;
pub use request_body::RequestBody;
pub use selection::Selection;
pub use session_answer::SessionAnswer;
pub use watcher::{Cut, HeadFacts, Interruption, Standing, Usage, Watcher};

use crate::admission::Admission;
use crate::admission::outcome::Answer;
use crate::auth::Caller;
use crate::domain::Tokens;
use crate::gateway::Worker;
use crate::incoming::Call;

/// What passes from hook to hook.
pub struct Context {
    pub call: Call,
    /// Set once the call is admitted.
    pub forward: Option<Box<Forward>>,
}

/// All that a hook after admission works on.
pub struct Admitted<'a> {
    pub worker: &'a Worker,
    pub session: &'a mut Session,
    pub call: &'a mut Call,
    pub forward: &'a mut Forward,
}

pub struct Forward {
    pub selection: Selection,
    /// `None` for a flat call.
    pub watcher: Option<Box<dyn Watcher>>,
    pub caller: Caller,
    pub admission: Admission,
    pub attempts: Attempts,
    pub body: RequestBody,
    pub response: Response,
}

/// What is known of the upstream's response so far.
#[derive(Default)]
pub struct Response {
    /// The uptime at which its final head came.
    pub head_at: Option<Duration>,
    pub answer: Answer,
    /// Whether any of its body has come.
    pub has_output: bool,
    /// How much of a body the watcher has given to be sent.
    pub bytes_given: usize,
    pub delivery: Option<Box<Delivery>>,
    /// The start of an error's body, if that was read before its head is judged.
    pub preview: Option<Bytes>,
    /// Set while the upstream's error is being replaced by ours.
    pub mapping: Option<Box<Mapping>>,
    pub tokens: Option<Tokens>,
    /// It had no report of its tokens or units that could be read.
    pub is_unreadable: bool,
    /// A model's answer was an error. Unlike a call's `failure`, that changes nothing that is sent.
    pub has_failed: bool,
    /// It was billable, was cut short, and was not charged.
    pub is_free_cut: bool,
}

impl Forward {
    pub fn standing(&self) -> Standing {
        self.watcher.as_ref().map(|watcher| watcher.standing()).unwrap_or_default()
    }

    /// Lets go of all that the call holds. Done before the last byte leaves, so that the caller's
    /// next request finds it free.
    pub fn release(&mut self) {
        self.attempts.finished();
        self.admission.end();
    }
}
