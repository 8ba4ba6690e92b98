//! What the workers and the admin API share.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use pingora_limits::inflight::Inflight;
use tokio::sync::Semaphore;

use crate::auth::{Directory, FloodGuard};
use crate::billing::InProgress;
use crate::buffers::BufferQuota;
use crate::catalog::Catalog;
use crate::clock::Clock;
use crate::errors::Failure;
use crate::ids::AccountId;
use crate::ledger::{Ledger, LedgerError};
use crate::limits::{GuestRates, SharedRates};
use crate::observe::{AccessLog, Activity, Recent};
use crate::store::{Store, StoreError};

pub struct Gateway {
    pub catalog: ArcSwap<Catalog>,
    pub directory: Directory,
    pub ledger: Arc<Ledger>,
    pub store: Arc<dyn Store>,
    pub clock: Arc<Clock>,
    pub flood: FloodGuard,
    pub guests: GuestRates,
    pub shared_rates: Option<Arc<SharedRates>>,
    pub deductions: InProgress,
    /// Bytes of request bodies that are held in memory.
    pub buffered_bytes: Arc<BufferQuota>,
    pub buffered_for_strangers: Arc<BufferQuota>,
    /// Bounds the blocking work that is running or waiting.
    pub off_thread_slots: Arc<Semaphore>,
    /// Open calls by API id. It outlives reloads, as the calls do.
    pub in_flight: Inflight,
    pub access_log: Arc<AccessLog>,
    pub activity: Activity,
    pub recent: Recent,
}

impl Gateway {
    /// Learns what has changed in the store, whichever process changed it. Blocks.
    pub fn follow_store(&self) -> Result<(), StoreError> {
        self.directory.follow(&*self.store, |account| self.ledger.credited(account))
    }

    /// Adds the calls since the last time to the charts. Blocks.
    pub fn save_activity(&self) -> Result<(), StoreError> {
        self.activity.save(&*self.store, self.clock.now())
    }

    /// For a key or an account that this process does not know. A node that is cut off from its
    /// cluster's store cannot be sure that there is none.
    pub fn unless_cut_off(&self, refusal: Failure) -> Failure {
        let is_sure = self.store.lease().is_none()
            || (self.ledger.is_in_touch() && !self.directory.is_behind());
        if is_sure { refusal } else { LedgerError::Unavailable.into() }
    }

    /// `failure` itself, or a 429 once `client` has sent too many bad credentials.
    pub fn throttle(&self, client: IpAddr, failure: Failure) -> Failure {
        self.flood.judge(client, self.catalog.load().clients.auth_failures_per_minute, failure)
    }

    /// Blocks.
    pub fn account_id(&self, name: &str) -> Result<AccountId, StoreError> {
        self.store.account(name).map(|account| account.id)
    }

    /// Runs blocking work on a thread that serves no connection.
    pub async fn off_thread<T: Send + 'static, E: From<StoreError> + Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let full = |_| StoreError::from(io::Error::other("too much work is waiting for the store"));
        let slot = self.off_thread_slots.clone().try_acquire_owned().map_err(full)?;
        self.off_thread_regardless(move |gateway| (work(gateway), slot).0).await
    }

    /// For a chore, which runs one at a time, and which a flood of requests must not crowd out.
    pub async fn off_thread_regardless<T: Send + 'static, E: From<StoreError> + Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let gateway = self.clone();
        let done = tokio::task::spawn_blocking(move || work(&gateway)).await;
        done.map_err(|died| StoreError::from(io::Error::other(died)))?
    }
}
