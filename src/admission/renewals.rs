//! Holding an account's calls while its plan is renewed or changed, so that none is priced by a period
//! that is over.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::{Mutex, mpsc};

use crate::auth::Account;
use crate::base::clock::Clock;
use crate::errors::{Failure, Reason};

/// Longer than it takes to get a fee out of other nodes' allowances.
const WAIT_MAX: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(5);
const QUEUED_MAX: usize = 1024;

/// The accounts that a call is waiting for, on their way to the job that renews plans.
pub struct Renewals {
    sender: mpsc::Sender<Arc<Account>>,
    receiver: Mutex<mpsc::Receiver<Arc<Account>>>,
}

impl Default for Renewals {
    fn default() -> Self {
        let (sender, receiver) = mpsc::channel(QUEUED_MAX);
        Self { sender, receiver: receiver.into() }
    }
}

impl Renewals {
    /// Returns once the account's record shows the period that holds now.
    pub async fn wait_for(&self, account: &Arc<Account>, clock: &Clock) -> Result<(), Failure> {
        let is_due = || account.record.load().is_due(clock.now());
        if is_due() {
            // If the queue is full, the job still finds the account within a second.
            let _ = self.sender.try_send(account.clone());
        }
        let settled = async {
            while account.is_changing_plan.load(Ordering::Acquire) || is_due() {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
        };
        let late = || Failure::briefly(Reason::LedgerUnavailable).because("a renewal is overdue");
        tokio::time::timeout(WAIT_MAX, settled).await.map_err(|_| late())
    }

    pub async fn next_awaited(&self) -> Option<Arc<Account>> {
        self.receiver.lock().await.recv().await
    }
}
