//! The audit's checks of plans: each period has one fee, and each charge is what its pricing says.

use foldhash::HashMap;
use serde::Deserialize;

use super::{Db, Json, Row};
use crate::base::clock::Timestamp;
use crate::domain::{AccountRecord, Discount, Money, Pricing, TierUse};
use crate::store::Result;

const ENTRIES: &str =
    "SELECT a.name, e.id, e.amount, e.metered FROM entries e JOIN accounts a ON a.id = e.account";

#[derive(Deserialize)]
struct Fee {
    starts_at: Timestamp,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct PricedCharge {
    units: Option<u64>,
    tiers: Vec<TierUse>,
    list_price: Money,
    discount: Discount,
    plan_credit: Money,
    uncollected: Money,
}

pub fn faults(db: &Db) -> Result<Vec<String>> {
    let mut faults = Vec::new();
    check_fees(db, &mut faults)?;
    check_charges(db, &mut faults)?;
    Ok(faults)
}

fn check_fees(db: &Db, faults: &mut Vec<String>) -> Result<()> {
    let mut latest = HashMap::default();
    db.each(&format!("{ENTRIES} WHERE e.kind = 'fee' ORDER BY e.id"), (), |row| {
        let (account, id, amount, Json(Fee { starts_at })): (String, i64, i64, _) =
            Row::tuple(row)?;
        let earlier = latest.insert(account.clone(), (starts_at, Money::from_units(-amount)));
        if earlier.is_some_and(|(earlier_start, _)| earlier_start >= starts_at) {
            faults.push(format!("{account}: entry {id} is a second fee for its period"));
        }
        Ok(())
    })?;
    db.each(
        r#"SELECT name, record FROM accounts WHERE record LIKE '%"subscription":%'"#,
        (),
        |row| {
            let (account, Json(AccountRecord { subscription, .. })): (String, _) = Row::tuple(row)?;
            if let Some(paid) =
                subscription.filter(|it| latest.get(&account) != Some(&(it.starts_at, it.fee)))
            {
                faults.push(format!(
                    "{account}: no entry has the fee for its period from {}",
                    paid.starts_at
                ));
            }
            Ok(())
        },
    )
}

fn check_charges(db: &Db, faults: &mut Vec<String>) -> Result<()> {
    let priced = r#"e.metered LIKE '%"list_price":%' OR e.metered LIKE '%"tiers":[%'"#;
    db.each(&format!("{ENTRIES} WHERE e.kind IS NULL AND ({priced})"), (), |row| {
        let (account, id, amount, Json(it)): (String, i64, i64, Json<PricedCharge>) =
            Row::tuple(row)?;
        let PricedCharge { units, tiers, list_price, discount, plan_credit, uncollected } = it;
        let price =
            Pricing { units, list_price, tiers: tiers.into(), discount, plan_credit }.total();
        let taken =
            Money::from_units(-amount).saturating_add(uncollected).saturating_add(plan_credit);
        if taken != price {
            faults.push(format!("{account}: entry {id} took {taken} but is priced at {price}"));
        }
        Ok(())
    })
}
