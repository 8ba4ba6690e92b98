//! Top-ups: ordering one, and following the provider's reports until it is credited or closed.
//!
//! A report comes by webhook, when the customer returns, or from the sweep. All three take the same
//! path, and the store applies each change of state once.

pub mod sweep;

use std::sync::Arc;

use crate::auth::Account;
use crate::base::outbound::Calls;
use crate::catalog::Portal;
use crate::domain::{Money, Payment, PaymentState, Reversal};
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::observe::metrics::{self, PaymentOutcome};
use crate::protocols::payment::{CheckoutError, Event, Order, PaymentProvider, Progress};
use crate::store::{Moved, NewPayment, PaymentLookup};

static PROVIDER_CALLS: Calls = Calls::at_most(32);

/// Returns the payment with its checkout, and whether an earlier request with this idempotency key made it.
pub async fn order(
    gateway: &Arc<Gateway>,
    portal: &Portal,
    account: &Account,
    amount: Money,
    idempotency_key: Option<String>,
) -> Result<(Payment, bool), Failure> {
    let provider = portal.payment_provider()?.clone();
    let price = provider.terms().price(amount)?;
    let new = NewPayment { account: account.id, provider: provider.name(), price, idempotency_key };
    let (payment, replayed) =
        gateway.off_thread(move |it| it.store.open_payment(&new, it.clock.now())).await?;
    if payment.external_id.is_some() {
        return Ok((payment, replayed));
    }
    let id = payment.id.clone();
    let order = Order {
        title: format!("{} credit for {}", portal.name, account.name),
        return_url: portal.return_url(&id),
        cancel_url: portal.top_up_url(),
        payment,
    };
    // No one learns the checkout's address before it is stored, so none can be paid and then not be found.
    match call(move || provider.create_checkout(&order)).await? {
        Ok(checkout) => {
            let due_at = gateway.clock.now().after(sweep::PAUSE_MIN);
            let attach = move |it: &Gateway| {
                it.store.attach_checkout(&id, &checkout.external_id, &checkout.url, due_at)
            };
            Ok((gateway.off_thread(attach).await?, replayed))
        }
        Err(CheckoutError::Refused(failure)) => {
            // A provider repeats its refusal for the same payment, so a retry must make a new one.
            gateway.off_thread(move |it| it.store.discard_payment(&id)).await?;
            Err(noted(failure))
        }
        Err(CheckoutError::Unanswered(failure)) => Err(noted(failure)),
    }
}

/// Asks the provider about a payment, and returns its state afterwards.
pub async fn refresh(
    gateway: &Arc<Gateway>,
    provider: &Arc<dyn PaymentProvider>,
    payment: &Payment,
) -> Result<PaymentState, Failure> {
    let is_askable = payment.provider == provider.name() && payment.state <= PaymentState::Pending;
    let Some(external_id) = payment.external_id.clone().filter(|_| is_askable) else {
        return Ok(payment.state);
    };
    let provider = provider.clone();
    match call(move || provider.look_up(&external_id)).await?.map_err(noted)? {
        Some(progress) => advance(gateway, payment, progress).await,
        None => Ok(payment.state),
    }
}

/// Returns once the event's effect is on disk.
pub async fn apply(
    gateway: &Arc<Gateway>,
    provider: &'static str,
    event: Event,
) -> Result<(), Failure> {
    match event {
        Event::Progress(progress) => {
            let external_id = progress.external_id.clone();
            let find = move |it: &Gateway| {
                it.store.payment(PaymentLookup::Checkout { provider, external_id: &external_id })
            };
            match gateway.off_thread(find).await? {
                Some(payment) => advance(gateway, &payment, progress).await.map(drop),
                // The seller sold something else through the same provider.
                None => Ok(()),
            }
        }
        Event::Reversal(reversal) => reverse(gateway, provider, reversal).await,
    }
}

async fn advance(
    gateway: &Arc<Gateway>,
    payment: &Payment,
    progress: Progress,
) -> Result<PaymentState, Failure> {
    if progress.state <= payment.state {
        return Ok(payment.state);
    }
    if !progress.matches(payment) {
        metrics::count_payment(PaymentOutcome::Mismatched);
        let (id, ordered, reported) = (&payment.id, &payment.price, &progress.price);
        tracing::error!(
            payment = id,
            ?ordered,
            ?reported,
            "ignoring a checkout that differs from its order"
        );
        return Ok(payment.state);
    }
    let (id, Progress { state, reference, .. }) = (payment.id.clone(), progress);
    let write = move |it: &Gateway| {
        let moved = it.store.advance_payment(&id, state, reference.as_deref(), it.clock.now());
        moved.map(|moved| record(&id, moved))
    };
    gateway.change(write).await.map(|()| state)
}

async fn reverse(
    gateway: &Arc<Gateway>,
    provider: &'static str,
    reversal: Reversal,
) -> Result<(), Failure> {
    let reference = reversal.reference.clone();
    let find = move |it: &Gateway| {
        it.store.payment(PaymentLookup::Reference { provider, reference: &reference })
    };
    let paid = gateway.off_thread(find).await?;
    if let Some(payment) = &paid {
        // Otherwise what this process has checked out would be owed for a moment.
        gateway.ledger.hand_back(payment.account).await;
    }
    let id = paid.map_or(reversal.reference.clone(), |payment| payment.id);
    let write = move |it: &Gateway| {
        it.store
            .reverse_payment(provider, &reversal, it.clock.now())
            .map(|moved| record(&id, moved))
    };
    gateway.change(write).await
}

fn record(payment: &str, Moved { credited, reversed }: Moved) {
    if credited > Money::ZERO {
        metrics::count_payment(PaymentOutcome::Credited);
        tracing::info!(payment, amount = %credited, "credited a payment");
    }
    if reversed != Money::ZERO {
        let is_taken = reversed > Money::ZERO;
        metrics::count_payment(if is_taken {
            PaymentOutcome::Reversed
        } else {
            PaymentOutcome::Restored
        });
        tracing::info!(payment, amount = %reversed, "changed how much of a payment is reversed");
    }
}

async fn call<T: Send + 'static>(
    request: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Failure> {
    let busy = |error| noted(Failure::briefly(Reason::PaymentProviderUnavailable).because(error));
    PROVIDER_CALLS.run(request).await.map_err(busy)
}

fn noted(failure: Failure) -> Failure {
    if failure.reason == Reason::PaymentProviderUnavailable {
        metrics::count_payment(PaymentOutcome::ProviderFailed);
    }
    failure
}
