//! Rates: limits over a sliding stretch of time, and on open calls, counted in memory.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use smallvec::SmallVec;

use super::window::Window;
use super::{LimitStatus, RateOwner};
use crate::base::clock::{Timestamp, millis};
use crate::domain::{Layered, Limits};
use crate::errors::{Failure, Reason};

const MINUTE_MS: u64 = 60_000;
const DAY_MS: u64 = 24 * 60 * MINUTE_MS;
/// The `Retry-After` for `concurrent`. It is a guess, since no one knows when an open call will
/// end.
pub(super) const CONCURRENT_RETRY: Duration = Duration::from_secs(1);

pub(super) struct WindowKind {
    pub name: &'static str,
    pub setting: fn(&Limits) -> Option<NonZeroU64>,
    pub length_ms: u64,
    pub counts_tokens: bool,
    pub reason: Reason,
}

pub(super) const WINDOWS: [WindowKind; 4] = [
    WindowKind {
        name: "rpm",
        setting: |it| it.rpm,
        length_ms: MINUTE_MS,
        counts_tokens: false,
        reason: Reason::RateRpm,
    },
    WindowKind {
        name: "rpd",
        setting: |it| it.rpd,
        length_ms: DAY_MS,
        counts_tokens: false,
        reason: Reason::RateRpd,
    },
    WindowKind {
        name: "tpm",
        setting: |it| it.tpm,
        length_ms: MINUTE_MS,
        counts_tokens: true,
        reason: Reason::RateTpm,
    },
    WindowKind {
        name: "tpd",
        setting: |it| it.tpd,
        length_ms: DAY_MS,
        counts_tokens: true,
        reason: Reason::RateTpd,
    },
];

/// The counters of one key, account or address. They take no room until a limit is counted.
#[derive(Default)]
pub struct Rates(Mutex<Option<Box<Counters>>>);

#[derive(Default)]
struct Counters {
    windows: [Window; WINDOWS.len()],
    /// The uptime at which the `rps` bucket is full again.
    bucket_full_at: Duration,
    open_calls: u64,
}

/// Someone's counters, and the limits that apply to them.
#[derive(Clone, Copy)]
pub struct Limited<'a> {
    pub owner: RateOwner<'a>,
    pub rates: &'a Arc<Rates>,
    pub limits: Layered<'a>,
}

/// What stays counted when a call ends.
#[derive(Clone, Copy, Default)]
pub(super) struct Kept {
    pub request: bool,
    pub tokens: u64,
}

/// A call's place in the rates. Dropping it gives back all that was not kept.
#[derive(Default)]
pub struct Permit {
    shares: SmallVec<[Share; 1]>,
    taken_ms: u64,
    tokens_reserved: u64,
    kept: Kept,
    /// Gives back what was counted in Redis.
    on_end: Option<Box<dyn FnOnce(Kept) + Send + Sync>>,
    /// Against the tightest limit on requests.
    pub status: Option<LimitStatus>,
}

/// What was counted in one set of counters. A reload may change the limits before it is given back.
struct Share {
    rates: Arc<Rates>,
    windows: [bool; WINDOWS.len()],
    bucket: Duration,
    open_call: bool,
}

pub(super) struct Refusal {
    pub reason: Reason,
    pub limit: u64,
    pub wait: Duration,
}

/// How much of a rate is in use.
#[derive(Serialize)]
pub struct RateUse {
    pub name: &'static str,
    pub limit: u64,
    pub used: u64,
}

impl Permit {
    /// Counts a call of up to `tokens` against every limit, or against none. A refusal names the
    /// limit with the longest wait. `uptime` and `now` are the same moment.
    ///
    /// Locks are taken in the order given, which must always be key before account.
    pub fn acquire(
        all: &[Limited<'_>],
        tokens: u64,
        uptime: Duration,
        now: Timestamp,
    ) -> Result<Self, Failure> {
        let mut locked: SmallVec<[_; 2]> = all.iter().map(|it| (it, it.rates.0.lock())).collect();
        let refusals = locked.iter_mut().filter_map(|(it, counters)| {
            counters.get_or_insert_default().check(it.limits, tokens, uptime)
        });
        if let Some(refusal) = refusals.max_by_key(|refusal| refusal.wait) {
            return Err(refusal.into_failure(now));
        }
        let mut permit = Self::default();
        (permit.taken_ms, permit.tokens_reserved) = (millis(uptime), tokens);
        for (limited, counters) in &mut locked {
            let share =
                counters.get_or_insert_default().count(limited, tokens, uptime, &mut permit.status);
            permit.shares.push(share);
        }
        Ok(permit)
    }

    pub(super) fn counted_elsewhere(
        status: Option<LimitStatus>,
        on_end: impl FnOnce(Kept) + Send + Sync + 'static,
    ) -> Self {
        let mut permit = Self::default();
        permit.on_end = Some(Box::new(on_end));
        permit.status = status;
        permit
    }

    /// The request counts, however it ends.
    pub fn keep_request(&mut self) {
        self.kept.request = true;
    }

    pub fn keep_tokens(&mut self, used: u64) {
        self.kept.tokens = used;
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if let Some(on_end) = self.on_end.take() {
            on_end(self.kept);
        }
        let settled = self.kept.request && self.kept.tokens == self.tokens_reserved;
        for share in self.shares.iter().filter(|share| share.open_call || !settled) {
            let mut counters = share.rates.0.lock();
            let counters = counters.get_or_insert_default();
            counters.open_calls -= u64::from(share.open_call);
            if !self.kept.request {
                counters.bucket_full_at = counters.bucket_full_at.saturating_sub(share.bucket);
            }
            let windows = WINDOWS.iter().zip(&mut counters.windows).zip(share.windows);
            for ((kind, window), _) in windows.filter(|(_, counted)| *counted) {
                match kind.counts_tokens {
                    true => window.correct(self.tokens_reserved, self.kept.tokens, self.taken_ms),
                    false => window.correct(1, self.kept.request.into(), self.taken_ms),
                }
            }
        }
    }
}

impl Counters {
    fn check(&mut self, limits: Layered<'_>, tokens: u64, now: Duration) -> Option<Refusal> {
        let now_ms = millis(now);
        let windows = WINDOWS.iter().zip(&mut self.windows).filter_map(|(kind, window)| {
            let (limit, amount) = (limits.get(kind.setting)?.get(), kind.amount(tokens)?);
            let Some(level) = limit.checked_sub(amount) else {
                return Some(Refusal {
                    reason: Reason::TokensOverRate,
                    limit,
                    wait: Duration::MAX,
                });
            };
            let wait = (window.used(now_ms, kind.length_ms) > level)
                .then(|| window.wait_for(level, now_ms, kind.length_ms))?;
            Some(Refusal { reason: kind.reason, limit, wait: Duration::from_millis(wait) })
        });
        let burst = Bucket::of(limits).and_then(|bucket| {
            let wait = (self.bucket_full_at.saturating_sub(now) + bucket.interval)
                .checked_sub(bucket.depth())?;
            (!wait.is_zero()).then_some(Refusal {
                reason: Reason::RateBurst,
                limit: bucket.burst.into(),
                wait,
            })
        });
        let concurrent =
            limits.get(|it| it.concurrent).filter(|limit| self.open_calls >= limit.get());
        let concurrent = concurrent.map(|limit| Refusal {
            reason: Reason::RateConcurrent,
            limit: limit.get(),
            wait: CONCURRENT_RETRY,
        });
        windows.chain(burst).chain(concurrent).max_by_key(|refusal| refusal.wait)
    }

    fn count(
        &mut self,
        limited: &Limited<'_>,
        tokens: u64,
        now: Duration,
        tightest: &mut Option<LimitStatus>,
    ) -> Share {
        let (limits, now_ms) = (limited.limits, millis(now));
        let open_call = limits.get(|it| it.concurrent).is_some();
        let mut share = Share {
            rates: limited.rates.clone(),
            windows: Default::default(),
            bucket: Duration::ZERO,
            open_call,
        };
        self.open_calls += u64::from(open_call);
        for ((kind, window), counted) in
            WINDOWS.iter().zip(&mut self.windows).zip(&mut share.windows)
        {
            let Some((limit, amount)) = limits.get(kind.setting).zip(kind.amount(tokens)) else {
                continue;
            };
            window.add(amount, now_ms, kind.length_ms);
            *counted = true;
            if !kind.counts_tokens {
                let used = window.used(now_ms, kind.length_ms);
                let reset = Some(Duration::from_millis(window.wait_for(
                    used.saturating_sub(1),
                    now_ms,
                    kind.length_ms,
                )));
                *tightest = Some(
                    LimitStatus { limit: limit.get(), remaining: limit.get() - used, reset }
                        .tighter(*tightest),
                );
            }
        }
        if let Some(bucket) = Bucket::of(limits) {
            self.bucket_full_at = self.bucket_full_at.max(now) + bucket.interval;
            share.bucket = bucket.interval;
            let (limit, used) = (u64::from(bucket.burst), bucket.used(self.bucket_full_at, now));
            *tightest = Some(
                LimitStatus {
                    limit,
                    remaining: limit.saturating_sub(used),
                    reset: Some(bucket.interval),
                }
                .tighter(*tightest),
            );
        }
        share
    }
}

impl Rates {
    pub fn in_use(&self, limits: Layered<'_>, now: Duration) -> Vec<RateUse> {
        let mut counters = self.0.lock();
        let counters = counters.get_or_insert_default();
        let windows = WINDOWS.iter().zip(&mut counters.windows);
        let windows = windows.map(|(kind, window)| {
            (kind.name, limits.get(kind.setting), window.used(millis(now), kind.length_ms))
        });
        let bucket = Bucket::of(limits).map(|it| {
            ("burst", NonZeroU64::new(it.burst.into()), it.used(counters.bucket_full_at, now))
        });
        let others = bucket.into_iter().chain([(
            "concurrent",
            limits.get(|it| it.concurrent),
            counters.open_calls,
        )]);
        windows
            .chain(others)
            .filter_map(|(name, limit, used)| Some(RateUse { name, limit: limit?.get(), used }))
            .collect()
    }

    /// Whether forgetting these counters would change nothing.
    pub fn is_idle(&self, now: Duration) -> bool {
        self.0.lock().as_mut().is_none_or(|counters| {
            let mut windows = WINDOWS.iter().zip(&mut counters.windows);
            counters.bucket_full_at <= now
                && windows.all(|(kind, window)| window.used(millis(now), kind.length_ms) == 0)
        })
    }
}

impl WindowKind {
    /// `None` when the call does not concern this window.
    fn amount(&self, tokens: u64) -> Option<u64> {
        Some(if self.counts_tokens { tokens } else { 1 }).filter(|&amount| amount > 0)
    }
}

/// `rps` with `burst`: a bucket of `burst` calls that gets one back every `interval`.
pub(super) struct Bucket {
    pub interval: Duration,
    pub burst: u32,
}

impl Bucket {
    pub fn of(limits: Layered<'_>) -> Option<Self> {
        let rps = limits.get(|it| it.rps)?;
        let burst = limits.get(|it| it.burst).unwrap_or(rps).get().try_into().unwrap_or(u32::MAX);
        Some(Self { interval: Duration::from_nanos(1_000_000_000u64.div_ceil(rps.get())), burst })
    }

    fn depth(&self) -> Duration {
        self.interval * self.burst
    }

    fn used(&self, full_at: Duration, now: Duration) -> u64 {
        full_at.saturating_sub(now).as_nanos().div_ceil(self.interval.as_nanos()) as u64
    }
}

impl Refusal {
    pub fn into_failure(self, now: Timestamp) -> Failure {
        let failure = Failure::from(self.reason);
        if self.reason == Reason::TokensOverRate {
            return failure;
        }
        let status = LimitStatus { limit: self.limit, remaining: 0, reset: Some(self.wait) };
        failure.retry_after(self.wait).with_headers(status.headers(now))
    }
}
