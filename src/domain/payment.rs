//! A customer's payment for credit, in terms that hold for any payment provider.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::domain::{Currency, Money};

#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct Payment {
    /// Its row in the store.
    #[serde(skip)]
    pub number: i64,
    /// `pay_` and 128 random bits. Its ledger entries have it as their request id.
    pub id: String,
    #[serde(skip)]
    pub account: AccountId,
    pub provider: String,
    /// The provider's id for the checkout, once there is one.
    pub external_id: Option<String>,
    #[serde(flatten)]
    pub price: Price,
    pub state: PaymentState,
    /// How much of it refunds and disputes have taken back.
    pub reversed: Money,
    /// Where the customer pays.
    pub url: Option<String>,
    pub created_at: Timestamp,
}

/// All that must be the same here and at the provider.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct Price {
    pub amount: Money,
    pub currency: Currency,
    /// False for the provider's test money.
    pub live: bool,
}

/// A payment only ever moves to a later state, so the order of the provider's reports does not matter.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum PaymentState {
    /// Waiting for the customer.
    Open,
    /// The customer has finished, and the money is on its way.
    Pending,
    Expired,
    Failed,
    Paid,
}

/// A refund or a dispute, which takes a payment's money back from the seller.
#[derive(Clone, Debug, PartialEq)]
pub struct Reversal {
    pub external_id: String,
    /// The provider's id for the money that was paid.
    pub reference: String,
    pub kind: ReversalKind,
    pub price: Price,
    /// The refund failed or the dispute was won. That is final, whatever is reported later.
    pub released: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReversalKind {
    Refund,
    /// The sum of a payment's refunds at some moment, which may also be reported one by one.
    RefundTotal,
    Dispute,
}

impl Payment {
    /// How much of the payment the seller has lost, given every reversal that has been reported.
    pub fn lost_to(&self, reversals: &[Reversal]) -> Money {
        let sum = |kind, released| {
            let chosen = reversals.iter().filter(|it| {
                (it.kind, it.released) == (kind, released)
                    && (&it.price.currency, it.price.live)
                        == (&self.price.currency, self.price.live)
            });
            chosen.map(|it| it.price.amount).fold(Money::ZERO, Money::saturating_add).units()
        };
        // A total may include refunds that have failed since.
        let total = sum(ReversalKind::RefundTotal, false) - sum(ReversalKind::Refund, true);
        let refunded = sum(ReversalKind::Refund, false).max(total);
        let lost = refunded.saturating_add(sum(ReversalKind::Dispute, false));
        Money::from_units(lost).min(self.price.amount)
    }
}
