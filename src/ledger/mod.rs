//! Money and quotas: reserve, then settle or void. Knows nothing of HTTP.
//!
//! A process spends only from allowances that the store has granted it, so no number of
//! threads or processes can overspend. A charge goes to a local journal first, and the bookkeeper
//! folds it into the store later.

mod allowance;
mod bookkeeper;
mod cascade;
mod journal;
mod lease;
mod portion;
mod refills;
mod reservation;
mod tariffed;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use allowance::{Allowance, Take};
use bookkeeper::Bookkeeper;
pub use cascade::Timing;
use dashmap::DashMap;
pub use journal::{Commit, await_folded, damaged_journals, recover};
use journal::{Journal, JournalWriter};
use lease::Lease;
use portion::Portion;
use refills::{Refills, Request};
pub use reservation::{ChargeWriter, Receipt, Reservation};
use tokio::sync::oneshot;

use crate::base::clock::{Clock, Timestamp};
use crate::base::ids::AccountId;
use crate::config::SyncPolicy;
use crate::domain::{BudgetId, Claim, Money};
use crate::errors::{Failure, Reason};
use crate::store::{Holder, Store, StoreError};

/// The longest a call waits for the store, or for another process to hand an allowance back.
const REFILL_WAIT_MAX: Duration = Duration::from_secs(2);
/// The pause between refills while another process holds what a call needs.
const CONTENDED_RETRY: Duration = Duration::from_millis(20);
/// Past this much unfolded journal the store is not keeping up, and paid calls are refused.
const BACKLOG_BYTES_MAX: u64 = 256 * 1024 * 1024;
/// How often a claim for part of a budget asks again for less, when other calls keep taking it first.
const PARTIAL_ATTEMPTS_MAX: usize = 8;
const REQUESTS_QUEUED_MAX: usize = 16 * 1024;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum LedgerError {
    /// Holds the position of the claim that did not fit.
    #[error("the budget is used up")]
    Exhausted(usize),
    /// Holds the end of the period.
    #[error("the plan's tiers are used up")]
    PastTiers(Timestamp),
    #[error("the ledger cannot be written")]
    Unavailable,
    #[error("too much is waiting to be settled")]
    Unsettled,
}

impl From<LedgerError> for Failure {
    fn from(error: LedgerError) -> Self {
        match error {
            LedgerError::Exhausted(_) => Reason::BalanceInsufficient.into(),
            LedgerError::PastTiers(_) => Reason::QuotaUnits.into(),
            LedgerError::Unavailable => Self::briefly(Reason::LedgerUnavailable),
            LedgerError::Unsettled => Self::briefly(Reason::SettlementBehind),
        }
    }
}

pub struct Ledger {
    allowances: DashMap<BudgetId, Arc<Allowance>, foldhash::fast::RandomState>,
    writers: Arc<[Arc<JournalWriter>]>,
    requests: SyncSender<Request>,
    holder: Holder,
    clock: Arc<Clock>,
    lease: Lease,
    backlog_bytes: AtomicU64,
}

/// The running bookkeeper.
pub struct Bookkeeping {
    requests: SyncSender<Request>,
    thread: JoinHandle<Result<(), StoreError>>,
}

impl Ledger {
    /// Replays what earlier processes left behind, then opens a journal with one writer per worker.
    pub fn open(
        store_dir: &Path,
        store: Arc<dyn Store>,
        clock: Arc<Clock>,
        writers: usize,
        policy: SyncPolicy,
    ) -> Result<(Arc<Self>, Bookkeeping), StoreError> {
        recover(store_dir, &*store, clock.now())?;
        let holder = Holder::random();
        let journal = Journal::create(store_dir, holder, writers, policy)?;

        let (sender, requests) = mpsc::sync_channel(REQUESTS_QUEUED_MAX);
        let ledger = Arc::new(Self {
            allowances: DashMap::default(),
            writers: journal.writers(),
            requests: sender.clone(),
            holder,
            lease: Lease::new(store.lease(), &clock),
            clock,
            backlog_bytes: AtomicU64::new(0),
        });
        let refills = Refills::open(ledger.clone(), store, requests)?;
        let bookkeeper = Bookkeeper { journal, refills, home: store_dir.to_owned() };
        let thread = thread::Builder::new().name("bookkeeper".into()).spawn(|| bookkeeper.run())?;
        Ok((ledger, Bookkeeping { requests: sender, thread }))
    }

    pub fn charge_writer(&self, worker: usize) -> ChargeWriter<'_> {
        ChargeWriter { writer: &self.writers[worker % self.writers.len()] }
    }

    /// Holds every claim, or none. It waits only when an allowance has to be refilled first.
    pub async fn reserve(&self, claims: &[Claim]) -> Result<Reservation, LedgerError> {
        if !claims.is_empty() && !self.is_writable() {
            return Err(LedgerError::Unavailable);
        }
        let mut reservation = Reservation::default();
        for (position, claim) in claims.iter().enumerate() {
            reservation.portions.push(self.reserve_all(claim, position).await?);
        }
        Ok(reservation)
    }

    /// Holds as much of each claim as its budget has left.
    pub async fn reserve_most(&self, claims: &[Claim]) -> Result<Reservation, LedgerError> {
        if !self.is_writable() {
            return Err(LedgerError::Unavailable);
        }
        let mut reservation = Reservation::default();
        for claim in claims {
            reservation.portions.push(self.reserve_part(claim.clone()).await?);
        }
        Ok(reservation)
    }

    /// What is neither spent nor reserved here, as of the last refill. `None` if that is not known.
    pub fn remaining(&self, budget: &BudgetId) -> Option<i64> {
        self.allowances.get(budget)?.remaining()
    }

    /// What this process's calls in flight may still take from the account.
    pub fn reserved(&self, account: AccountId) -> Money {
        let allowance = self.allowances.get(&BudgetId::balance(account));
        Money::from_units(allowance.map_or(0, |allowance| allowance.reserved()))
    }

    /// Call this after every credit. Otherwise a balance that was seen empty keeps refusing calls.
    pub fn credited(&self, account: AccountId) {
        self.replenished(&BudgetId::balance(account));
        self.replenished(&BudgetId::overdraft(account));
    }

    fn replenished(&self, budget: &BudgetId) {
        if let Some(allowance) = self.allowances.get(budget) {
            allowance.replenished();
        }
    }

    /// Returns to the store what this process holds of the account's balance and has not reserved,
    /// as far as it can.
    pub async fn hand_back(&self, account: AccountId) {
        let allowance = self.allowances.get(&BudgetId::balance(account)).map(|it| it.clone());
        if let Some(allowance) = allowance {
            allowance.give_up();
            let _ = self.requests.try_send(Request::Refill(allowance));
        }
        let _ = self.flush().await;
    }

    /// Returns once the store holds every charge that was settled before the call.
    pub async fn flush(&self) -> Result<(), LedgerError> {
        let (done, flushed) = oneshot::channel();
        self.requests.try_send(Request::Flush(done)).map_err(|_| LedgerError::Unavailable)?;
        flushed.await.unwrap_or(false).then_some(()).ok_or(LedgerError::Unavailable)
    }

    pub fn holder(&self) -> Holder {
        self.holder
    }

    pub fn is_writable(&self) -> bool {
        self.lease.may_spend(&self.clock)
            && self.backlog_bytes() <= BACKLOG_BYTES_MAX
            && !self.writers.iter().any(|writer| writer.is_broken())
    }

    /// Whether charges reach the store, or will as soon as an outage of it is over.
    pub fn is_ready(&self) -> bool {
        self.is_writable() && !self.lease.is_stuck()
    }

    /// Whether the store answers. In a cluster a node goes on for a while without it.
    pub fn is_in_touch(&self) -> bool {
        self.lease.is_in_touch(&self.clock)
    }

    /// Discards every allowance. This is for when a commit was not confirmed, so that only the
    /// store knows what is left.
    pub fn start_afresh(&self) {
        self.lease.end_epoch();
    }

    pub fn backlog_bytes(&self) -> u64 {
        self.backlog_bytes.load(Ordering::Relaxed)
    }

    fn allowance(&self, budget: &BudgetId) -> Arc<Allowance> {
        let epoch = self.lease.epoch();
        if let Some(allowance) = self.allowances.get(budget).filter(|it| it.epoch >= epoch) {
            return allowance.clone();
        }
        let fresh = || Arc::new(Allowance::new(budget.clone(), epoch));
        let mut allowance = self.allowances.entry(budget.clone()).or_insert_with(fresh);
        if allowance.epoch < epoch {
            *allowance = fresh();
        }
        allowance.clone()
    }

    /// `position` is what [`LedgerError::Exhausted`] is to hold.
    async fn reserve_all(&self, claim: &Claim, position: usize) -> Result<Portion, LedgerError> {
        let allowance = self.allowance(&claim.budget);
        match self.take(&allowance, claim, position) {
            // The store is unreachable, and the account may have been credited there since it ran out.
            Some(Err(LedgerError::Exhausted(_))) if !self.is_in_touch() => {
                return Err(LedgerError::Unavailable);
            }
            Some(taken) => taken?,
            None => Box::pin(self.take_after_refill(&allowance, claim, position)).await?,
        }
        Ok(Portion::new(allowance, claim.amount))
    }

    /// For a claim that goes on to another budget with what this one lacks.
    async fn reserve_part(&self, mut claim: Claim) -> Result<Portion, LedgerError> {
        let allowance = self.allowance(&claim.budget);
        for _ in 0..PARTIAL_ATTEMPTS_MAX {
            let is_obtainable = || allowance.obtainable().is_none_or(|most| most >= claim.amount);
            match self.take(&allowance, &claim, 0) {
                Some(Ok(())) => return Ok(Portion::new(allowance, claim.amount)),
                None if is_obtainable() => {
                    match Box::pin(self.take_after_refill(&allowance, &claim, 0)).await {
                        Ok(()) => return Ok(Portion::new(allowance, claim.amount)),
                        Err(LedgerError::Exhausted(_)) => {}
                        Err(error) => return Err(error),
                    }
                }
                _ => {}
            }
            claim.amount = allowance.obtainable().map_or(claim.amount, |it| it.min(claim.amount));
            if claim.amount <= 0 {
                return Ok(Portion::new(allowance, 0));
            }
        }
        let taken = allowance.take_at_hand(claim.amount);
        Ok(Portion::new(allowance, taken))
    }

    /// Whether the claim was taken, or `None` when only the store can tell.
    fn take(
        &self,
        allowance: &Arc<Allowance>,
        claim: &Claim,
        position: usize,
    ) -> Option<Result<(), LedgerError>> {
        let (taken, refill) = match allowance.take(claim) {
            Take::Taken { refill } => (Some(Ok(())), refill),
            Take::Short { refill } => (None, refill),
            Take::Exhausted => (Some(Err(LedgerError::Exhausted(position))), false),
            Take::Withheld => (Some(Err(LedgerError::Unsettled)), false),
        };
        if refill && self.requests.try_send(Request::Refill(allowance.clone())).is_err() {
            allowance.not_queued();
        }
        taken
    }

    async fn take_after_refill(
        &self,
        allowance: &Arc<Allowance>,
        claim: &Claim,
        position: usize,
    ) -> Result<(), LedgerError> {
        let _awaited = allowance.await_amount(claim.amount);
        let attempts = async {
            while self.is_in_touch() && allowance.epoch == self.lease.epoch() {
                let mut changed = pin!(allowance.changed.notified());
                changed.as_mut().enable();
                if let Some(taken) = self.take(allowance, claim, position) {
                    return taken;
                }
                changed.await;
                if allowance.lacks_what_others_hold(claim.amount) {
                    tokio::time::sleep(CONTENDED_RETRY).await;
                }
            }
            Err(LedgerError::Unavailable)
        };
        match tokio::time::timeout(REFILL_WAIT_MAX, attempts).await {
            Ok(result) => result,
            // The other process's own calls have reserved the rest.
            Err(_)
                if allowance.lacks_what_others_hold(claim.amount)
                    && !allowance.is_stranded()
                    && self.is_in_touch() =>
            {
                allowance.others_kept_theirs();
                Err(LedgerError::Exhausted(position))
            }
            Err(_) => Err(LedgerError::Unavailable),
        }
    }
}

impl Bookkeeping {
    /// Folds the journal and hands every allowance back. No call may settle after this.
    pub fn close(self) -> Result<(), StoreError> {
        let _ = self.requests.send(Request::Stop);
        let died = |_| Err(std::io::Error::other("the bookkeeper panicked").into());
        self.thread.join().unwrap_or_else(died)
    }
}
