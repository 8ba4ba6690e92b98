//! What the workers and the admin API share.

use std::sync::Arc;

use arc_swap::ArcSwap;
use pingora_limits::inflight::Inflight;

use crate::auth::{Directory, FloodGuard};
use crate::catalog::Catalog;
use crate::clock::Clock;
use crate::ledger::Ledger;
use crate::observe::AccessLog;
use crate::store::{Store, StoreError};

pub struct Gateway {
    pub catalog: ArcSwap<Catalog>,
    pub directory: Directory,
    pub ledger: Arc<Ledger>,
    pub store: Arc<dyn Store>,
    pub clock: Arc<Clock>,
    pub flood: FloodGuard,
    /// Open calls by API id. It outlives reloads, as the calls do.
    pub in_flight: Inflight,
    pub access_log: Arc<AccessLog>,
}

impl Gateway {
    /// Learns what has changed in the store, whichever process changed it. Blocks.
    pub fn follow_store(&self) -> Result<(), StoreError> {
        self.directory.follow(&*self.store, |account| self.ledger.credited(account))
    }

    /// Runs blocking work on a thread that serves no connection.
    pub async fn off_thread<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let gateway = self.clone();
        tokio::task::spawn_blocking(move || work(&gateway)).await.map_err(std::io::Error::other)?
    }
}
