//! Limits, as a plan sets them and as a key or an account overrides them.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU64;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::domain::{Money, Name, Period};

/// The metric that every service has, and that counts requests.
pub const HITS: &str = "hits";

/// Defines a table that has every limit, after fields of its own. Serde could flatten one struct into
/// another, but would then name no line for a bad value, and accept unknown fields.
macro_rules! with_limits {
    ($(#[$attribute:meta])* pub struct $table:ident { $($own:tt)* }) => {
        $crate::domain::with_limits! {
            @define $(#[$attribute])* $table { $($own)* }
            rpm: NonZeroU64,
            rpd: NonZeroU64,
            tpm: NonZeroU64,
            tpd: NonZeroU64,
            rps: NonZeroU64,
            burst: NonZeroU64,
            concurrent: NonZeroU64,
            daily_requests: u64,
            monthly_requests: u64,
            lifetime_requests: u64,
            daily_tokens: u64,
            monthly_tokens: u64,
            lifetime_tokens: u64,
            daily_cost: Money,
            monthly_cost: Money,
            lifetime_cost: Money,
        }
    };
    (@define $(#[$attribute:meta])* $table:ident { $($own:tt)* } $($name:ident: $kind:ty,)+) => {
        $(#[$attribute])*
        #[serde(deny_unknown_fields)]
        pub struct $table {
            $($own)*
            $(#[serde(skip_serializing_if = "Option::is_none")] pub $name: Option<$kind>,)+
            /// By metric and period. `hits` is another name for requests.
            #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
            pub metrics: BTreeMap<Name, BTreeMap<Period, u64>>,
        }

        // Each of the two tables needs only one of these.
        #[allow(dead_code)]
        impl $table {
            pub const NAMES: &[&str] = &[$(stringify!($name)),+];

            pub fn limits(&self) -> $crate::domain::Limits {
                $crate::domain::Limits { $($name: self.$name,)+ metrics: self.metrics.clone() }
            }
        }
    };
}
pub(crate) use with_limits;

with_limits! {
    /// An absent limit is no limit.
    #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
    pub struct Limits {}
}

/// The most that a key may spend in a period. It applies beside the key's limits, never in their place.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Cap {
    pub amount: Money,
    pub period: CapPeriod,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum CapPeriod {
    Day,
    Month,
    Lifetime,
}

impl From<CapPeriod> for Period {
    fn from(period: CapPeriod) -> Self {
        match period {
            CapPeriod::Day => Self::Day,
            CapPeriod::Month => Self::Month,
            CapPeriod::Lifetime => Self::Eternity,
        }
    }
}

/// A key's or an account's own limits, over those of its plan.
#[derive(Clone, Copy, Default)]
pub struct Layered<'a> {
    own: Option<&'a Limits>,
    plan: Option<&'a Limits>,
    pub cap: Option<&'a Cap>,
}

impl<'a> Layered<'a> {
    /// `None` when there is nothing to count.
    pub fn new(own: Option<&'a Limits>, plan: Option<&'a Limits>) -> Option<Self> {
        own.or(plan).map(|_| Self { own, plan, cap: None })
    }

    pub fn only(limits: &'a Limits) -> Self {
        Self { own: Some(limits), ..Self::default() }
    }

    /// `limits`, if there are any, with a key's cap beside them.
    pub fn capped(limits: Option<Self>, cap: Option<&'a Cap>) -> Option<Self> {
        if cap.is_some() { Some(Self { cap, ..limits.unwrap_or_default() }) } else { limits }
    }

    /// The metrics that either layer limits.
    pub fn metrics(&self) -> BTreeSet<&'a Name> {
        self.own.into_iter().chain(self.plan).flat_map(|limits| limits.metrics.keys()).collect()
    }

    pub fn has_metrics(&self) -> bool {
        self.own.into_iter().chain(self.plan).any(|limits| !limits.metrics.is_empty())
    }

    pub fn get<T>(&self, limit: impl Fn(&'a Limits) -> Option<T>) -> Option<T> {
        self.own.and_then(&limit).or_else(|| self.plan.and_then(&limit))
    }
}
