//! Money, budgets, charges, accounts, keys, plans and limits, as plain data with no I/O.

mod budget;
mod charge;
mod cost;
mod limits;
mod money;
mod names;
mod payment;
mod plan;
pub mod record;
mod schemas;
mod subscription;
mod tariff;
mod terms;

pub use budget::{BudgetId, Claim, Owner, Period, Unit};
pub use charge::{
    Charge, Draw, Epoch, Item, Metered, PROMPT_LABEL, Purchase, RESOURCE_LABEL, TOOL_LABEL, Tokens,
    usage_item,
};
pub use cost::{Basis, Cost, Units};
pub(crate) use limits::with_limits;
pub use limits::{Cap, HITS, Layered, Limits};
pub use money::{Discount, Money, MoneyError, SignedMoney};
pub use names::{Currency, KeyName, Name, Network};
pub use payment::{Payment, PaymentState, Price, Reversal, ReversalKind};
pub use plan::{Plan, PlanPeriod, Plans, Tier};
pub use subscription::{NextPlan, PlanState, Subscription};
pub use tariff::{Pricing, Tariff, TierUse};
pub use terms::{
    AccountRecord, AccountTerms, EVERY_API, Grant, KeyRecord, KeySettings, KeyTerms, in_scope,
};
