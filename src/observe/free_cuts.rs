//! Counting each account's free cuts: billable responses that were cut short and not charged.
//!
//! An honest account has a few, when its upstream fails. One that has learned to provoke them stands out.

use dashmap::DashMap;

use crate::base::ids::AccountId;

/// The counts that the store does not have yet.
#[derive(Default)]
pub struct FreeCuts(DashMap<AccountId, i64>);

impl FreeCuts {
    pub fn add(&self, account: AccountId, count: i64) {
        *self.0.entry(account).or_default() += count;
    }

    /// Gives the counts to `write`, and keeps them if that fails.
    pub fn save<E>(
        &self,
        write: impl FnOnce(&[(AccountId, i64)]) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut counts = Vec::new();
        self.0.retain(|account, count| {
            counts.push((*account, *count));
            false
        });
        if counts.is_empty() {
            return Ok(());
        }
        write(&counts)
            .inspect_err(|_| counts.iter().for_each(|&(account, count)| self.add(account, count)))
    }
}
