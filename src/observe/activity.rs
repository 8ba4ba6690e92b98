//! The history of calls, revenue, errors and latency.
//!
//! It costs a call nothing: what the metrics have counted since the last look is added to the store,
//! where the figures of all nodes and restarts come together.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::metrics::{self, Counts, DURATION, DURATION_BUCKETS, ERRORS, REVENUE};
use crate::base::clock::{Timestamp, millis};
use crate::domain::Money;

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Range {
    #[default]
    Hour,
    Day,
    Month,
}

/// One step of a chart.
pub struct Slot {
    pub step_ms: i64,
    pub at: Timestamp,
    pub expires_at: Timestamp,
}

/// The counts that the store already has.
#[derive(Default)]
pub struct Activity(Mutex<Counts>);

#[derive(Serialize, JsonSchema)]
pub struct Chart {
    step_seconds: u64,
    total: Point,
    /// Oldest first. The last is still in progress.
    points: Vec<Point>,
}

#[derive(Serialize, JsonSchema)]
struct Point {
    at: Timestamp,
    calls: i64,
    revenue: Money,
    errors: BTreeMap<String, i64>,
    latency_ms: Option<Latency>,
}

/// Interpolated within the buckets of `tollgate_request_duration_seconds`.
#[derive(Serialize, JsonSchema)]
struct Latency {
    p50: f64,
    p95: f64,
    p99: f64,
}

impl Range {
    /// Its step, and how many it has.
    fn steps(self) -> (Duration, u32) {
        match self {
            Self::Hour => (Duration::from_mins(1), 60),
            Self::Day => (Duration::from_mins(15), 96),
            Self::Month => (Duration::from_hours(24), 30),
        }
    }

    fn slot(self, now: Timestamp) -> Slot {
        let (step, count) = self.steps();
        let step_ms = millis(step) as i64;
        let at = now.floor(step_ms);
        Slot { step_ms, at, expires_at: at.after(step * count) }
    }
}

impl Activity {
    /// Gives `add` what has been counted since it last succeeded, and the slots to add that to.
    pub fn save<E>(
        &self,
        now: Timestamp,
        add: impl FnOnce(&[Slot], &Counts) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut saved = self.0.lock();
        let totals = metrics::totals();
        let growth =
            |(name, total): (&String, &i64)| (name.clone(), total - saved.get(name).unwrap_or(&0));
        let grown: Counts = totals.iter().map(growth).filter(|(_, by)| *by > 0).collect();
        if !grown.is_empty() {
            add(&[Range::Hour, Range::Day, Range::Month].map(|range| range.slot(now)), &grown)?;
        }
        *saved = totals;
        Ok(())
    }
}

impl Chart {
    /// `load` gives the stored counts of one step length, from a time onwards.
    pub fn read<E>(
        range: Range,
        now: Timestamp,
        load: impl FnOnce(i64, Timestamp) -> Result<BTreeMap<Timestamp, Counts>, E>,
    ) -> Result<Self, E> {
        let ((step, count), last) = (range.steps(), range.slot(now));
        let first = last.at.before(step * (count - 1));
        let (mut stored, mut total) = (load(last.step_ms, first)?, Counts::new());
        let point = |number| {
            let at = first.after(step * number);
            let counts = stored.remove(&at).unwrap_or_default();
            counts
                .iter()
                .for_each(|(name, count)| *total.entry(name.clone()).or_default() += count);
            Point::of(at, &counts)
        };
        let points = (0..count).map(point).collect();
        Ok(Self { step_seconds: step.as_secs(), total: Point::of(first, &total), points })
    }
}

impl Point {
    fn of(at: Timestamp, counts: &Counts) -> Self {
        let count = |name: &str| counts.get(name).copied().unwrap_or(0);
        let bounds = DURATION_BUCKETS.into_iter().chain([f64::INFINITY]);
        let buckets: Vec<_> =
            bounds.map(|bound| (bound, count(&format!("{DURATION}{bound}")))).collect();
        let calls = count(&format!("{DURATION}{}", f64::INFINITY));
        let errors = counts
            .iter()
            .filter_map(|(name, count)| Some((name.strip_prefix(ERRORS)?.to_owned(), *count)));
        let percentile =
            |share: f64| (seconds_at(&buckets, share * calls as f64) * 1e5).round() / 100.0;
        let latency_ms = (calls > 0).then(|| Latency {
            p50: percentile(0.5),
            p95: percentile(0.95),
            p99: percentile(0.99),
        });
        Self {
            at,
            calls,
            revenue: Money::from_units(count(REVENUE)),
            errors: errors.collect(),
            latency_ms,
        }
    }
}

/// The duration of the call of this rank. Each bucket counts all calls up to its bound.
fn seconds_at(buckets: &[(f64, i64)], rank: f64) -> f64 {
    let (mut floor, mut below) = (0.0, 0.0);
    for &(bound, count) in buckets.iter().filter(|(bound, _)| bound.is_finite()) {
        if count as f64 >= rank {
            return floor + (bound - floor) * (rank - below) / (count as f64 - below);
        }
        (floor, below) = (bound, count as f64);
    }
    floor
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_interpolated_and_stop_at_the_last_bound() {
        let buckets = [(1.0, 0), (2.0, 10), (4.0, 20), (f64::INFINITY, 30)];
        assert_eq!([5.0, 15.0, 25.0].map(|rank| seconds_at(&buckets, rank)), [1.5, 3.0, 4.0]);
    }
}
