//! Making calls wait for the store's latest changes, while two processes serve one address.
//!
//! During an upgrade, a key can be issued by one process and used at once on the other. At any other
//! time this costs a call one load of a flag.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::{Notify, watch};

/// A store that is slower than this does not hold calls up any longer.
const WAIT_MAX: Duration = Duration::from_secs(1);

/// Between the calls and the job that polls the store. One poll serves all the calls that came before it.
#[derive(Default)]
pub struct CatchUp {
    is_wanted: AtomicBool,
    asked: Notify,
    polls_begun: AtomicU64,
    polls_ended: watch::Sender<u64>,
}

impl CatchUp {
    pub fn set_wanted(&self, is_wanted: bool) {
        self.is_wanted.store(is_wanted, SeqCst);
    }

    pub fn is_wanted(&self) -> bool {
        self.is_wanted.load(SeqCst)
    }

    /// Returns once a poll that began after this call has ended.
    pub async fn wait(&self) {
        let (next, mut ended) = (self.polls_begun.load(SeqCst) + 1, self.polls_ended.subscribe());
        self.asked.notify_one();
        let _ = tokio::time::timeout(WAIT_MAX, ended.wait_for(|&ended| ended >= next)).await;
    }

    /// Runs `poll` after `interval`, or as soon as a call waits for it.
    pub async fn poll_when_due<T>(&self, interval: Duration, poll: impl Future<Output = T>) -> T {
        let _ = tokio::time::timeout(interval, self.asked.notified()).await;
        let number = self.polls_begun.fetch_add(1, SeqCst) + 1;
        let outcome = poll.await;
        self.polls_ended.send_replace(number);
        outcome
    }
}
