//! The shape of a `[plans.NAME]` table.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use serde::Deserialize;
use toml::Spanned;

use crate::domain::{Discount, Money, Name, Period, PlanPeriod, with_limits};

with_limits! {
    #[derive(Debug, Deserialize)]
    pub struct PlanConfig {
        #[serde(default)]
        pub fee: Money,
        #[serde(default)]
        pub period: PlanPeriod,
        #[serde(default)]
        pub public: bool,
        /// By meter.
        #[serde(default)]
        pub tiers: BTreeMap<Spanned<String>, Vec<Spanned<PlanTierConfig>>>,
        pub overage: Option<Spanned<bool>>,
        #[serde(default)]
        pub credit: Money,
        #[serde(default)]
        pub discount: Discount,
        pub fallback: Option<Spanned<String>>,
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PlanTierConfig {
    pub up_to: Option<NonZeroU64>,
    pub price: Money,
}
