//! Background work on the store that no call waits for.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use crate::gateway::Gateway;

const FOLLOW_INTERVAL: Duration = Duration::from_millis(100);
const RETENTION_INTERVAL: Duration = Duration::from_secs(1);

/// Picks up keys, revocations and credits that another process made.
pub async fn follow_store(gateway: Arc<Gateway>) {
    let mut was_failing = false;
    loop {
        sleep(FOLLOW_INTERVAL).await;
        let failure = gateway.off_thread(Gateway::follow_store).await.err();
        if let Some(error) = failure.as_ref().filter(|_| !was_failing) {
            tracing::error!(%error, "cannot read changes from the store");
        }
        was_failing = failure.is_some();
    }
}

/// Little and often, so that old entries leave at the pace at which they came.
pub async fn retire_old_entries(gateway: Arc<Gateway>, retention: Duration) {
    loop {
        let now = gateway.clock.now();
        // The bookkeeper reports a store that cannot be written.
        let more = gateway
            .off_thread(move |gateway| gateway.store.retire(now.before(retention), now))
            .await;
        if !more.unwrap_or(false) {
            sleep(RETENTION_INTERVAL).await;
        }
    }
}
