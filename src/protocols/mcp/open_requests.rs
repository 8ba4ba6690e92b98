//! The requests of sessions that are open in this process, so that a cancellation can find its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use dashmap::DashMap;
use tokio::sync::Notify;

use super::ticket::Ticket;

#[derive(Clone, Default)]
pub struct OpenRequests(Arc<DashMap<String, Vec<Arc<OpenRequest>>>>);

pub struct OpenRequest {
    pub key: String,
    pub ticket: Ticket,
    pub cancelled: Notify,
    /// Once this is set, the answer is being charged or sent, and a cancellation comes too late.
    is_answered: AtomicBool,
}

pub struct RequestGuard {
    all: OpenRequests,
    pub request: Arc<OpenRequest>,
}

impl OpenRequests {
    pub fn open(&self, ticket: Ticket) -> RequestGuard {
        let key = ticket.key();
        let (cancelled, is_answered) = Default::default();
        let request = Arc::new(OpenRequest { key: key.clone(), ticket, cancelled, is_answered });
        self.0.entry(key).or_default().push(request.clone());
        RequestGuard { all: self.clone(), request }
    }

    pub fn find(&self, key: &str) -> Vec<Arc<OpenRequest>> {
        self.0.get(key).map(|found| found.clone()).unwrap_or_default()
    }
}

impl OpenRequest {
    pub fn mark_answered(&self) {
        self.is_answered.store(true, Relaxed);
    }

    pub fn is_answered(&self) -> bool {
        self.is_answered.load(Relaxed)
    }
}

impl Drop for RequestGuard {
    fn drop(&mut self) {
        self.all.0.remove_if_mut(&self.request.key, |_, open| {
            open.retain(|other| !Arc::ptr_eq(other, &self.request));
            open.is_empty()
        });
    }
}
