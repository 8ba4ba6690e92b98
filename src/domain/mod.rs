//! Money, budgets, charges, accounts, keys and limits, as plain data with no I/O.

mod budget;
mod charge;
mod cost;
mod limits;
mod money;
mod names;
mod payment;
pub mod record;
mod schemas;
mod terms;

pub use budget::{BudgetId, Claim, Owner, Period, Unit};
pub use charge::{
    Charge, Draw, Epoch, Item, Metered, PROMPT_LABEL, Purchase, RESOURCE_LABEL, TOOL_LABEL, Tokens,
    usage_item,
};
pub use cost::Cost;
pub use limits::{Cap, HITS, Layered, Limits, Plans};
pub use money::{Money, MoneyError, SignedMoney};
pub use names::{Currency, KeyName, Name, Network};
pub use payment::{Payment, PaymentState, Price, Reversal, ReversalKind};
pub use terms::{
    AccountRecord, AccountTerms, EVERY_API, KeyRecord, KeySettings, KeyTerms, in_scope,
};
