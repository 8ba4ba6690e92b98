//! What a budget is: an owner, a unit and a calendar window. A balance and a quota are both one.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use jiff::ToSpan;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::clock::Timestamp;
use crate::base::ids::{AccountId, KeyId};

/// A paid period that begins on 28 February can end on 31 March.
const PAID_PERIOD_SLACK: Duration = Duration::from_hours(4 * 24);

// The journal stores the variants of these enums by position: add new ones at the end.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Owner {
    Account(AccountId),
    Key(KeyId),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Unit {
    /// Prepaid money. Its limit is the sum of the account's credits.
    Balance,
    Requests,
    Tokens,
    /// Money spent, against a cap.
    Cost,
    Metric(Box<str>),
    /// The units of one of a plan's tiers, counted from zero.
    Tier {
        meter: Arc<str>,
        index: u8,
    },
    /// A plan's credit.
    Credit,
    /// What may be owed. Its limit is the account's `credit_limit`, and the debts are its spending.
    Overdraft,
}

/// A calendar window in UTC.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Period {
    Minute,
    Hour,
    Day,
    /// From Monday.
    Week,
    Month,
    Year,
    Eternity,
}

impl Period {
    pub const ALL: [Self; 7] =
        [Self::Minute, Self::Hour, Self::Day, Self::Week, Self::Month, Self::Year, Self::Eternity];

    /// When the window that holds `now` began.
    pub fn start(self, now: Timestamp) -> Timestamp {
        match self {
            Self::Minute => now.floor(60_000),
            Self::Hour => now.floor(3_600_000),
            Self::Day => now.day(),
            Self::Week => {
                let days = now.date().weekday().to_monday_zero_offset().unsigned_abs();
                now.day().before(Duration::from_hours(24) * days.into())
            }
            Self::Month => Timestamp::from_date(now.date().first_of_month()),
            Self::Year => Timestamp::from_date(now.date().first_of_year()),
            Self::Eternity => Timestamp(0),
        }
    }

    /// When the window that began at `start` ends, if ever.
    pub fn end(self, start: Timestamp) -> Option<Timestamp> {
        Some(match self {
            Self::Minute => start.after(Duration::from_mins(1)),
            Self::Hour => start.after(Duration::from_hours(1)),
            Self::Day => start.after(Duration::from_hours(24)),
            Self::Week => start.after(Duration::from_hours(24 * 7)),
            Self::Month => Timestamp::from_date(start.date().saturating_add(1.month())),
            Self::Year => Timestamp::from_date(start.date().saturating_add(1.year())),
            Self::Eternity => return None,
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Minute => "minute",
            Self::Hour => "hour",
            Self::Day => "day",
            Self::Week => "week",
            Self::Month => "month",
            Self::Year => "year",
            Self::Eternity => "eternity",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BudgetId {
    pub owner: Owner,
    pub unit: Unit,
    pub period: Period,
    pub start: Timestamp,
}

impl BudgetId {
    pub fn balance(account: AccountId) -> Self {
        Self::at(Owner::Account(account), Unit::Balance, Period::Eternity, Timestamp(0))
    }

    pub fn overdraft(account: AccountId) -> Self {
        Self { unit: Unit::Overdraft, ..Self::balance(account) }
    }

    pub fn at(owner: Owner, unit: Unit, period: Period, now: Timestamp) -> Self {
        Self { owner, unit, period, start: period.start(now) }
    }

    pub fn end(&self) -> Option<Timestamp> {
        self.period.end(self.start)
    }

    /// A time by which no new call can claim it.
    pub fn over_by(&self) -> Option<Timestamp> {
        let slack = if self.is_of_plan() { PAID_PERIOD_SLACK } else { Duration::ZERO };
        self.end().map(|end| end.after(slack))
    }

    /// Such a budget's window is a plan's period, which need not follow the calendar.
    fn is_of_plan(&self) -> bool {
        matches!(self.unit, Unit::Tier { .. } | Unit::Credit)
    }
}

impl Owner {
    /// The owner of the budget that has this name in the store.
    pub fn in_name(budget: &str) -> Option<Self> {
        match budget.split_once('/')?.0.split_once(':')? {
            ("account", id) => id.parse().ok().map(AccountId).map(Self::Account),
            (_, id) => id.parse().ok().map(KeyId).map(Self::Key),
        }
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Account(id) => write!(formatter, "account:{}", id.0),
            Self::Key(id) => write!(formatter, "key:{}", id.0),
        }
    }
}

/// The budget's name in the store, such as `account:7/balance/eternity/0`.
impl fmt::Display for BudgetId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/", self.owner)?;
        match &self.unit {
            Unit::Balance => formatter.write_str("balance")?,
            Unit::Requests => formatter.write_str("requests")?,
            Unit::Tokens => formatter.write_str("tokens")?,
            Unit::Cost => formatter.write_str("cost")?,
            Unit::Metric(name) => write!(formatter, "metric:{name}")?,
            Unit::Tier { meter, index } => write!(formatter, "tier:{meter}:{index}")?,
            Unit::Credit => formatter.write_str("credit")?,
            Unit::Overdraft => formatter.write_str("overdraft")?,
        }
        // Two paid periods can begin within one second.
        let start = if self.is_of_plan() { self.start.0 } else { self.start.0 / 1000 };
        write!(formatter, "/{}/{start}", self.period.name())
    }
}

/// The most that a call may take from one budget.
#[derive(Clone, Debug)]
pub struct Claim {
    pub budget: BudgetId,
    /// A quota's limit. A balance has none here, because the store knows its credits.
    pub limit: Option<i64>,
    /// Zero is never refused: it only makes sure that the budget's state is known.
    pub amount: i64,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_follow_the_utc_calendar() {
        let time = |text: &str| serde_json::from_value::<Timestamp>(text.into()).unwrap();
        let now = time("2028-02-29T13:45:10Z");
        for (period, start, end) in [
            (Period::Minute, "2028-02-29T13:45:00Z", "2028-02-29T13:46:00Z"),
            (Period::Hour, "2028-02-29T13:00:00Z", "2028-02-29T14:00:00Z"),
            (Period::Day, "2028-02-29T00:00:00Z", "2028-03-01T00:00:00Z"),
            (Period::Week, "2028-02-28T00:00:00Z", "2028-03-06T00:00:00Z"),
            (Period::Month, "2028-02-01T00:00:00Z", "2028-03-01T00:00:00Z"),
            (Period::Year, "2028-01-01T00:00:00Z", "2029-01-01T00:00:00Z"),
        ] {
            assert_eq!(period.start(now), time(start), "{period:?}");
            assert_eq!(period.end(time(start)), Some(time(end)), "{period:?}");
        }
        assert_eq!(Period::Eternity.end(Period::Eternity.start(now)), None);
    }
}
