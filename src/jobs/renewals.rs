//! Renewing plans: at once for an account whose call is waiting, and within seconds for any other.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;

use super::FailureLog;
use crate::auth::Account;
use crate::gateway::Gateway;
use crate::subscriptions::{needs_renewal, renew};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// With no plan that has prices, only an account from before a reload can be due.
const IDLE_LOOKS_SKIPPED: u32 = 60;
/// So that an account whose money another node holds does not keep the others waiting.
const AT_ONCE_MAX: usize = 8;

pub fn start(gateway: &Arc<Gateway>) {
    tokio::spawn(serve_calls(gateway.clone()));
    tokio::spawn(look_for_due(gateway.clone()));
}

async fn serve_calls(gateway: Arc<Gateway>) {
    let next = |()| async { Some((gateway.admission.renewals.next_awaited().await?, ())) };
    // A failure is logged when the other task meets it.
    let serve = async |account: Arc<Account>| drop(renew(&gateway, &account).await);
    stream::unfold((), next).for_each_concurrent(AT_ONCE_MAX, serve).await;
}

async fn look_for_due(gateway: Arc<Gateway>) {
    let failures = Mutex::new(FailureLog::about("cannot renew a plan"));
    for look in (0..IDLE_LOOKS_SKIPPED).cycle() {
        if look == 0 || gateway.catalog.load().plans.iter().any(|plan| plan.has_prices()) {
            let due = super::run_blocking(&gateway, |gateway| {
                let catalog = gateway.catalog.load();
                Ok(gateway
                    .auth
                    .directory
                    .accounts_where(|it| needs_renewal(gateway, &catalog.plans, it)))
            });
            let serve = async |account: Arc<Account>| {
                let outcome = renew(&gateway, &account).await;
                failures.lock().check(outcome);
            };
            stream::iter(due.await.unwrap_or_default())
                .for_each_concurrent(AT_ONCE_MAX, serve)
                .await;
        }
        tokio::time::sleep(LOOK_INTERVAL).await;
    }
}
