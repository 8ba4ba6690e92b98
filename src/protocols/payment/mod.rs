//! What a payment provider must do. Each is one file beside this one.

mod stripe;

use http::HeaderMap;
use serde::Serialize;
pub use stripe::Stripe;

use crate::base::clock::Timestamp;
use crate::domain::{Currency, Money, Payment, PaymentState, Price, Reversal};
use crate::errors::Failure;

pub trait PaymentProvider: Send + Sync {
    /// As payments record it. The provider's webhook is at `/<name>/webhook`.
    fn name(&self) -> &'static str;
    fn terms(&self) -> &PaymentTerms;
    /// Makes the page on which the customer pays. Repeating it for a payment makes no second one. Blocks.
    fn create_checkout(&self, order: &Order) -> Result<Checkout, CheckoutError>;
    /// `None` if the provider has no such checkout. Blocks.
    fn look_up(&self, external_id: &str) -> Result<Option<Progress>, Failure>;
    /// Proves that a webhook is the provider's. `None` for an event that is of no concern here.
    fn read_event(
        &self,
        headers: &HeaderMap,
        body: &[u8],
        now: Timestamp,
    ) -> Result<Option<Event>, Failure>;
}

/// What can be paid.
#[derive(Serialize)]
pub struct PaymentTerms {
    pub currency: Currency,
    pub live: bool,
    pub min_amount: Money,
    pub max_amount: Money,
    /// Every amount is a multiple of this.
    pub step: Money,
}

pub struct Order {
    pub payment: Payment,
    /// What the checkout says is being bought.
    pub title: String,
    /// Where the customer goes after paying, and after giving up.
    pub return_url: String,
    pub cancel_url: String,
}

pub struct Checkout {
    pub external_id: String,
    pub url: String,
}

pub enum CheckoutError {
    /// The provider said no, and would say so again for this payment.
    Refused(Failure),
    /// It may have made the checkout.
    Unanswered(Failure),
}

#[derive(Debug, PartialEq)]
pub enum Event {
    Progress(Progress),
    Reversal(Reversal),
}

/// How far a checkout has got.
#[derive(Debug, PartialEq)]
pub struct Progress {
    pub external_id: String,
    /// The id of the payment that the provider thinks it is for.
    pub payment: Option<String>,
    pub state: PaymentState,
    /// `None` if it is not a plain, single payment.
    pub price: Option<Price>,
    /// What reversals will call the money.
    pub reference: Option<String>,
}

impl PaymentTerms {
    pub fn price(&self, amount: Money) -> Result<Price, Failure> {
        let Self { currency, live, min_amount, max_amount, step } = self;
        if (min_amount..=max_amount).contains(&&amount) && amount.units() % step.units() == 0 {
            return Ok(Price { amount, currency: currency.clone(), live: *live });
        }
        let has_decimals = !step.to_string().ends_with(".00");
        let [least, most, step] = [min_amount, max_amount, step].map(|it| {
            if has_decimals { it.to_string() } else { it.to_string().replace(".00", "") }
        });
        let bounds = format!("a top-up is {least} to {most} {}, in steps of {step}", currency.0);
        Err(Failure::invalid("body.amount", bounds))
    }
}

impl Progress {
    pub fn matches(&self, payment: &Payment) -> bool {
        payment.external_id.as_ref() == Some(&self.external_id)
            && self.payment.as_ref().is_none_or(|id| *id == payment.id)
            && self.price.as_ref() == Some(&payment.price)
    }
}
