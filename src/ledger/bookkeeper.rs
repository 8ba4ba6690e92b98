//! The ledger's thread. It does all that touches the store, so that no call has to.

use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::journal::{self, Journal};
use super::refills::Refills;
use crate::domain::Epoch;
use crate::store::{Payer, StoreError};

/// How often the journal is folded, and recalled allowances are handed back.
const TICK: Duration = Duration::from_millis(100);
/// How often the journals of dead processes are looked for.
const RECOVERY_INTERVAL: Duration = Duration::from_secs(1);
/// An allowance that sees no call from one sweep to the next goes back to the store. It is
/// long, so that a customer who calls every few minutes does not wait for a refill each time.
const SWEEP_INTERVAL: Duration = Duration::from_mins(10);

pub struct Bookkeeper {
    pub journal: Journal,
    pub refills: Refills,
    pub home: PathBuf,
}

impl Bookkeeper {
    pub fn run(mut self) -> Result<(), StoreError> {
        let [mut ticked, mut posted, mut recovered] = [Instant::now(); 3];
        let ledger = self.refills.ledger.clone();
        let mut swept = ledger.clock.uptime();
        while !self.refills.stopping {
            if !self.refills.awaits_fold() {
                self.refills.serve(TICK.saturating_sub(ticked.elapsed()));
            }
            if !self.refills.awaits_fold() && ticked.elapsed() < TICK {
                continue;
            }
            ticked = Instant::now();
            let flushes = std::mem::take(&mut self.refills.flushes);
            let deferred = std::mem::take(&mut self.refills.deferred);
            let excesses: Vec<_> = deferred.iter().map(|it| it.excess_journalled()).collect();
            let folded = self.tick();
            if folded.is_ok() {
                deferred.iter().zip(excesses).for_each(|(it, excess)| it.excess_folded(excess));
            }
            let mut result = self.refills.after_fold(folded, deferred);
            flushes.into_iter().for_each(|flush| flush.send(result.is_ok()).unwrap_or(()));
            if posted.elapsed() >= TICK {
                posted = ticked;
                result = result.and_then(|()| self.refills.store.post_some());
            }
            if recovered.elapsed() >= RECOVERY_INTERVAL || !ledger.is_in_touch() {
                recovered = ticked;
                result = result.and_then(|()| self.recover());
            }
            let now = ledger.clock.uptime();
            if now - swept >= SWEEP_INTERVAL {
                swept = now;
                result = result.and_then(|()| self.refills.sweep());
            }
            self.refills.report(result.as_ref().err());
        }
        // With its lock released, this process counts as dead, and ordinary recovery folds its
        // journal.
        drop(self.journal);
        journal::recover(&self.home, &*self.refills.store, ledger.clock.now())
    }

    /// Folds the journal, and returns the epoch in which that began.
    fn tick(&mut self) -> Result<Epoch, StoreError> {
        let (store, ledger) = (self.refills.store.clone(), self.refills.ledger.clone());
        let (rotated, epoch) = (self.journal.rotate(), ledger.lease.epoch());
        let mut payer = Payer::Running(ledger.holder);
        // Between two epochs, the store may have less than this process thinks.
        if !self.refills.is_registered(epoch) {
            payer = Payer::Recovering(ledger.holder);
            if let bytes @ 1.. = self.journal.rewind(&*store)? {
                tracing::error!(
                    bytes,
                    "the store has gone back in time; folding its lost charges again"
                );
            }
        }
        ledger.backlog_bytes.store(self.journal.backlog(), Ordering::Relaxed);
        self.journal.fold(&*store, payer, || self.refills.between_batches())?;
        self.refills.yield_wanted()?;
        rotated?;
        Ok(epoch)
    }

    fn recover(&self) -> Result<(), StoreError> {
        journal::recover(&self.home, &*self.refills.store, self.refills.ledger.clock.now())?;
        self.refills.reclaim()
    }
}
