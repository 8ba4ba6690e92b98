//! Taking, changing and renewing plans. Each fee is reserved as a call's price is, and then written to
//! the store in one transaction with the period that it buys.

mod turn;

use std::sync::Arc;

use turn::{Edit, Turn, busy, lacks_first_fee};

use crate::auth::Account;
use crate::domain::{AccountRecord, Money, Plans};
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::ledger::Reservation;
use crate::store::{AccountRow, PlanChange};

/// How often a change begins again because another node changed the account first.
const ATTEMPTS_MAX: usize = 5;

/// Puts the account on the `wanted` plan, now or at the end of its period, and makes `edit` with that.
pub async fn change(
    gateway: &Arc<Gateway>,
    account: &Account,
    wanted: Option<&str>,
    edit: Edit,
    request_id: &str,
) -> Result<AccountRow, Failure> {
    let turn = Turn::wait(gateway, account).await?;
    let catalog = gateway.catalog.load_full();
    let wanted = catalog.plans.find(wanted)?.map(Arc::as_ref);
    for _ in 0..ATTEMPTS_MAX {
        let Some(record) = turn.catch_up(&catalog.plans).await? else { continue };
        let (from, now) = (record.plan_state(), gateway.clock.now());
        let (current, to) = match catalog.plans.find(from.plan.as_deref()) {
            Ok(current) => (current, from.asked_for(current.map(Arc::as_ref), wanted, now)),
            // An account must be able to leave a plan that has gone.
            Err(_) => (None, from.on(wanted, now)),
        };
        let mut change = PlanChange { request_id: request_id.into(), ..turn.plan_change(from, to) };
        let mut held = Reservation::default();
        if let Some(fee) = change.from.bought(&change.to).map(|it| it.fee) {
            (held, change.returned) = turn.buy_back(&record, current).await?;
            let due = Money::from_units(fee.units() - change.returned.units());
            match turn.reserve(due).await? {
                Some(money) => held.join(money),
                // Another node may have just taken the money, for a copy of this request.
                None if turn.record().await?.plan_state() != change.from => continue,
                None => return Err(uncovered(due)),
            }
        }
        if let Some(row) = turn.write(change, edit.clone(), held).await? {
            return Ok(row);
        }
    }
    Err(busy())
}

/// Whether [`renew`] has anything to do.
pub fn needs_renewal(gateway: &Gateway, plans: &Plans, record: &AccountRecord) -> bool {
    let is_due = record.is_due(gateway.clock.now());
    (is_due && plans.find(record.coming_plan()).is_ok()) || lacks_first_fee(plans, record).is_some()
}

/// Takes every fee that is due. It does nothing if this process is at that already.
pub async fn renew(gateway: &Arc<Gateway>, account: &Account) -> Result<(), Failure> {
    let catalog = gateway.catalog.load_full();
    if needs_renewal(gateway, &catalog.plans, &account.record.load())
        && let Some(turn) = Turn::take(gateway, account)
    {
        turn.catch_up(&catalog.plans).await?;
    }
    Ok(())
}

fn uncovered(due: Money) -> Failure {
    let message =
        format!("The balance, less what open calls hold, does not cover the {due} that is due");
    Failure::from(Reason::FeeUncovered).saying(message)
}
