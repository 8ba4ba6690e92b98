//! The ledger's thread. It does all that touches the store, so that no call has to.

use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::checkouts::Checkouts;
use super::journal::{self, Journal};
use crate::domain::Term;
use crate::store::{Payer, StoreError};

/// How often the journal is folded, and recalled allowances are handed back.
const TICK: Duration = Duration::from_millis(100);
/// How often the journals of dead processes are looked for.
const RECOVERY_INTERVAL: Duration = Duration::from_secs(1);
/// An allowance that sees no call from one sweep to the next goes back to the store. It is
/// long, so that a customer who calls every few minutes does not wait for a checkout each time.
const SWEEP_INTERVAL: Duration = Duration::from_mins(10);

pub struct Bookkeeper {
    pub journal: Journal,
    pub checkouts: Checkouts,
    pub home: PathBuf,
}

impl Bookkeeper {
    pub fn run(mut self) -> Result<(), StoreError> {
        let [mut ticked, mut posted, mut recovered] = [Instant::now(); 3];
        let ledger = self.checkouts.ledger.clone();
        let mut swept = ledger.clock.uptime();
        while !self.checkouts.stopping {
            if !self.checkouts.awaits_fold() {
                self.checkouts.serve(TICK.saturating_sub(ticked.elapsed()));
            }
            if !self.checkouts.awaits_fold() && ticked.elapsed() < TICK {
                continue;
            }
            ticked = Instant::now();
            let flushes = std::mem::take(&mut self.checkouts.flushes);
            let deferred = std::mem::take(&mut self.checkouts.deferred);
            let excesses: Vec<_> = deferred.iter().map(|it| it.excess_journalled()).collect();
            let folded = self.tick();
            if folded.is_ok() {
                deferred.iter().zip(excesses).for_each(|(it, excess)| it.excess_folded(excess));
            }
            let mut result = self.checkouts.after_fold(folded, deferred);
            flushes.into_iter().for_each(|flush| flush.send(result.is_ok()).unwrap_or(()));
            if posted.elapsed() >= TICK {
                posted = ticked;
                result = result.and_then(|()| self.checkouts.store.post_some());
            }
            if recovered.elapsed() >= RECOVERY_INTERVAL || !ledger.is_in_touch() {
                recovered = ticked;
                result = result.and_then(|()| self.recover());
            }
            let now = ledger.clock.uptime();
            if now - swept >= SWEEP_INTERVAL {
                swept = now;
                result = result.and_then(|()| self.checkouts.sweep());
            }
            self.checkouts.report(result.as_ref().err());
        }
        // With its lock released, this process counts as dead, and ordinary recovery folds its
        // journal.
        drop(self.journal);
        journal::recover(&self.home, &*self.checkouts.store, ledger.clock.now())
    }

    /// Folds the journal, and returns the term in which that began.
    fn tick(&mut self) -> Result<Term, StoreError> {
        let (store, ledger) = (self.checkouts.store.clone(), self.checkouts.ledger.clone());
        let (rotated, term) = (self.journal.rotate(), ledger.lease.term());
        let mut payer = Payer::Running(ledger.holder);
        // Between two terms, the store may have less than this process thinks.
        if !self.checkouts.is_registered(term) {
            payer = Payer::Recovering(ledger.holder);
            if let bytes @ 1.. = self.journal.rewind(&*store)? {
                tracing::error!(
                    bytes,
                    "the store has gone back in time; folding its lost charges again"
                );
            }
        }
        ledger.backlog_bytes.store(self.journal.backlog(), Ordering::Relaxed);
        self.journal.fold(&*store, payer, || self.checkouts.between_batches())?;
        self.checkouts.yield_wanted()?;
        rotated?;
        Ok(term)
    }

    fn recover(&self) -> Result<(), StoreError> {
        journal::recover(&self.home, &*self.checkouts.store, self.checkouts.ledger.clock.now())?;
        self.checkouts.reclaim()
    }
}
