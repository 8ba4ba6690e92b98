//! The ledger's thread. It does all that touches the store, so that no call has to.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::Ledger;
use super::allowance::Allowance;
use super::journal::{self, Journal};
use crate::store::{Holder, Store, StoreError};

/// How often the journal is folded and other processes' wishes are heard.
const TICK: Duration = Duration::from_millis(100);
/// How often dead processes are wound up and an idle store is tried with a write.
const RECOVERY_INTERVAL: Duration = Duration::from_secs(1);
/// An allowance that sees no call from one sweep to the next goes back to the store.
const SWEEP_INTERVAL: Duration = Duration::from_secs(30);
/// Past this much unfolded journal the store is not keeping up, and paid calls are refused.
const BACKLOG_BYTES_MAX: u64 = 256 * 1024 * 1024;
const EXCHANGES_PER_TRANSACTION: usize = 1024;

pub enum Request {
    Refill(Arc<Allowance>),
    /// Fold the journal now, and say whether that worked.
    Flush(oneshot::Sender<bool>),
    Stop,
}

pub struct Bookkeeper {
    pub journal: Journal,
    pub desk: Desk,
    pub store_dir: PathBuf,
}

/// Serves requests. It stands apart from the journal so that it can run between batches of a fold.
pub struct Desk {
    ledger: Arc<Ledger>,
    store: Arc<dyn Store>,
    holder: Holder,
    requests: Receiver<Request>,
    /// What can be answered only after the next fold.
    flushes: Vec<oneshot::Sender<bool>>,
    deferred: Vec<Arc<Allowance>>,
    stopping: bool,
}

impl Bookkeeper {
    pub fn run(mut self) -> Result<(), StoreError> {
        let (mut ticked, mut recovered) = (Instant::now(), Instant::now());
        let mut swept = self.desk.ledger.clock.uptime();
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
            self.desk.ledger.excess_unfolded.store(false, Ordering::Relaxed);
            let mut result = self.tick().and(self.desk.exchange(deferred));
            flushes.into_iter().for_each(|flush| flush.send(result.is_ok()).unwrap_or(()));
            if recovered.elapsed() >= RECOVERY_INTERVAL || !self.desk.ledger.is_writable() {
                recovered = ticked;
                result = result.and_then(|()| self.recover());
            }
            let now = self.desk.ledger.clock.uptime();
            if now - swept >= SWEEP_INTERVAL {
                swept = now;
                result = result.and_then(|()| self.desk.sweep());
            }
            self.desk.report(result.as_ref().err());
        }
        // With its lock gone this process counts as dead, and is wound up like any other.
        drop(self.journal);
        journal::recover(&self.store_dir, &*self.desk.store)
    }

    fn tick(&mut self) -> Result<(), StoreError> {
        let store = self.desk.store.clone();
        let rotated = self.journal.rotate();
        let backlog = self.journal.backlog();
        self.desk.ledger.backlog_bytes.store(backlog, Ordering::Relaxed);
        if backlog > BACKLOG_BYTES_MAX {
            self.desk.report(Some(&std::io::Error::other("the store is not keeping up").into()));
        }
        self.journal.fold(&*store, || self.desk.serve(Duration::ZERO))?;
        self.desk.yield_wanted()?;
        Ok(rotated?)
    }

    fn recover(&self) -> Result<(), StoreError> {
        self.desk.store.heartbeat(self.desk.holder, self.desk.ledger.clock.now())?;
        journal::recover(&self.store_dir, &*self.desk.store)
    }
}

impl Desk {
    pub fn new(
        ledger: Arc<Ledger>,
        store: Arc<dyn Store>,
        holder: Holder,
        requests: Receiver<Request>,
    ) -> Self {
        Self {
            ledger,
            store,
            holder,
            requests,
            flushes: Vec::new(),
            deferred: Vec::new(),
            stopping: false,
        }
    }

    fn awaits_fold(&self) -> bool {
        !self.flushes.is_empty() || !self.deferred.is_empty()
    }

    /// Waits up to `patience` for a request, then serves it with all those behind it.
    fn serve(&mut self, patience: Duration) {
        let first = match self.requests.recv_timeout(patience) {
            Ok(request) => request,
            Err(RecvTimeoutError::Timeout) => return,
            Err(RecvTimeoutError::Disconnected) => Request::Stop,
        };
        let mut refills = Vec::new();
        let waiting = std::iter::once(first).chain(self.requests.try_iter());
        for request in waiting.take(EXCHANGES_PER_TRANSACTION) {
            match request {
                Request::Refill(allowance) => refills.push(allowance),
                Request::Flush(done) => self.flushes.push(done),
                Request::Stop => self.stopping = true,
            }
        }
        if self.ledger.excess_unfolded.load(Ordering::Relaxed) {
            self.deferred.append(&mut refills);
        }
        // A failure is already reported, and the next tick tries the store again.
        let _ = self.exchange(refills);
    }

    /// Hands back each allowance's surplus and checks out what it lacks.
    fn exchange(&self, mut allowances: Vec<Arc<Allowance>>) -> Result<(), StoreError> {
        // Asking twice in one transaction would hand the same surplus back twice.
        let mut seen = HashSet::new();
        allowances.retain(|allowance| seen.insert(Arc::as_ptr(allowance)));
        for batch in allowances.chunks(EXCHANGES_PER_TRANSACTION) {
            let now = self.ledger.clock.uptime();
            let (asks, epochs): (Vec<_>, Vec<_>) = batch.iter().map(|it| it.ask(now)).unzip();
            let grants = self.store.exchange(self.holder, &asks);
            if let Err(error) = &grants {
                // Before the waiting calls wake, so that they see why they got nothing.
                self.report(Some(error));
            }
            for (index, allowance) in batch.iter().enumerate() {
                let grant = grants.as_ref().ok().and_then(|grants| grants.get(index));
                allowance.answer(&asks[index], epochs[index], grant);
            }
            grants?;
        }
        Ok(())
    }

    /// Hands back the allowances that another process is waiting for.
    fn yield_wanted(&self) -> Result<(), StoreError> {
        let wanted: HashSet<String> = self.store.wanted(self.holder)?.into_iter().collect();
        if wanted.is_empty() {
            return Ok(());
        }
        self.hand_back(|allowance| wanted.contains(&allowance.budget.to_string()))
    }

    fn sweep(&self) -> Result<(), StoreError> {
        let allowances = &self.ledger.allowances;
        self.hand_back(|allowance| !allowance.was_used() && !allowance.is_empty())?;
        allowances.retain(|_, allowance| Arc::strong_count(allowance) > 1 || !allowance.is_empty());
        Ok(())
    }

    fn hand_back(&self, chosen: impl Fn(&Allowance) -> bool) -> Result<(), StoreError> {
        let all = self.ledger.allowances.iter();
        let allowances: Vec<_> = all.filter(|it| chosen(it.value())).map(|it| it.clone()).collect();
        allowances.iter().for_each(|allowance| allowance.give_up());
        self.exchange(allowances)
    }

    fn report(&self, failure: Option<&StoreError>) {
        let was_failing = self.ledger.store_failing.swap(failure.is_some(), Ordering::Relaxed);
        match failure {
            Some(error) if !was_failing => {
                tracing::error!(%error, "the ledger cannot be written; refusing paid calls")
            }
            None if was_failing => tracing::info!("the ledger can be written again"),
            _ => {}
        }
    }
}
