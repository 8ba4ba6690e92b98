//! Turning away a request while another with the same idempotency key is being served.

use dashmap::DashSet;

use crate::base::ids::AccountId;
use crate::errors::Reason;

/// The idempotency keys of the requests that this process is serving. Being only in memory, they
/// cannot outlive a crash.
#[derive(Default)]
pub struct InProgress(DashSet<(AccountId, String)>);

pub struct InProgressGuard<'a>(&'a InProgress, (AccountId, String));

impl InProgress {
    pub fn begin(&self, account: AccountId, key: &str) -> Result<InProgressGuard<'_>, Reason> {
        let key = (account, key.to_owned());
        self.0
            .insert(key.clone())
            .then(|| InProgressGuard(self, key))
            .ok_or(Reason::IdempotencyInProgress)
    }
}

impl Drop for InProgressGuard<'_> {
    fn drop(&mut self) {
        self.0.0.remove(&self.1);
    }
}
