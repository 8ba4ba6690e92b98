//! Refilling allowances from the store and handing them back, on the bookkeeper's thread. This is
//! separate from the journal so that it can run between the batches of a fold.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use foldhash::HashSet;
use tokio::sync::oneshot;

use super::Ledger;
use super::allowance::Allowance;
use crate::domain::{BudgetId, Epoch, Owner, Unit};
use crate::observe::metrics;
use crate::store::{AllowanceRequest, Store, StoreError};

const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);
const EXCHANGES_PER_TRANSACTION: usize = 1024;
/// While refills come in a crowd, as after a start, each batch waits this long for company. A
/// commit costs as much as dozens of refills.
const GATHER_TIME: Duration = Duration::from_millis(1);

pub enum Request {
    Refill(Arc<Allowance>),
    /// Fold the journal now, and say whether that worked.
    Flush(oneshot::Sender<bool>),
    Stop,
}

pub struct Refills {
    pub ledger: Arc<Ledger>,
    pub store: Arc<dyn Store>,
    /// What can be answered only after the next fold.
    pub flushes: Vec<oneshot::Sender<bool>>,
    pub deferred: Vec<Arc<Allowance>>,
    pub stopping: bool,
    requests: Receiver<Request>,
    /// The epoch that the store knows of.
    registered_epoch: Epoch,
    /// Since when heartbeats have gone through without a gap.
    steady_since: Duration,
    exchanges: i64,
    /// Whether the last batch of requests had several refills.
    is_crowded: bool,
    /// A failed exchange may have been committed, so it is repeated before any other is made.
    unanswered: Option<PendingExchange>,
}

struct PendingExchange {
    allowances: Vec<Arc<Allowance>>,
    asks: Vec<AllowanceRequest>,
    versions: Vec<u64>,
}

impl Drop for Refills {
    /// After a panic nothing folds any more, and the process must not go on as if it did.
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.report(Some(&std::io::Error::other("the bookkeeper panicked").into()));
        }
    }
}

impl Refills {
    pub fn open(
        ledger: Arc<Ledger>,
        store: Arc<dyn Store>,
        requests: Receiver<Request>,
    ) -> Result<Self, StoreError> {
        let (registered_epoch, steady_since) = (ledger.lease.epoch(), ledger.clock.real_uptime());
        store.register(ledger.holder, registered_epoch, ledger.clock.now())?;
        let (flushes, deferred) = Default::default();
        Ok(Self {
            ledger,
            store,
            flushes,
            deferred,
            stopping: false,
            requests,
            registered_epoch,
            steady_since,
            exchanges: 0,
            is_crowded: false,
            unanswered: None,
        })
    }

    pub fn is_registered(&self, epoch: Epoch) -> bool {
        self.registered_epoch == epoch
    }

    pub fn awaits_fold(&self) -> bool {
        !self.flushes.is_empty() || !self.deferred.is_empty()
    }

    /// Waits up to `timeout` for a request, then serves it with all those behind it.
    pub fn serve(&mut self, timeout: Duration) {
        let first = match self.requests.recv_timeout(timeout) {
            Ok(request) => request,
            Err(RecvTimeoutError::Timeout) => return,
            Err(RecvTimeoutError::Disconnected) => Request::Stop,
        };
        if self.is_crowded {
            std::thread::sleep(GATHER_TIME.min(timeout));
        }
        let mut refills = Vec::new();
        let waiting = std::iter::once(first).chain(self.requests.try_iter());
        for request in waiting.take(EXCHANGES_PER_TRANSACTION) {
            match request {
                Request::Refill(allowance) if allowance.awaits_fold() => {
                    self.deferred.push(allowance)
                }
                Request::Refill(allowance) => refills.push(allowance),
                Request::Flush(done) => self.flushes.push(done),
                Request::Stop => self.stopping = true,
            }
        }
        self.is_crowded = refills.len() > 1;
        if self.registered_epoch != self.ledger.lease.epoch() {
            self.deferred.append(&mut refills);
        }
        // A failure is already reported, and the next tick tries the store again.
        let _ = self.exchange(refills);
    }

    /// A long fold must neither starve refills nor let the lease run out.
    pub fn between_batches(&mut self) {
        let _ = self.heartbeat();
        self.serve(Duration::ZERO);
    }

    /// Makes the refills that waited for a fold, and begins a new epoch if one is due. Before the
    /// fold, a refill could have taken money that an excess needs, and a new epoch would have
    /// turned unfolded charges into excess.
    pub fn after_fold(
        &mut self,
        folded: Result<Epoch, StoreError>,
        deferred: Vec<Arc<Allowance>>,
    ) -> Result<(), StoreError> {
        let kept = folded.and_then(|epoch| self.keep_epoch(epoch));
        if let Err(error) = &kept {
            self.report(Some(error));
            deferred.iter().for_each(|allowance| allowance.not_served());
            let _ = self.heartbeat();
        }
        kept.and_then(|()| self.exchange(deferred))
    }

    /// Renews the lease, or begins a new epoch if the last was over when the fold of `folded_epoch` began.
    fn keep_epoch(&mut self, folded_epoch: Epoch) -> Result<(), StoreError> {
        self.heartbeat()?;
        let (epoch, sent_at) = (self.ledger.lease.epoch(), self.ledger.clock.real_uptime());
        if epoch != self.registered_epoch && epoch == folded_epoch {
            self.store.register(self.ledger.holder, epoch, self.ledger.clock.now())?;
            (self.registered_epoch, self.unanswered, self.steady_since) = (epoch, None, sent_at);
            self.ledger.lease.renewed(sent_at);
        }
        Ok(())
    }

    fn heartbeat(&mut self) -> Result<(), StoreError> {
        let Ledger { lease, clock, holder, .. } = &*self.ledger;
        if lease.epoch() != self.registered_epoch
            || (lease.silence(clock) < HEARTBEAT_INTERVAL && self.ledger.is_in_touch())
        {
            return Ok(());
        }
        let sent_at = clock.real_uptime();
        if !self.store.heartbeat(*holder, self.registered_epoch)? {
            tracing::warn!("this node was silent for too long, and its allowances were taken back");
            lease.end_epoch();
            return Ok(());
        }
        if lease.length.is_some_and(|length| lease.silence(clock) > length / 2) {
            self.steady_since = clock.real_uptime();
        }
        lease.renewed(sent_at);
        Ok(())
    }

    /// Takes back what silent nodes hold. After an outage of the store they all look silent, so this
    /// node must have been in touch for a whole lease itself.
    pub fn reclaim(&self) -> Result<(), StoreError> {
        let steady_for = self.ledger.clock.real_uptime() - self.steady_since;
        let Some(lease) = self.ledger.lease.length.filter(|&lease| steady_for > lease) else {
            return Ok(());
        };
        for holder in self.store.reclaim(lease, self.ledger.clock.now())? {
            tracing::warn!(%holder, "took back the allowances of a silent node");
        }
        Ok(())
    }

    /// Hands back each allowance's surplus and asks for what it lacks.
    pub fn exchange(&mut self, mut allowances: Vec<Arc<Allowance>>) -> Result<(), StoreError> {
        // Asking twice in one transaction would hand the same surplus back twice.
        let mut seen = HashSet::default();
        allowances.retain(|allowance| seen.insert(Arc::as_ptr(allowance)));
        let epoch = Some(self.ledger.lease.epoch()).filter(|&epoch| self.is_registered(epoch));
        let (current, others): (Vec<_>, Vec<_>) =
            allowances.into_iter().partition(|it| Some(it.epoch) == epoch);
        others.iter().for_each(|allowance| allowance.not_served());
        if epoch.is_none() {
            return Ok(());
        }

        let mut overtaken = Vec::new();
        let mut outcome = self.finish_exchange(&mut overtaken);
        for batch in current.chunks(EXCHANGES_PER_TRANSACTION) {
            if outcome.is_ok() {
                let now = self.ledger.clock.uptime();
                let (asks, versions) = batch.iter().map(|it| it.ask(now)).unzip();
                self.exchanges += 1;
                self.unanswered =
                    Some(PendingExchange { allowances: batch.into(), asks, versions });
                outcome = self.finish_exchange(&mut overtaken);
            }
            if outcome.is_err() {
                batch.iter().for_each(|allowance| allowance.not_served());
            }
        }
        if overtaken.is_empty() { outcome } else { outcome.and_then(|()| self.exchange(overtaken)) }
    }

    fn finish_exchange(&mut self, overtaken: &mut Vec<Arc<Allowance>>) -> Result<(), StoreError> {
        let Some(PendingExchange { allowances, asks, versions }) = &self.unanswered else {
            return Ok(());
        };
        let (holder, now) = (self.ledger.holder, self.ledger.clock.now());
        let grants = self.store.exchange(holder, self.registered_epoch, self.exchanges, asks, now);
        // Reported before the waiting calls wake, so that they see why they got nothing.
        let grants = grants.inspect_err(|error| self.report(Some(error)))?;
        for (((allowance, ask), version), grant) in
            allowances.iter().zip(asks).zip(versions).zip(&grants)
        {
            // What a balance gets back pays its debts, which makes room under the credit limit.
            if let (Owner::Account(id), Unit::Balance, 1..) =
                (ask.budget.owner, &ask.budget.unit, ask.give_back)
            {
                self.ledger.replenished(&BudgetId::overdraft(id));
            }
            if allowance.answer(ask, *version, grant) {
                overtaken.push(allowance.clone());
            }
        }
        self.unanswered = None;
        Ok(())
    }

    /// Hands back the allowances that another process is waiting for, or that a debt needs.
    pub fn yield_wanted(&mut self) -> Result<(), StoreError> {
        let wanted: HashSet<String> = self.store.wanted(self.ledger.holder)?.into_iter().collect();
        if wanted.is_empty() {
            return Ok(());
        }
        // Comparing owners first spares writing out the name of every budget that this process holds.
        let owners: HashSet<Owner> =
            wanted.iter().filter_map(|name| Owner::in_name(name)).collect();
        self.hand_back(|budget, allowance| {
            owners.contains(&budget.owner)
                && wanted.contains(&budget.to_string())
                && !allowance.has_nothing_for_debt()
        })
    }

    pub fn sweep(&mut self) -> Result<(), StoreError> {
        self.hand_back(|_, allowance| !allowance.was_used() && !allowance.is_empty())?;
        let is_held = |allowance: &Allowance| {
            allowance.epoch == self.registered_epoch && !allowance.is_empty()
        };
        self.ledger
            .allowances
            .retain(|_, allowance| Arc::strong_count(allowance) > 1 || is_held(allowance));
        Ok(())
    }

    fn hand_back(
        &mut self,
        chosen: impl Fn(&BudgetId, &Allowance) -> bool,
    ) -> Result<(), StoreError> {
        let all = self.ledger.allowances.iter();
        let allowances: Vec<_> =
            all.filter(|it| chosen(it.key(), it.value())).map(|it| it.clone()).collect();
        allowances.iter().for_each(|allowance| allowance.give_up());
        self.exchange(allowances)
    }

    pub fn report(&self, failure: Option<&StoreError>) {
        if let Some(StoreError::Rewound) = failure
            && self.is_registered(self.ledger.lease.epoch())
        {
            metrics::STORE_REWINDS.inc();
            tracing::error!("the store has gone back in time; discarding this node's allowances");
            self.ledger.lease.end_epoch();
        }
        match (failure, self.ledger.lease.note(failure)) {
            (Some(error), false) if self.ledger.lease.length.is_some() => {
                tracing::error!(%error, "the ledger cannot be written; spending only what this node holds")
            }
            (Some(error), false) => {
                tracing::error!(%error, "the ledger cannot be written; refusing paid calls")
            }
            (None, true) => tracing::info!("the ledger can be written again"),
            _ => {}
        }
    }
}
