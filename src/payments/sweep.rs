//! Asking the provider about unfinished payments, in case their webhooks never come.

use std::sync::Arc;
use std::time::Duration;

use crate::domain::PaymentState;
use crate::errors::Failure;
use crate::gateway::Gateway;

pub const PAUSE_MIN: Duration = Duration::from_secs(5);
const PAUSE_MAX: Duration = Duration::from_hours(6);
/// Longer than any bank transfer takes. A webhook after that still credits the payment.
const WAIT_MAX: Duration = Duration::from_hours(24 * 45);

/// Works through some of the payments that are due. Returns whether there were any.
pub async fn work(gateway: &Arc<Gateway>) -> Result<bool, Failure> {
    let portal = gateway.catalog.load().portal.clone();
    let Some(provider) = portal.as_ref().and_then(|portal| portal.payment_provider().ok()) else {
        return Ok(false);
    };
    let now = gateway.clock.now();
    let due = gateway.off_thread(move |it| it.store.take_due_payments(now, pause)).await?;
    let mut outcome = Ok(!due.is_empty());
    for payment in due {
        match super::refresh(gateway, provider, &payment).await {
            Ok(state)
                if state <= PaymentState::Pending && payment.created_at.until(now) > WAIT_MAX =>
            {
                let close = move |it: &Gateway| {
                    it.store.advance_payment(&payment.id, PaymentState::Expired, None, now)
                };
                gateway.off_thread(close).await?;
            }
            Ok(_) => {}
            // One payment that always fails must not keep the others from their turn.
            Err(failure) => outcome = Err(failure),
        }
    }
    outcome
}

/// Most payments are made within minutes, so the pause grows with the payment's age.
fn pause(age: Duration) -> Duration {
    (age / 2).clamp(PAUSE_MIN, PAUSE_MAX)
}
