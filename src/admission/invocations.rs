//! The tool calls over REST that are running on this node, so that their accounts can cancel them.

use dashmap::DashMap;
use dashmap::mapref::entry::Entry;
use tokio::sync::oneshot;

use crate::base::ids::AccountId;

/// The account, the agent's id and the caller's `req_id`.
type Key = (AccountId, String, String);

/// The sender is taken by a cancellation. The entry stays until its call has ended.
#[derive(Default)]
pub struct Invocations(DashMap<Key, Option<oneshot::Sender<()>>>);

pub struct Running<'a> {
    pub cancelled: oneshot::Receiver<()>,
    all: &'a Invocations,
    key: Key,
}

impl Invocations {
    /// `None` if a call with this key is running.
    pub fn begin(&self, key: Key) -> Option<Running<'_>> {
        let (cancel, cancelled) = oneshot::channel();
        let Entry::Vacant(entry) = self.0.entry(key.clone()) else { return None };
        entry.insert(Some(cancel));
        Some(Running { cancelled, all: self, key })
    }

    /// Returns whether the call was running.
    pub fn cancel(&self, key: &Key) -> bool {
        self.0.get_mut(key).and_then(|mut it| it.take()).is_some_and(|it| it.send(()).is_ok())
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.all.0.remove(&self.key);
    }
}
