//! A paid plan's periods, and the rules for moving an account from one plan to another.

use std::time::Duration;

use jiff::ToSpan;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Money, Period, Plan, PlanPeriod};
use crate::base::clock::Timestamp;

/// The period that an account's last fee bought.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Subscription {
    /// Periods are counted from here, so that one begun on the 31st returns to the 31st.
    pub since: Timestamp,
    pub starts_at: Timestamp,
    pub ends_at: Timestamp,
    pub period: PlanPeriod,
    pub fee: Money,
}

/// A change of plan that waits for the end of the period.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct NextPlan {
    /// Null for no plan.
    pub plan: Option<String>,
    pub at: Timestamp,
}

/// The part of an account's record that only a change of plan or a renewal may write.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PlanState {
    pub plan: Option<String>,
    pub subscription: Option<Subscription>,
    pub next_plan: Option<NextPlan>,
}

impl Subscription {
    /// The period of `plan` that begins at `starts_at`. It keeps to the days of `previous` if it can.
    fn begin(plan: &Plan, starts_at: Timestamp, previous: Option<&Self>) -> Self {
        let continued = previous.filter(|it| (it.ends_at, it.period) == (starts_at, plan.period));
        // A period that began at midnight would share its budgets with the calendar's.
        let starts_at = starts_at.max(starts_at.day().after(Duration::from_millis(1)));
        let since = continued.map_or(starts_at, |it| it.since);
        let ends_at = match plan.period {
            PlanPeriod::Day => starts_at.after(Duration::from_hours(24)),
            PlanPeriod::Month => {
                let (first, last) = (since.date(), starts_at.date());
                let years = i32::from(last.year() - first.year());
                let months = 12 * years + i32::from(last.month() - first.month()) + 1;
                let date = first.saturating_add(months.months());
                Timestamp::from_date(date).after(since.day().until(since))
            }
        };
        Self { since, starts_at, ends_at, period: plan.period, fee: plan.fee }
    }

    /// What an upgrade returns of the fee: the smallest of the part of the period that is left, and the
    /// parts of each thing that it included, which come as what is unused and the whole.
    pub fn unused(&self, now: Timestamp, included: impl IntoIterator<Item = (i64, i64)>) -> Money {
        let time = (self.ends_at.0 - now.0, self.ends_at.0 - self.starts_at.0);
        let of_fee = |(part, whole): (i64, i64)| {
            i128::from(self.fee.units()) * i128::from(part.min(whole).max(0))
                / i128::from(whole.max(1))
        };
        Money::from_units(included.into_iter().map(of_fee).fold(of_fee(time), i128::min) as i64)
    }
}

impl PlanState {
    /// The state once `wanted` has been asked for, with `current` being the plan now.
    pub fn asked_for(&self, current: Option<&Plan>, wanted: Option<&Plan>, now: Timestamp) -> Self {
        let plan = wanted.map(|plan| plan.name.clone());
        if plan == self.plan {
            return Self { next_plan: None, ..self.clone() };
        }
        let fee = wanted.map_or(Money::ZERO, |plan| plan.fee);
        let waits_until = match (&self.subscription, current, wanted) {
            (Some(paid), ..) => (fee <= paid.fee).then_some(paid.ends_at),
            // Free plans share a period's budgets. With another period they would start afresh.
            (None, Some(old), Some(new)) if fee == Money::ZERO && old.period != new.period => {
                (old.has_budgets() && new.has_budgets()).then(|| calendar_end(old, now))
            }
            (None, ..) => None,
        };
        match waits_until {
            Some(at) => Self { next_plan: Some(NextPlan { plan, at }), ..self.clone() },
            None => {
                // A period's budgets are named by its start, so no two may have the same.
                let earliest =
                    self.subscription.map(|it| it.starts_at.after(Duration::from_millis(1)));
                self.on(wanted, earliest.unwrap_or(now).max(now))
            }
        }
    }

    /// The state of an account that is on `plan` from `starts_at`.
    pub fn on(&self, plan: Option<&Plan>, starts_at: Timestamp) -> Self {
        let paid = plan.filter(|plan| plan.fee > Money::ZERO);
        Self {
            plan: plan.map(|plan| plan.name.clone()),
            subscription: paid
                .map(|it| Subscription::begin(it, starts_at, self.subscription.as_ref())),
            next_plan: None,
        }
    }

    /// For an account whose free plan has been given a fee: the first is due when the period ends.
    pub fn with_first_fee_due(&self, plan: &Plan, now: Timestamp) -> Self {
        let next = NextPlan { plan: self.plan.clone(), at: calendar_end(plan, now) };
        Self { next_plan: Some(next), ..self.clone() }
    }

    /// The period that going to `next` buys, if any.
    pub fn bought<'a>(&self, next: &'a Self) -> Option<&'a Subscription> {
        next.subscription.as_ref().filter(|_| next.subscription != self.subscription)
    }
}

fn calendar_end(plan: &Plan, now: Timestamp) -> Timestamp {
    let period = Period::from(plan.period);
    period.end(period.start(now)).unwrap_or(now)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time(text: &str) -> Timestamp {
        serde_json::from_value(text.into()).unwrap()
    }

    fn plan(name: &str, fee: &str, period: PlanPeriod) -> Plan {
        let (fee, credit) = (fee.parse().unwrap(), Money::from_units(1));
        Plan { name: name.into(), fee, period, credit, ..Plan::default() }
    }

    #[test]
    fn monthly_periods_return_to_the_day_on_which_the_plan_was_taken() {
        let pro = plan("pro", "30", PlanPeriod::Month);
        let mut state = PlanState::default().on(Some(&pro), time("2027-12-31T09:30:00Z"));
        for end in ["2028-01-31", "2028-02-29", "2028-03-31", "2028-04-30", "2028-05-31"] {
            let ends_at = state.subscription.unwrap().ends_at;
            assert_eq!(ends_at, time(&format!("{end}T09:30:00Z")));
            state = state.on(Some(&pro), ends_at);
        }
    }

    #[test]
    fn only_a_higher_fee_or_a_shared_period_starts_at_once() {
        let plans = [
            plan("free", "0", PlanPeriod::Month),
            plan("gratis", "0", PlanPeriod::Month),
            plan("daily", "0", PlanPeriod::Day),
            plan("pro", "30", PlanPeriod::Month),
            plan("twin", "30", PlanPeriod::Month),
            plan("max", "90", PlanPeriod::Month),
        ];
        let find = |name| plans.iter().find(|plan| plan.name == name);
        let (taken, now) = (time("2030-01-10T12:00:00Z"), time("2030-01-20T12:00:00Z"));
        for (from, to, waits_until) in [
            ("", "pro", None),
            ("free", "pro", None),
            ("pro", "max", None),
            ("free", "gratis", None),
            ("free", "", None),
            ("free", "daily", Some("2030-02-01T00:00:00Z")),
            ("daily", "free", Some("2030-01-21T00:00:00Z")),
            ("pro", "twin", Some("2030-02-10T12:00:00Z")),
            ("max", "pro", Some("2030-02-10T12:00:00Z")),
            ("pro", "", Some("2030-02-10T12:00:00Z")),
        ] {
            let before = PlanState::default().on(find(from), taken);
            let after = before.asked_for(find(from), find(to), now);
            assert_eq!(after.next_plan.map(|it| it.at), waits_until.map(time), "{from} to {to}");
            assert_eq!(
                after.plan.unwrap_or_default(),
                if waits_until.is_some() { from } else { to }
            );
        }
    }

    #[test]
    fn an_upgrade_returns_the_smallest_unused_part() {
        let pro = plan("pro", "30", PlanPeriod::Month);
        let paid = Subscription::begin(&pro, time("2030-04-01T12:00:00Z"), None);
        for (now, included, returned) in [
            ("2030-04-11T12:00:00Z", vec![], "20"),
            ("2030-04-11T12:00:00Z", vec![(900, 1000)], "20"),
            ("2030-04-11T12:00:00Z", vec![(900, 1000), (1, 10)], "3"),
            ("2030-04-01T12:00:00Z", vec![(0, 1000)], "0"),
            ("2030-03-01T12:00:00Z", vec![], "30"),
            ("2030-06-01T12:00:00Z", vec![], "0"),
        ] {
            assert_eq!(paid.unused(time(now), included), returned.parse().unwrap(), "{now}");
        }
    }
}
