//! Working through the outbox, one transaction at a time.
//!
//! A signed transaction is stored before it is sent. From then on nothing else is built until its
//! fate is certain: it succeeded, it failed, or a ledger has closed past its time bound and the vault
//! does not know its request ids. So whatever is lost or killed, each item is deducted once.

use std::time::Duration;

use crate::gateway::Gateway;
use crate::observe::metrics;
use crate::protocols::soroban::Chain;
use crate::protocols::soroban::rpc::{ChainError, Status};
use crate::protocols::soroban::vault::{DUPLICATE_REQUEST_ID, INSUFFICIENT_BALANCE};
use crate::store::{Batch, DeductionState, StoreError, Submission};

/// Longer than a step can take. It only saves work: the store refuses a second settler's writes.
const LEASE: Duration = Duration::from_secs(60);
const RESEND_INTERVAL: Duration = Duration::from_secs(1);
const TRANSACTION_LIFE: Duration = Duration::from_secs(30);
const ATTEMPTS_MAX: u32 = 3;

#[derive(Debug, thiserror::Error)]
pub enum SettleError {
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Times are the clock's uptime.
#[derive(Default)]
pub struct Settler {
    /// The passphrase that the node has confirmed.
    network: Option<String>,
    next_round: Duration,
    has_lease: bool,
    next_resend: Duration,
    /// The newest Stellar ledger that the RPC node has reported. A balance read at an older one
    /// could miss a deduction.
    ledger: u32,
    ledger_time: u64,
}

impl Settler {
    /// Does a little of what is due, and returns whether there is more. Blocks.
    pub fn step(&mut self, gateway: &Gateway, chain: &Chain) -> Result<bool, SettleError> {
        let (store, now, uptime) = (&gateway.store, gateway.clock.now(), gateway.clock.uptime());
        if uptime >= self.next_round {
            self.next_round = uptime + chain.interval.min(LEASE / 4);
            self.has_lease =
                store.take_settler_lease(gateway.ledger.holder(), now, now.after(LEASE))?;
            if self.has_lease {
                store.gather(chain.max_deduct, now.before(chain.interval), now)?;
            }
            let totals = store.vault_totals()?;
            let age = totals.unsettled_since.map(|since| since.until(now)).unwrap_or_default();
            metrics::note_vaults(totals.unsettled, totals.shortfall, age);
        }
        if !self.has_lease {
            return Ok(false);
        }
        if let Some((submission, batch)) = store.submission()? {
            return self.pursue(gateway, chain, &submission, &batch);
        }
        let observed = self.observe(gateway, chain);
        match store.next_batch()? {
            Some(batch) => self.submit(gateway, chain, batch).and(observed).map(|_| true),
            None => observed,
        }
    }

    /// Reads the balance of the vault whose turn it is.
    fn observe(&mut self, gateway: &Gateway, chain: &Chain) -> Result<bool, SettleError> {
        let now = gateway.clock.now();
        let Some(vault) = gateway.store.take_due_vault(now, now.after(chain.interval))? else {
            return Ok(false);
        };
        self.check_network(chain)?;
        let (balance, ledger) = chain.balance(&vault.contract)?;
        if ledger >= self.ledger {
            gateway.store.observe_vault(
                &vault,
                balance,
                chain.max_unsettled,
                gateway.clock.now(),
            )?;
        }
        Ok(true)
    }

    fn submit(
        &mut self,
        gateway: &Gateway,
        chain: &Chain,
        mut batch: Batch,
    ) -> Result<(), SettleError> {
        let (store, now) = (&gateway.store, gateway.clock.now());
        let expires_at =
            self.ledger_time.max(now.0.unsigned_abs() / 1000) + TRANSACTION_LIFE.as_secs();
        let mut prepared = self
            .check_network(chain)
            .and_then(|()| chain.prepare(&batch.contract, &batch.items, expires_at));
        if matches!(prepared, Err(ChainError::Contract(_))) && batch.items.len() > 1 {
            // A batch fails as a whole, and one bad item must not hold up the rest.
            batch.items.truncate(1);
            prepared = chain.prepare(&batch.contract, &batch.items, expires_at);
        }
        match prepared {
            Ok(submission) if store.record_submission(&submission, &batch)? => {
                self.send(gateway, chain, &submission)
            }
            Ok(_) => Ok(()),
            Err(ChainError::Contract(DUPLICATE_REQUEST_ID)) => {
                Ok(store.confirm(&batch, None, chain.max_unsettled, now)?)
            }
            Err(error) => {
                let state = match error {
                    ChainError::Timeout => DeductionState::TimedOut,
                    ChainError::Contract(INSUFFICIENT_BALANCE) => DeductionState::Unfunded,
                    _ => DeductionState::Rejected,
                };
                store.abandon(&batch, state, now)?;
                Err(error.into())
            }
        }
    }

    fn pursue(
        &mut self,
        gateway: &Gateway,
        chain: &Chain,
        submission: &Submission,
        batch: &Batch,
    ) -> Result<bool, SettleError> {
        let (store, found) = (&gateway.store, chain.look_up(&submission.hash)?);
        (self.ledger, self.ledger_time) =
            (self.ledger.max(found.latest_ledger), found.latest_ledger_close_time);
        let applied = match (found.status, batch.items.first()) {
            (Status::NotFound, _)
                if found.latest_ledger_close_time <= submission.expires_at.unsigned_abs() =>
            {
                if gateway.clock.uptime() >= self.next_resend {
                    self.send(gateway, chain, submission)?;
                }
                return Ok(false);
            }
            // A node forgets old transactions, but the vault remembers their request ids.
            (Status::NotFound, Some(item)) => chain.is_processed(&batch.contract, &item.id)?,
            (status, _) => status == Status::Success,
        };
        if applied {
            store.confirm(
                batch,
                Some(&submission.hash),
                chain.max_unsettled,
                gateway.clock.now(),
            )?;
        } else if store.void_submission(&submission.hash)?
            && batch.items.iter().any(|item| item.attempts >= ATTEMPTS_MAX)
        {
            store.abandon(batch, DeductionState::Rejected, gateway.clock.now())?;
        }
        Ok(true)
    }

    fn send(
        &mut self,
        gateway: &Gateway,
        chain: &Chain,
        submission: &Submission,
    ) -> Result<(), SettleError> {
        self.next_resend = gateway.clock.uptime() + RESEND_INTERVAL;
        Ok(chain.send(submission)?)
    }

    fn check_network(&mut self, chain: &Chain) -> Result<(), ChainError> {
        if self.network.as_ref() != Some(&chain.passphrase) {
            chain.check_network()?;
            self.network = Some(chain.passphrase.clone());
        }
        Ok(())
    }
}
