//! Telling a caller, in a response's head, what the call costs and what it has left.
//!
//! The head leaves before the call is settled. So these say what the call costs if its answer is whole.

use http::HeaderValue;

use crate::admission::outcome::Answer;
use crate::domain::{BudgetId, Cost, Money, Pricing, Tariff};
use crate::gateway::Worker;
use crate::ledger::Ledger;
use crate::proxy::forward::Forward;

pub type CostHeaders = Vec<(&'static str, HeaderValue)>;

/// Must run before the call is settled, unless it is free.
pub fn of(worker: &Worker, forward: &Forward) -> CostHeaders {
    let mut headers = CostHeaders::new();
    let mut add = |name, value: String| headers.extend(value.try_into().map(|value| (name, value)));
    let bound = &forward.selection.cost_max;
    let reserved =
        forward.admission.quote(bound).filter(|_| forward.response.answer == Answer::Billable);
    let Some(reserved) = reserved else {
        add("Tollgate-Cost", Money::ZERO.to_string());
        return headers;
    };
    let known =
        forward.watcher.as_ref().map_or(Some(bound.clone()), |watcher| watcher.cost_at_head());
    let pricing = match known.and_then(|cost| forward.admission.quote(&cost)) {
        Some(pricing) => {
            add("Tollgate-Cost", pricing.total().to_string());
            pricing.units.into_iter().for_each(|units| add("Tollgate-Units", units.to_string()));
            pricing
        }
        None => {
            add("Tollgate-Cost-Max", reserved.total().to_string());
            reserved.clone()
        }
    };
    let Some(account) = forward.caller.account() else { return headers };

    // The ledger's figures are less all that is reserved, of which this call gives some back.
    let ledger = &worker.gateway.ledger;
    let left = |budget: &BudgetId, part: fn(&Pricing) -> i64| {
        Some(ledger.remaining(budget)?.saturating_add(part(&reserved) - part(&pricing)).max(0))
    };
    let money = |units| Money::from_units(units).to_string();
    if let Some(tariff) = forward.admission.tariff() {
        if let Some(units) = free_units_left(tariff, bound, ledger) {
            let units = units + free_units(&reserved) - free_units(&pricing);
            add("Tollgate-Units-Remaining", units.max(0).to_string());
        }
        let credit =
            tariff.credit_claim().and_then(|it| left(&it.budget, |it| it.plan_credit.units()));
        credit.into_iter().for_each(|units| add("Tollgate-Credit-Remaining", money(units)));
    }
    let balance =
        left(&BudgetId::balance(account.id), |it| it.total().units() - it.plan_credit.units());
    balance.into_iter().for_each(|units| add("Tollgate-Balance", money(units)));
    headers
}

/// `None` if the meter has no free tier.
fn free_units_left(tariff: &Tariff, cost: &Cost, ledger: &Ledger) -> Option<i64> {
    let (meter, tiers) = tariff.tiers_for(cost)?;
    let left =
        tariff.free_tier_claims(meter, tiers).map(|it| Some(ledger.remaining(&it.budget)?.max(0)));
    left.reduce(|sum, more| Some(sum?.saturating_add(more?)))?
}

fn free_units(pricing: &Pricing) -> i64 {
    pricing.tiers.iter().filter(|it| it.price == Money::ZERO).map(|it| it.units as i64).sum()
}
