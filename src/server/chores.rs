//! Background work on the store that no call waits for.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use crate::gateway::Gateway;
use crate::observe::metrics;
use crate::soroban::Settler;
use crate::store::StoreError;
use crate::webhook;

const FOLLOW_INTERVAL: Duration = Duration::from_millis(100);
const DEBTS_INTERVAL: Duration = Duration::from_secs(1);
const GUESTS_INTERVAL: Duration = Duration::from_secs(30);
const ACTIVITY_INTERVAL: Duration = Duration::from_secs(5);
const WEBHOOK_INTERVAL: Duration = Duration::from_millis(250);
const SETTLE_INTERVAL: Duration = Duration::from_millis(200);
const RETENTION_INTERVAL: Duration = Duration::from_secs(1);

/// Picks up keys, revocations and credits that another process made.
pub async fn follow_store(gateway: Arc<Gateway>) {
    let mut complaint = Complaint::about("cannot read changes from the store");
    loop {
        sleep(FOLLOW_INTERVAL).await;
        complaint.check(gateway.off_thread_regardless(Gateway::follow_store).await);
    }
}

/// Little and often, so that old entries leave at the pace at which they came.
pub async fn retire_old_entries(gateway: Arc<Gateway>, retention: Duration) {
    let mut complaint = Complaint::about("cannot retire old entries");
    loop {
        let now = gateway.clock.now();
        let more = gateway
            .off_thread_regardless(move |gateway| gateway.store.retire(now.before(retention), now))
            .await;
        if complaint.check(more) != Some(true) {
            sleep(RETENTION_INTERVAL).await;
        }
    }
}

pub async fn save_activity(gateway: Arc<Gateway>) {
    let mut complaint = Complaint::about("cannot save the charts' counts");
    loop {
        sleep(ACTIVITY_INTERVAL).await;
        complaint.check(gateway.off_thread_regardless(Gateway::save_activity).await);
    }
}

pub async fn measure_debts(gateway: Arc<Gateway>) {
    let mut complaint = Complaint::about("cannot read what is owed");
    loop {
        let owed = gateway.off_thread_regardless(|gateway| gateway.store.owed()).await;
        complaint.check(owed.map(|owed| metrics::OWED.set(owed.units())));
        sleep(DEBTS_INTERVAL).await;
    }
}

pub async fn forget_idle_guests(gateway: Arc<Gateway>) {
    loop {
        sleep(GUESTS_INTERVAL).await;
        gateway.guests.forget_idle(gateway.clock.uptime());
    }
}

/// Does nothing while no webhook is configured.
pub async fn send_webhooks(gateway: Arc<Gateway>) {
    let mut complaint = Complaint::about("cannot work through the webhooks");
    loop {
        let (mut more, config) = (None, gateway.catalog.load().webhook.clone());
        if let Some(config) = config {
            more = complaint.check(
                gateway.off_thread_regardless(move |gateway| webhook::work(gateway, &config)).await,
            );
        }
        if more != Some(true) {
            sleep(WEBHOOK_INTERVAL).await;
        }
    }
}

/// Does nothing while no chain is configured.
pub async fn settle_vaults(gateway: Arc<Gateway>) {
    let (mut settler, mut last_complaint) = (Settler::default(), String::new());
    loop {
        let (mut pause, chain) = (SETTLE_INTERVAL, gateway.catalog.load().chain.clone());
        if let Some(chain) = chain {
            let gateway = gateway.clone();
            let stepped =
                tokio::task::spawn_blocking(move || (settler.step(&gateway, &chain), settler))
                    .await;
            let outcome;
            (outcome, settler) = stepped.unwrap_or_else(|_| (Ok(false), Settler::default()));
            match outcome.map_err(|error| error.to_string()) {
                Ok(true) => (pause, last_complaint) = (Duration::ZERO, String::new()),
                Err(error) if error != last_complaint => {
                    tracing::warn!(error, "settlement is held up");
                    last_complaint = error;
                }
                _ => {}
            }
        }
        sleep(pause).await;
    }
}

/// Logs the first of a run of failures.
struct Complaint {
    message: &'static str,
    failing: bool,
}

impl Complaint {
    fn about(message: &'static str) -> Self {
        Self { message, failing: false }
    }

    fn check<T>(&mut self, result: Result<T, StoreError>) -> Option<T> {
        if let (false, Err(error)) =
            (std::mem::replace(&mut self.failing, result.is_err()), &result)
        {
            tracing::error!(%error, "{}", self.message);
        }
        result.ok()
    }
}
