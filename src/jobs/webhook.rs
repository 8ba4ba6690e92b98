//! Telling the seller that a balance is low or a plan has lapsed, signed as Standard Webhooks specifies.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::auth::secret;
use crate::base::clock::Timestamp;
use crate::base::outbound;
use crate::config::WebhookConfig;
use crate::gateway::Gateway;
use crate::store::{Notice, StoreError};

/// With the waits that [`pause`] gives, these attempts take about three days.
const ATTEMPTS_MAX: u32 = 80;

/// Raises new notices and sends those that are due. Returns whether there is more to do. Blocks.
pub fn work(gateway: &Gateway, config: &WebhookConfig) -> Result<bool, StoreError> {
    let more = gateway.store.raise_low_balances(config.low_balance, gateway.clock.now())?;
    let due = gateway.store.take_due_notices(gateway.clock.now(), pause)?;
    for notice in &due {
        if let Err(cause) = send(config, notice, gateway.clock.now()) {
            let (id, attempt, giving_up) =
                (&notice.id, notice.attempts, notice.attempts >= ATTEMPTS_MAX);
            tracing::warn!(id, attempt, cause, giving_up, "a webhook was not accepted");
            if !giving_up {
                continue;
            }
        }
        gateway.store.drop_notice(&notice.id)?;
    }
    Ok(more || !due.is_empty())
}

/// Two seconds after the first attempt, doubling up to an hour.
fn pause(attempts: u32) -> Duration {
    Duration::from_secs(2u64.saturating_pow(attempts)).min(Duration::from_hours(1))
}

fn send(config: &WebhookConfig, notice: &Notice, now: Timestamp) -> Result<(), String> {
    let secret = config.secret.expose();
    let key = secret
        .strip_prefix("whsec_")
        .and_then(|encoded| STANDARD.decode(encoded).ok())
        .unwrap_or(secret.into());
    let timestamp = now.0 / 1000;
    let signature =
        secret::hmac(&key, format!("{}.{timestamp}.{}", notice.id, notice.body).as_bytes());
    let request = outbound::agent()
        .post(config.url.as_str())
        .header("webhook-id", &notice.id)
        .header("webhook-timestamp", timestamp)
        .header("webhook-signature", format!("v1,{}", STANDARD.encode(signature)))
        .content_type("application/json");
    match request.send(&notice.body) {
        Ok(response) if response.status().is_success() => Ok(()),
        Ok(response) => Err(format!("http status: {}", response.status())),
        Err(error) => Err(error.to_string()),
    }
}
