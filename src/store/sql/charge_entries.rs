//! Writing the entries of charges, with the debts that they leave.

use serde::Serialize;
use serde_json::value::RawValue;

use super::value::{Param, Value};
use super::{Db, Json, debts};
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::domain::{
    BudgetId, Charge, Discount, Draw, Epoch, Metered, Money, Pricing, Purchase, TierUse,
};
use crate::store::{Payer, Result};

const COLUMNS: &str = "at, account, amount, key, api, endpoint, request_id, metered";

/// A charge, with its price divided by how it is paid.
pub struct SplitCharge<'a> {
    pub purchase: &'a Purchase<'a>,
    pub draws: &'a [Draw],
    pricing: Option<&'a Pricing>,
    pub payer: Payer,
    /// The payer's current epoch.
    pub epoch: Option<Epoch>,
    /// Out of the holder's allowance of the balance.
    pub covered: i64,
    /// The rest of the price: first all of it, and then what the balance could not pay.
    pub uncollected: i64,
    pub paid: i64,
    /// The part of `uncollected` that became a debt: all of it, short of an absurd sum.
    pub owed: i64,
    /// The part of the price that was admitted under the credit limit.
    overdraft: i64,
}

#[derive(Serialize)]
struct Details<'a> {
    #[serde(flatten)]
    metered: Option<&'a Metered<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    items: Option<&'a RawValue>,
    #[serde(flatten)]
    pricing: Option<PricingDetails<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    uncollected: Option<Money>,
    #[serde(skip_serializing_if = "Option::is_none")]
    owed: Option<Money>,
    #[serde(skip_serializing_if = "Option::is_none")]
    debt: Option<i64>,
}

#[derive(Serialize)]
struct PricingDetails<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    units: Option<u64>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    tiers: &'a [TierUse],
    #[serde(skip_serializing_if = "Option::is_none")]
    list_price: Option<Money>,
    #[serde(skip_serializing_if = "Option::is_none")]
    discount: Option<Discount>,
    #[serde(skip_serializing_if = "Option::is_none")]
    plan_credit: Option<Money>,
}

/// A debt that charges under a credit limit share, and what they add to it.
struct SharedDebt {
    entry: i64,
    account: AccountId,
    day: Timestamp,
    added: i64,
}

impl<'a> SplitCharge<'a> {
    pub fn of(charge: &'a Charge<'a>, payer: Payer, epoch: Option<Epoch>) -> Self {
        let (covered, excess) = charge.payment().map(|it| it.split(epoch)).unwrap_or_default();
        let overdraft = charge.overdraft();
        Self {
            purchase: &charge.purchase,
            draws: &charge.draws,
            pricing: charge.pricing.as_ref(),
            payer,
            epoch,
            covered,
            uncollected: excess.saturating_add(overdraft),
            paid: covered,
            owed: 0,
            overdraft,
        }
    }

    pub fn budget(&self) -> String {
        BudgetId::balance(self.purchase.account).to_string()
    }

    fn entry(&self, debt: Option<i64>) -> [Value<'a>; 8] {
        let Self { purchase, pricing, paid, uncollected, owed, .. } = *self;
        let metered = purchase.metered.as_ref();
        let may_fall_short = metered.is_some() || uncollected > 0;
        let details = (may_fall_short || pricing.is_some()).then(|| Details {
            metered,
            items: metered.and_then(|it| serde_json::from_str(it.items.as_ref()?).ok()),
            pricing: pricing.map(PricingDetails::of),
            uncollected: may_fall_short.then_some(Money::from_units(uncollected)),
            owed: (owed > 0).then_some(Money::from_units(owed)),
            debt,
        });
        [
            purchase.at.0.value(),
            purchase.account.0.value(),
            Value::Int(-paid),
            purchase.key.map_or(Value::Null, |key| Value::Int(key.0)),
            purchase.api.value(),
            purchase.endpoint.value(),
            purchase.request_id.value(),
            details.map(Json).value().into_owned(),
        ]
    }
}

impl<'a> PricingDetails<'a> {
    /// Leaves out what had no bearing on the price.
    fn of(pricing: &'a Pricing) -> Self {
        let is_at_list = pricing.units_at_list() > 0;
        Self {
            units: pricing.units,
            tiers: &pricing.tiers,
            list_price: is_at_list.then_some(pricing.list_price),
            discount: Some(pricing.discount).filter(|it| is_at_list && !it.is_zero()),
            plan_credit: Some(pricing.plan_credit).filter(|it| *it > Money::ZERO),
        }
    }
}

/// In bulk, but for an entry whose id a debt needs. The charges are in order of account.
pub fn add(db: &Db, charges: &[SplitCharge<'_>]) -> Result<()> {
    let (mut values, mut shared) =
        (Vec::with_capacity(charges.len() * 8), Vec::<SharedDebt>::new());
    for charge in
        charges.iter().filter(|it| it.paid > 0 || it.uncollected > 0 || it.pricing.is_some())
    {
        let (account, day) = (charge.purchase.account, charge.purchase.at.day());
        if charge.owed == 0 {
            values.extend(charge.entry(None));
        } else if charge.owed > charge.overdraft {
            debts::incur(db, add_alone(db, &mut values, charge)?, account, charge.owed)?;
        } else if let Some(debt) =
            shared.last_mut().filter(|it| (it.account, it.day) == (account, day))
        {
            debt.added += charge.owed;
            values.extend(charge.entry(Some(debt.entry)));
        } else {
            let entry = match debts::shared(db, account, day)? {
                Some(entry) => {
                    values.extend(charge.entry(Some(entry)));
                    entry
                }
                None => add_alone(db, &mut values, charge)?,
            };
            shared.push(SharedDebt { entry, account, day, added: charge.owed });
        }
    }
    db.insert_many("entries", COLUMNS, &values)?;
    shared.iter().try_for_each(|it| debts::incur_shared(db, it.entry, it.account, it.day, it.added))
}

/// Writes the `earlier` entries first, to keep their order. Returns the new entry's id.
fn add_alone(db: &Db, earlier: &mut Vec<Value<'_>>, charge: &SplitCharge<'_>) -> Result<i64> {
    db.insert_many("entries", COLUMNS, &std::mem::take(earlier))?;
    let sql =
        format!("INSERT INTO entries ({COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?, ?) RETURNING id");
    db.number(&sql, charge.entry(None))
}

/// The id of the entry that this transaction has just posted for the purchase.
pub fn id_of(db: &Db, purchase: &Purchase<'_>) -> Result<i64> {
    let sql =
        "SELECT id FROM entries WHERE account = ? AND kind IS NULL AND request_id = ? AND at = ?
        ORDER BY id DESC LIMIT 1";
    db.number(sql, (purchase.account.0, purchase.request_id, purchase.at.0))
}
