//! The ledger's thread. It does all that touches the store, so that no call has to.

use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::desk::Desk;
use super::journal::{self, Journal};
use crate::store::StoreError;

/// How often the journal is folded and other processes' wishes are heard.
const TICK: Duration = Duration::from_millis(100);
/// How often dead processes are wound up.
const RECOVERY_INTERVAL: Duration = Duration::from_secs(1);
/// An allowance that sees no call from one sweep to the next goes back to the store.
const SWEEP_INTERVAL: Duration = Duration::from_secs(30);

pub struct Bookkeeper {
    pub journal: Journal,
    pub desk: Desk,
    pub home: PathBuf,
}

impl Bookkeeper {
    pub fn run(mut self) -> Result<(), StoreError> {
        let (mut ticked, mut recovered) = (Instant::now(), Instant::now());
        let ledger = self.desk.ledger.clone();
        let mut swept = ledger.clock.uptime();
        while !self.desk.stopping {
            if !self.desk.awaits_fold() {
                self.desk.serve(TICK.saturating_sub(ticked.elapsed()));
            }
            if !self.desk.awaits_fold() && ticked.elapsed() < TICK {
                continue;
            }
            ticked = Instant::now();
            let flushes = std::mem::take(&mut self.desk.flushes);
            let deferred = std::mem::take(&mut self.desk.deferred);
            let excesses: Vec<_> = deferred.iter().map(|it| it.excess_journalled()).collect();
            let folded = self.tick();
            if folded.is_ok() {
                deferred.iter().zip(excesses).for_each(|(it, excess)| it.excess_folded(excess));
            }
            let mut result = self.desk.after_fold(folded, deferred);
            flushes.into_iter().for_each(|flush| flush.send(result.is_ok()).unwrap_or(()));
            if recovered.elapsed() >= RECOVERY_INTERVAL || !ledger.is_in_touch() {
                recovered = ticked;
                result = result.and_then(|()| self.recover());
            }
            let now = ledger.clock.uptime();
            if now - swept >= SWEEP_INTERVAL {
                swept = now;
                result = result.and_then(|()| self.desk.sweep());
            }
            self.desk.report(result.as_ref().err());
        }
        // With its lock gone this process counts as dead, and is wound up like any other.
        drop(self.journal);
        journal::recover(&self.home, &*self.desk.store, ledger.clock.now())
    }

    fn tick(&mut self) -> Result<(), StoreError> {
        let store = self.desk.store.clone();
        let rotated = self.journal.rotate();
        self.desk.ledger.backlog_bytes.store(self.journal.backlog(), Ordering::Relaxed);
        self.journal.fold(&*store, || self.desk.between_batches())?;
        self.desk.yield_wanted()?;
        Ok(rotated?)
    }

    fn recover(&self) -> Result<(), StoreError> {
        journal::recover(&self.home, &*self.desk.store, self.desk.ledger.clock.now())?;
        self.desk.reclaim()
    }
}
