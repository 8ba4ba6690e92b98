//! A plan: the limits and the prices that it gives the accounts that are on it.

use std::collections::BTreeMap;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Discount, Layered, Limits, Money, Period};
use crate::errors::{Failure, Reason};

#[derive(Debug, Default, Serialize)]
pub struct Plan {
    pub name: String,
    pub limits: Limits,
    /// For each period.
    pub fee: Money,
    pub period: PlanPeriod,
    /// By meter, in rising order.
    pub tiers: BTreeMap<Arc<str>, Vec<Tier>>,
    /// Whether units past a meter's last tier are sold at the list price.
    pub overage: bool,
    pub credit: Money,
    pub discount: Discount,
    #[serde(skip)]
    pub public: bool,
    /// The plan of an account that cannot pay this one's fee. It has no fee itself.
    #[serde(skip)]
    pub fallback: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum PlanPeriod {
    Day,
    #[default]
    Month,
}

#[derive(Clone, Copy, Debug, Serialize, JsonSchema)]
pub struct Tier {
    /// The number of its last unit in the period. Only the last tier can lack one.
    pub up_to: Option<u64>,
    /// Of one unit.
    pub price: Money,
    /// How many units it has.
    #[serde(skip)]
    pub size: i64,
}

#[derive(Default)]
pub struct Plans(BTreeMap<String, Arc<Plan>>);

impl Plan {
    /// Whether it changes what an account pays, and does not only limit it.
    pub fn has_prices(&self) -> bool {
        self.fee > Money::ZERO || self.has_budgets() || !self.discount.is_zero()
    }

    /// Whether each period brings something that can be used up.
    pub fn has_budgets(&self) -> bool {
        !self.tiers.is_empty() || self.credit > Money::ZERO
    }
}

impl PlanPeriod {
    pub fn name(self) -> &'static str {
        Period::from(self).name()
    }
}

impl From<PlanPeriod> for Period {
    fn from(period: PlanPeriod) -> Self {
        match period {
            PlanPeriod::Day => Self::Day,
            PlanPeriod::Month => Self::Month,
        }
    }
}

impl FromIterator<Plan> for Plans {
    fn from_iter<I: IntoIterator<Item = Plan>>(plans: I) -> Self {
        Self(plans.into_iter().map(|plan| (plan.name.clone(), plan.into())).collect())
    }
}

impl Plans {
    /// A plan that has gone refuses its calls: it must not come to mean no limits.
    pub fn find(&self, name: Option<&str>) -> Result<Option<&Arc<Plan>>, Failure> {
        let Some(name) = name else { return Ok(None) };
        let missing = || {
            Failure::from(Reason::PlanUnknown).because(format_args!("no plan is called `{name}`"))
        };
        self.0.get(name).ok_or_else(missing).map(Some)
    }

    pub fn get(&self, name: &str) -> Option<&Arc<Plan>> {
        self.0.get(name)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Plan>> {
        self.0.values()
    }

    /// `None` when there is nothing to count.
    pub fn layer<'a>(
        &'a self,
        plan: Option<&str>,
        own: Option<&'a Limits>,
    ) -> Result<Option<Layered<'a>>, Failure> {
        Ok(Layered::new(own, self.find(plan)?.map(|plan| &plan.limits)))
    }

    /// The meter of this name, if some plan has tiers for it.
    pub fn meter(&self, name: &str) -> Option<Arc<str>> {
        self.iter().find_map(|plan| Some(plan.tiers.get_key_value(name)?.0.clone()))
    }
}
