//! Background work on the store that no call waits for.

mod renewals;
mod vaults;
mod webhook;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use crate::gateway::Gateway;
use crate::observe::metrics;
use crate::payments;
use crate::store::StoreError;

const FOLLOW_INTERVAL: Duration = Duration::from_millis(100);
const DEBTS_INTERVAL: Duration = Duration::from_secs(1);
const KEYLESS_INTERVAL: Duration = Duration::from_secs(30);
const ACTIVITY_INTERVAL: Duration = Duration::from_secs(5);
const WEBHOOK_INTERVAL: Duration = Duration::from_millis(250);
const PAYMENTS_INTERVAL: Duration = Duration::from_secs(1);
const RETENTION_INTERVAL: Duration = Duration::from_secs(1);

/// Starts every job on the current runtime.
pub fn start(gateway: &Arc<Gateway>, retention: Duration) {
    tokio::spawn(follow_store(gateway.clone()));
    tokio::spawn(forget_idle_rates(gateway.clone()));
    tokio::spawn(measure_debts(gateway.clone()));
    tokio::spawn(save_activity(gateway.clone()));
    tokio::spawn(send_webhooks(gateway.clone()));
    tokio::spawn(sweep_payments(gateway.clone()));
    renewals::start(gateway);
    vaults::start(gateway);
    tokio::spawn(retire_old_entries(gateway.clone(), retention));
}

/// Picks up keys, revocations and credits that another process made.
async fn follow_store(gateway: Arc<Gateway>) {
    let mut failures = FailureLog::about("cannot read changes from the store");
    loop {
        let poll = run_blocking(&gateway, |gateway| gateway.auth.follow_store());
        failures.check(gateway.auth.catch_up.poll_when_due(FOLLOW_INTERVAL, poll).await);
    }
}

/// Runs in small batches, so that old entries leave at the pace at which they came.
async fn retire_old_entries(gateway: Arc<Gateway>, retention: Duration) {
    let mut failures = FailureLog::about("cannot retire old entries");
    loop {
        let now = gateway.clock.now();
        let more =
            run_blocking(&gateway, move |gateway| gateway.store.retire(now.before(retention), now))
                .await;
        if failures.check(more) != Some(true) {
            sleep(RETENTION_INTERVAL).await;
        }
    }
}

async fn save_activity(gateway: Arc<Gateway>) {
    let mut failures = FailureLog::about("cannot save the charts' counts");
    loop {
        sleep(ACTIVITY_INTERVAL).await;
        failures.check(run_blocking(&gateway, Gateway::save_activity).await);
    }
}

async fn measure_debts(gateway: Arc<Gateway>) {
    let mut failures = FailureLog::about("cannot read what is owed");
    loop {
        let owed = run_blocking(&gateway, |gateway| gateway.store.owed()).await;
        failures.check(owed.map(|owed| metrics::OWED.set(owed.units())));
        sleep(DEBTS_INTERVAL).await;
    }
}

async fn forget_idle_rates(gateway: Arc<Gateway>) {
    loop {
        sleep(KEYLESS_INTERVAL).await;
        gateway.admission.keyless_rates.forget_idle(gateway.clock.uptime());
    }
}

/// Does nothing while no webhook is configured.
async fn send_webhooks(gateway: Arc<Gateway>) {
    let mut failures = FailureLog::about("cannot work through the webhooks");
    loop {
        let (mut more, config) = (None, gateway.catalog.load().webhook.clone());
        if let Some(config) = config {
            more = failures.check(
                run_blocking(&gateway, move |gateway| webhook::work(gateway, &config)).await,
            );
        }
        if more != Some(true) {
            sleep(WEBHOOK_INTERVAL).await;
        }
    }
}

/// Does nothing while no payment provider is configured.
async fn sweep_payments(gateway: Arc<Gateway>) {
    let mut failures = FailureLog::about("cannot ask about unfinished payments");
    loop {
        if failures.check(payments::sweep::work(&gateway).await) != Some(true) {
            sleep(PAYMENTS_INTERVAL).await;
        }
    }
}

/// Bypasses the bound on requests' blocking work, so that a flood of requests cannot crowd a job out.
async fn run_blocking<T: Send + 'static>(
    gateway: &Arc<Gateway>,
    work: impl FnOnce(&Gateway) -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    let gateway = gateway.clone();
    tokio::task::spawn_blocking(move || work(&gateway)).await.map_err(std::io::Error::other)?
}

/// Logs the first of a run of failures.
struct FailureLog {
    message: &'static str,
    failing: bool,
}

impl FailureLog {
    fn about(message: &'static str) -> Self {
        Self { message, failing: false }
    }

    fn check<T>(&mut self, result: Result<T, impl std::fmt::Display>) -> Option<T> {
        if let (false, Err(error)) =
            (std::mem::replace(&mut self.failing, result.is_err()), &result)
        {
            tracing::error!(%error, "{}", self.message);
        }
        result.ok()
    }
}
