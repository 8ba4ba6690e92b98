//! The two jobs on the chain: settling, and reading balances. Neither waits for the other.

mod reader;
mod settler;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use foldhash::HashSet;
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::base::ids::AccountId;
use crate::gateway::Gateway;
use crate::protocols::soroban::Chain;
use crate::protocols::soroban::rpc::ChainError;
use crate::store::StoreError;

const IDLE_PAUSE: Duration = Duration::from_millis(200);

#[derive(Debug, thiserror::Error)]
enum JobError {
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// What the settler tells the reader.
#[derive(Default)]
struct Shared {
    has_lease: AtomicBool,
    /// The newest Stellar ledger that the RPC node has reported. A balance read at an older one could
    /// miss a deduction.
    ledger: AtomicU32,
    /// The vaults whose last deduction failed as if they were not ours to deduct from.
    suspects: Mutex<HashSet<AccountId>>,
    /// The passphrase that the node has confirmed.
    network: Mutex<Option<String>>,
}

trait Job: Default + Send + 'static {
    const HELD_UP: &str;

    /// Does a little of what is due, and returns whether there is more. Blocks.
    fn step(&mut self, gateway: &Gateway, chain: &Chain, shared: &Shared)
    -> Result<bool, JobError>;
}

pub fn start(gateway: &Arc<Gateway>) {
    let shared = Arc::<Shared>::default();
    tokio::spawn(run::<settler::Settler>(gateway.clone(), shared.clone()));
    tokio::spawn(run::<reader::Reader>(gateway.clone(), shared));
}

/// Does nothing while no chain is configured.
async fn run<J: Job>(gateway: Arc<Gateway>, shared: Arc<Shared>) {
    let (mut job, mut last_error) = (J::default(), String::new());
    loop {
        let (mut pause, chain) = (IDLE_PAUSE, gateway.catalog.load().chain.clone());
        if let Some(chain) = chain {
            let (gateway, shared) = (gateway.clone(), shared.clone());
            let step = move || (job.step(&gateway, &chain, &shared), job);
            let outcome;
            (outcome, job) = tokio::task::spawn_blocking(step)
                .await
                .unwrap_or_else(|_| (Ok(false), J::default()));
            match outcome.map_err(|error| error.to_string()) {
                Ok(true) => (pause, last_error) = (Duration::ZERO, String::new()),
                Err(error) if error != last_error => {
                    tracing::warn!(error, "{}", J::HELD_UP);
                    last_error = error;
                }
                _ => {}
            }
        }
        sleep(pause).await;
    }
}

impl Shared {
    fn check_network(&self, chain: &Chain) -> Result<(), ChainError> {
        if self.network.lock().as_ref() != Some(&chain.passphrase) {
            chain.check_network()?;
            *self.network.lock() = Some(chain.passphrase.clone());
        }
        Ok(())
    }
}
