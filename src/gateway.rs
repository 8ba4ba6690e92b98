//! The services of one process, which the workers, the admin API and the background jobs share.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwap;

use crate::admission::{AdmissionControl, Invocations};
use crate::auth::Authenticator;
use crate::base::blocking::BlockingPool;
use crate::base::clock::Clock;
use crate::catalog::Catalog;
use crate::errors::Failure;
use crate::ledger::{ChargeWriter, Ledger};
use crate::limits::SharedRates;
use crate::observe::Telemetry;
use crate::protocols::mcp::{OpenRequests, Sessions};
use crate::store::{Store, StoreError};
use crate::upstream::ConnectionPool;

pub struct Gateway {
    pub catalog: ArcSwap<Catalog>,
    pub auth: Arc<Authenticator>,
    pub admission: AdmissionControl,
    pub ledger: Arc<Ledger>,
    pub store: Arc<dyn Store>,
    pub clock: Arc<Clock>,
    pub telemetry: Telemetry,
    pub mcp_sessions: Sessions,
    pub mcp_requests: OpenRequests,
    pub invocations: Invocations,
    blocking: BlockingPool,
    stopping: AtomicBool,
}

/// One worker thread's share of the services.
#[derive(Clone)]
pub struct Worker {
    pub gateway: Arc<Gateway>,
    pub index: usize,
    pub pool: Arc<ConnectionPool>,
}

impl Worker {
    pub fn charge_writer(&self) -> ChargeWriter<'_> {
        self.gateway.ledger.charge_writer(self.index)
    }
}

impl Gateway {
    /// Loads every account and key. Blocks.
    pub fn new(
        catalog: Catalog,
        store: Arc<dyn Store>,
        ledger: Arc<Ledger>,
        shared_rates: Option<Arc<SharedRates>>,
        clock: Arc<Clock>,
        telemetry: Telemetry,
    ) -> Result<Arc<Self>, StoreError> {
        let (catalog, blocking) = (ArcSwap::from_pointee(catalog), BlockingPool::default());
        let admission = AdmissionControl::new(ledger.clone(), shared_rates.clone(), clock.clone());
        let auth = Authenticator::open(
            store.clone(),
            ledger.clone(),
            admission.keyless_rates.clone(),
            shared_rates,
            clock.clone(),
            blocking.clone(),
        )?;
        let mcp_sessions = Sessions::new(&store.session_secret()?)
            .ok_or(StoreError::Inconsistent("the session secret is unusable".into()))?;
        let (stopping, mcp_requests, invocations) = Default::default();
        Ok(Self {
            catalog,
            auth,
            admission,
            ledger,
            store,
            clock,
            telemetry,
            mcp_sessions,
            mcp_requests,
            invocations,
            blocking,
            stopping,
        }
        .into())
    }

    /// Whether a load balancer should send calls here.
    pub fn is_ready(&self) -> bool {
        !self.stopping.load(Relaxed)
            && self.ledger.is_ready()
            && self.admission.shared_rates.as_ref().is_none_or(|rates| rates.is_serving())
    }

    /// For a stop, and not for an upgrade, after which a successor serves the same address.
    pub fn mark_stopping(&self) {
        self.stopping.store(true, Relaxed);
    }

    /// Adds the calls since the last time to the charts and the free cuts. Blocks.
    pub fn save_activity(&self) -> Result<(), StoreError> {
        let add = |slots: &_, counts: &_| self.store.add_activity(slots, counts);
        self.telemetry.activity.save(self.clock.now(), add)?;
        self.save_free_cuts()
    }

    fn save_free_cuts(&self) -> Result<(), StoreError> {
        self.telemetry.free_cuts.save(|counts| self.store.add_free_cuts(counts, self.clock.now()))
    }

    /// Returns `failure`, or a 429 once `client` has sent too many bad credentials.
    pub fn throttle(&self, client: IpAddr, failure: Failure) -> Failure {
        let limit = self.catalog.load().clients.auth_failures_per_minute;
        self.auth.flood.judge(client, limit, failure)
    }

    /// Runs a write, and returns once this process's calls see its effect.
    pub async fn change<T: Send + 'static>(
        self: &Arc<Self>,
        write: impl FnOnce(&Self) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Failure> {
        // A write that has been committed must not look failed. A job catches up in that case.
        let work = |gateway: &Self| write(gateway).inspect(|_| drop(gateway.auth.follow_store()));
        Ok(self.off_thread(work).await?)
    }

    /// Runs a read that sees every charge settled so far.
    pub async fn report<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&Self) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Failure> {
        // With the disk full the read still goes ahead, on figures that may lag.
        let _ = self.ledger.flush().await;
        let work = |gateway: &Self| {
            let _ = gateway.save_free_cuts();
            read(gateway)
        };
        Ok(self.off_thread(work).await?)
    }

    /// Runs a request's blocking work on a thread that serves no connection.
    pub async fn off_thread<T: Send + 'static, E: From<StoreError> + Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let gateway = self.clone();
        self.blocking.run(move || work(&gateway)).await.map_err(StoreError::from)?
    }
}
