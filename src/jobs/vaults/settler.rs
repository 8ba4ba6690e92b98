//! Working through the outbox, with one transaction in flight for each channel.
//!
//! A signed transaction is stored before it is sent. From then on nothing else is built for its vault
//! until its fate is certain: it succeeded, it failed, or a ledger has closed past its time bound and the
//! vault does not know its request ids. So whatever is lost or killed, each item is deducted once.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use foldhash::HashMap;

use super::{Job, JobError, Shared};
use crate::gateway::Gateway;
use crate::observe::metrics::{self, VaultOutcome, count_vault_transaction};
use crate::protocols::soroban::rpc::{ChainError, Status};
use crate::protocols::soroban::vault::{DUPLICATE_REQUEST_ID, INSUFFICIENT_BALANCE, UNAUTHORIZED};
use crate::protocols::soroban::{Bid, Chain, result_name};
use crate::store::{Batch, DeductionState, Submission};

/// Longer than a step should take. It only saves work: the store refuses a second settler's writes.
const LEASE: Duration = Duration::from_secs(60);
const RESEND_INTERVAL: Duration = Duration::from_secs(1);
const TRANSACTION_LIFE: Duration = Duration::from_secs(30);
const ATTEMPTS_MAX: u32 = 3;
/// The network charges the lowest fee that got in, so bidding high costs little.
const FEE_STEP: u32 = 10;

/// Times are the clock's uptime.
#[derive(Default)]
pub struct Settler {
    next_round: Duration,
    /// By the transaction's hash.
    sent: HashMap<String, Sent>,
    /// The close time of the newest Stellar ledger, in Unix seconds.
    ledger_time: u64,
    /// How many times the inclusion fee has been raised: once more after an expiry, once less after a success.
    fee_steps: u32,
}

#[derive(Default)]
struct Sent {
    resend_at: Duration,
    fee_steps: u32,
    was_declined: bool,
}

/// What every part of one step needs.
#[derive(Clone, Copy)]
struct Context<'a> {
    gateway: &'a Gateway,
    chain: &'a Chain,
    shared: &'a Shared,
}

impl Job for Settler {
    const HELD_UP: &str = "settlement is held up";

    fn step(
        &mut self,
        gateway: &Gateway,
        chain: &Chain,
        shared: &Shared,
    ) -> Result<bool, JobError> {
        let (context, store) = (Context { gateway, chain, shared }, &gateway.store);
        if gateway.clock.uptime() >= self.next_round {
            self.begin_round(context)?;
        }
        if !shared.has_lease.load(SeqCst) {
            return Ok(false);
        }
        let (mut in_flight, mut has_progressed) = (Vec::new(), false);
        for (submission, batch) in store.submissions()? {
            match self.pursue(context, &submission, &batch)? {
                true => has_progressed = true,
                false => in_flight.push(submission),
            }
        }
        self.sent.retain(|hash, _| in_flight.iter().any(|it| it.hash == *hash));

        let mut channels = chain.free_channels(in_flight.iter());
        channels.truncate(chain.channel_count().saturating_sub(in_flight.len()));
        let mut failure = None;
        for channel in channels {
            let Some(batch) = store.next_batch()? else { break };
            let now = self.ledger_time.max(gateway.clock.now().0.unsigned_abs() / 1000);
            let fee_factor = FEE_STEP.saturating_pow(self.fee_steps);
            let bid = Bid { channel, expires_at: now + TRANSACTION_LIFE.as_secs(), fee_factor };
            // One channel's trouble, such as an account that is not funded, must not idle the others.
            failure = self.submit(context, batch, bid).err().or(failure);
            has_progressed = true;
        }
        failure.map_or(Ok(has_progressed), Err)
    }
}

impl Settler {
    fn begin_round(
        &mut self,
        Context { gateway, chain, shared }: Context<'_>,
    ) -> Result<(), JobError> {
        let (store, now) = (&gateway.store, gateway.clock.now());
        self.next_round = gateway.clock.uptime() + chain.interval.min(LEASE / 4);
        let has_lease = store.take_settler_lease(gateway.ledger.holder(), now, now.after(LEASE))?;
        shared.has_lease.store(has_lease, SeqCst);
        if has_lease {
            store.gather(
                chain.min_settlement,
                chain.max_deduct,
                now.before(chain.interval),
                now,
            )?;
        }
        let totals = store.vault_totals()?;
        let age = totals.unsettled_since.map(|since| since.until(now)).unwrap_or_default();
        metrics::note_vaults(totals.unsettled, totals.shortfall, age, totals.uncollectable);
        Ok(())
    }

    fn submit(&mut self, context: Context<'_>, mut batch: Batch, bid: Bid) -> Result<(), JobError> {
        let Context { gateway, chain, shared } = context;
        let (store, now) = (&gateway.store, gateway.clock.now());
        let mut prepared = shared
            .check_network(chain)
            .and_then(|()| chain.prepare(&batch.contract, &batch.items, bid));
        if matches!(prepared, Err(ChainError::Contract(_) | ChainError::FeeTooHigh(_)))
            && batch.items.len() > 1
        {
            // A batch fails as a whole, and one bad item must not hold up the rest.
            batch.items.truncate(1);
            prepared = chain.prepare(&batch.contract, &batch.items, bid);
        }
        let error = match prepared {
            Ok(submission)
                if store.record_submission(&submission, &batch, chain.channel_count())? =>
            {
                return self.send(context, &submission, &batch);
            }
            Ok(_) => return Ok(()),
            Err(ChainError::Contract(DUPLICATE_REQUEST_ID)) => {
                return Ok(store.confirm(&batch, None, chain.max_unsettled, now)?);
            }
            Err(error) => error,
        };
        let mut state = DeductionState::Rejected;
        match error {
            ChainError::Timeout => state = DeductionState::TimedOut,
            ChainError::Contract(INSUFFICIENT_BALANCE) => state = DeductionState::Unfunded,
            ChainError::Contract(UNAUTHORIZED) | ChainError::Trapped => {
                shared.suspects.lock().insert(batch.account);
            }
            ChainError::FeeTooHigh(needed) => {
                count_vault_transaction(VaultOutcome::FeeTooHigh);
                tracing::error!(
                    contract = batch.contract,
                    needed,
                    "a deduction costs more than `max_fee`"
                );
            }
            _ => {}
        }
        store.abandon(&batch, state, now)?;
        Err(error.into())
    }

    /// Returns whether the transaction's fate is now certain.
    fn pursue(
        &mut self,
        context: Context<'_>,
        submission: &Submission,
        batch: &Batch,
    ) -> Result<bool, JobError> {
        let Context { gateway, chain, shared } = context;
        let (store, hash, contract) = (&gateway.store, &submission.hash, &batch.contract);
        let found = chain.look_up(hash)?;
        shared.ledger.fetch_max(found.latest_ledger, SeqCst);
        self.ledger_time = found.latest_ledger_close_time;
        let applied = match (found.status, batch.items.first()) {
            (Status::NotFound, _) if self.ledger_time <= submission.expires_at.unsigned_abs() => {
                if self.sent.get(hash).is_none_or(|sent| gateway.clock.uptime() >= sent.resend_at) {
                    self.send(context, submission, batch)?;
                }
                return Ok(false);
            }
            // A node forgets old transactions, but the vault remembers their request ids.
            (Status::NotFound, Some(item)) => chain.is_processed(contract, &item.id)?,
            (status, _) => status == Status::Success,
        };
        // Counted from the transaction's own fee, so that several which end together move it one step.
        let fee_steps = self.sent.get(hash).map_or(self.fee_steps, |sent| sent.fee_steps);
        if applied {
            store.confirm(batch, Some(hash), chain.max_unsettled, gateway.clock.now())?;
            count_vault_transaction(VaultOutcome::Confirmed);
            self.fee_steps = fee_steps.saturating_sub(1);
        } else if store.void_submission(hash)? {
            if found.status == Status::Failed {
                count_vault_transaction(VaultOutcome::Failed);
                let result = result_name(found.result_xdr.as_deref());
                tracing::warn!(hash, contract, result, "a deduction failed on the chain");
            } else {
                count_vault_transaction(VaultOutcome::Expired);
                self.fee_steps = (fee_steps + 1).min(u32::MAX.ilog(FEE_STEP));
                tracing::warn!(
                    hash,
                    contract,
                    "a deduction expired, so the next offers a higher fee"
                );
            }
            if batch.items.iter().any(|item| item.attempts >= ATTEMPTS_MAX) {
                store.abandon(batch, DeductionState::Rejected, gateway.clock.now())?;
            }
        }
        Ok(true)
    }

    fn send(
        &mut self,
        context: Context<'_>,
        submission: &Submission,
        batch: &Batch,
    ) -> Result<(), JobError> {
        let (hash, contract) = (&submission.hash, &batch.contract);
        let first = Sent { fee_steps: self.fee_steps, ..Sent::default() };
        let sent = self.sent.entry(hash.clone()).or_insert(first);
        sent.resend_at = context.gateway.clock.uptime() + RESEND_INTERVAL;
        if let Some(result) = context.chain.send(submission)?.filter(|_| !sent.was_declined) {
            sent.was_declined = true;
            count_vault_transaction(VaultOutcome::Declined);
            tracing::warn!(
                hash,
                contract,
                result,
                "the node declined a deduction, which will be sent again"
            );
        }
        Ok(())
    }
}
