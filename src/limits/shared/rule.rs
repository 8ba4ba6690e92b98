//! Limits, as `count.lua` takes them.

use std::time::Duration;

use crate::errors::Reason;
use crate::limits::Limited;
use crate::limits::rates::{Bucket, WINDOWS};

/// Lua counts in floating point, which is exact up to here.
const NUMBER_MAX: u64 = 1 << 52;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Take,
    Peek,
    Amend,
    Renew,
}

#[derive(Clone, Copy, Default)]
pub struct Call {
    pub id: u64,
    pub counted_at: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Requests,
    Tokens,
    Bucket,
    OpenCalls,
    Nonce,
}

#[derive(Clone)]
pub struct Rule {
    pub key: String,
    pub name: &'static str,
    pub kind: Kind,
    pub reason: Reason,
    pub limit: u64,
    pub amount: i64,
    pub span: Duration,
}

/// For each rule: its use before the call, whether it is full, and the microseconds until it has more room.
pub type Answer = Vec<(u64, bool, u64)>;

impl Rule {
    /// The place of an open call lapses after `lease`, unless it is renewed.
    pub fn all_of(limited: &Limited<'_>, tokens: u64, lease: Duration, rules: &mut Vec<Self>) {
        let mut add = |name, kind, reason, limit: u64, span| {
            let amount = if kind == Kind::Tokens { tokens.min(NUMBER_MAX) as i64 } else { 1 };
            let key = format!("tollgate:{}:{name}", limited.owner);
            rules.push(Self { key, name, kind, reason, limit, amount, span });
        };
        for window in &WINDOWS {
            let Some(limit) = limited.limits.get(window.setting) else { continue };
            let kind = if window.counts_tokens { Kind::Tokens } else { Kind::Requests };
            add(
                window.name,
                kind,
                window.reason,
                limit.get(),
                Duration::from_millis(window.length_ms),
            );
        }
        if let Some(Bucket { interval, burst }) = Bucket::of(limited.limits) {
            add("burst", Kind::Bucket, Reason::RateBurst, burst.into(), interval);
        }
        if let Some(limit) = limited.limits.get(|it| it.concurrent) {
            add("concurrent", Kind::OpenCalls, Reason::RateConcurrent, limit.get(), lease);
        }
    }

    pub fn nonce(key: String, span: Duration) -> Self {
        Self {
            key,
            name: "nonce",
            kind: Kind::Nonce,
            reason: Reason::NonceReused,
            limit: 1,
            amount: 1,
            span,
        }
    }

    pub fn is_open_call(&self) -> bool {
        self.kind == Kind::OpenCalls
    }
}

impl Action {
    pub fn command(self, script: &str, call: Call, rules: &[Rule]) -> redis::Cmd {
        let mut command = redis::cmd("EVALSHA");
        command.arg(script).arg(rules.len());
        for rule in rules {
            command.arg(&rule.key);
        }
        command.arg(match self {
            Self::Take => "take",
            Self::Peek => "peek",
            Self::Amend => "amend",
            Self::Renew => "renew",
        });
        command.arg(call.id).arg(call.counted_at);
        for rule in rules {
            command.arg(match rule.kind {
                Kind::Requests | Kind::Tokens => "window",
                Kind::Bucket => "bucket",
                Kind::OpenCalls => "open",
                Kind::Nonce => "nonce",
            });
            let span = rule.span.as_nanos().div_ceil(1000) as u64;
            command.arg(rule.limit.min(NUMBER_MAX)).arg(rule.amount).arg(span);
        }
        command
    }
}
