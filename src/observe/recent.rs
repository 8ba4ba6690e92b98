//! The last calls of each worker, in memory, so that support can look one up by its request id.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Serialize;

use crate::base::clock::Timestamp;
use crate::base::ids::KeyId;
use crate::base::text::clip;
use crate::domain::Money;
use crate::errors::Reason;

/// The successes kept per worker. As many failures are kept apart, so that successes cannot push
/// them out.
const CALLS_KEPT: usize = 10_000;
const TEXT_BYTES_MAX: usize = 128;
/// Callers may send one id many times.
const CALLS_SHOWN_MAX: usize = 100;

pub struct Recent {
    /// Each worker's successes and failures.
    rings: Box<[[Mutex<Ring>; 2]]>,
    started: Timestamp,
}

#[derive(Default)]
struct Ring {
    /// Oldest first, each with the length of its lines.
    calls: VecDeque<(CallSummary, usize)>,
    /// The calls' texts, one after another, so that recording a call allocates nothing.
    lines: VecDeque<u8>,
}

#[derive(Clone, Copy)]
pub struct CallSummary {
    pub at: Timestamp,
    pub status: u16,
    pub reason: Option<Reason>,
    pub key: Option<KeyId>,
    pub duration: Duration,
    pub charge: Money,
}

#[derive(Serialize, JsonSchema)]
pub struct Recollection {
    /// Newest first.
    calls: Vec<PastCall>,
    /// This process remembers every success since then.
    calls_since: Timestamp,
    failures_since: Timestamp,
}

#[derive(Serialize, JsonSchema)]
struct PastCall {
    at: Timestamp,
    method: Option<String>,
    path: Option<String>,
    api: Option<String>,
    account: Option<String>,
    key: Option<KeyId>,
    status: u16,
    reason: Option<&'static str>,
    message: Option<&'static str>,
    remedy: Option<&'static str>,
    duration_ms: f64,
    charge: Money,
}

impl Recent {
    pub fn new(workers: usize, started: Timestamp) -> Self {
        Self { rings: (0..workers).map(|_| Default::default()).collect(), started }
    }

    /// `texts` is the request id, method, path, API and account.
    pub fn note(&self, worker: usize, outcome: CallSummary, texts: [&str; 5]) {
        let ring = &mut *self.rings[worker % self.rings.len()]
            [usize::from(outcome.reason.is_some())]
        .lock();
        if ring.calls.len() == CALLS_KEPT
            && let Some((_, length)) = ring.calls.pop_front()
        {
            ring.lines.drain(..length);
        }
        let start = ring.lines.len();
        for text in texts {
            ring.lines.extend(clip(text, TEXT_BYTES_MAX).as_bytes());
            ring.lines.push_back(b'\n');
        }
        ring.calls.push_back((outcome, ring.lines.len() - start));
    }

    pub fn recall(&self, request_id: &str) -> Recollection {
        let (mut calls, mut since, first_line) =
            (Vec::new(), [self.started; 2], format!("{request_id}\n"));
        for rings in &self.rings {
            for (mut ring, since) in rings.iter().map(Mutex::lock).zip(&mut since) {
                if ring.calls.len() == CALLS_KEPT {
                    *since = ring.calls[0].0.at.max(*since);
                }
                let Ring { calls: kept, lines } = &mut *ring;
                let mut earlier = &*lines.make_contiguous();
                let found = kept.iter().rev().filter_map(|(outcome, length)| {
                    let lines = earlier.split_off(earlier.len() - length..)?;
                    let lines = Some(lines).filter(|it| it.starts_with(first_line.as_bytes()))?;
                    Some(PastCall::of(outcome, &String::from_utf8_lossy(lines)))
                });
                calls.extend(found.take(CALLS_SHOWN_MAX));
            }
        }
        calls.sort_by_key(|call| std::cmp::Reverse(call.at));
        calls.truncate(CALLS_SHOWN_MAX);
        Recollection { calls, calls_since: since[0], failures_since: since[1] }
    }
}

impl PastCall {
    fn of(outcome: &CallSummary, lines: &str) -> Self {
        let text =
            |number| lines.lines().nth(number).filter(|text| !text.is_empty()).map(str::to_owned);
        let entry = outcome.reason.map(Reason::info);
        Self {
            at: outcome.at,
            method: text(1),
            path: text(2),
            api: text(3),
            account: text(4),
            key: outcome.key,
            status: outcome.status,
            reason: entry.map(|it| it.name),
            message: entry.map(|it| it.message),
            remedy: entry.map(|it| it.remedy),
            duration_ms: outcome.duration.as_micros() as f64 / 1000.0,
            charge: outcome.charge,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn successes_push_out_only_successes_and_the_reach_follows() {
        let recent = Recent::new(1, Timestamp(0));
        for number in 0..CALLS_KEPT + 3 {
            let (at, reason) =
                (Timestamp(number as i64), (number == 0).then_some(Reason::KeyMissing));
            let outcome = CallSummary {
                at,
                status: 200,
                reason,
                key: None,
                duration: Duration::ZERO,
                charge: Money::ZERO,
            };
            recent.note(0, outcome, [&number.to_string(), "GET", "/", "", ""]);
        }
        assert_eq!(["0", "1", "2", "3"].map(|id| recent.recall(id).calls.len()), [1, 0, 0, 1]);
        assert_eq!(
            (recent.recall("").calls_since, recent.recall("").failures_since),
            (Timestamp(3), Timestamp(0))
        );
    }
}
