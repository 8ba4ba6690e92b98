//! Rates and nonces that a whole cluster counts together, in Redis.

mod link;
mod rule;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use link::{Job, RedisConnection};
use openssl::ssl::SslConnector;
use rule::{Action, Answer, Call, Kind, Rule};
use tokio::sync::{mpsc, oneshot};

use super::rates::{CONCURRENT_RETRY, Kept, Refusal};
use super::{LimitStatus, Limited, Permit, RateUse};
use crate::base::clock::{Clock, Timestamp};
use crate::base::ids::KeyId;
use crate::base::outbound;
use crate::config::{RedisUrl, WhenDown};
use crate::errors::{Failure, Reason};

const JOBS_QUEUED_MAX: usize = 64 * 1024;
/// Nodes' clocks differ, and a nonce must stay spent until the slowest finds its timestamp stale.
const NONCE_MARGIN: Duration = Duration::from_mins(1);

pub struct SharedRates {
    jobs: mpsc::Sender<Job>,
    up: AtomicBool,
    when_down: WhenDown,
    lease: Duration,
}

/// What Redis counted for one call. Dropping it gives back all that was not kept.
pub struct Ticket {
    rates: Arc<SharedRates>,
    call: Call,
    rules: Arc<[Rule]>,
    taken: bool,
    kept: Kept,
}

/// A signed call's nonce, which is spent in the same round trip that counts the call. If the call is
/// refused before that, dropping this spends it.
pub struct Nonce {
    rates: Arc<SharedRates>,
    /// Runs if the nonce proves to be fresh.
    on_fresh: Box<dyn Fn() + Send + Sync>,
    rule: Option<Rule>,
}

impl SharedRates {
    /// Returns once the first attempt to connect has ended. A Redis that is down may come back, so
    /// only one in cluster mode is an error.
    pub fn start(
        url: RedisUrl,
        tls: SslConnector,
        when_down: WhenDown,
        lease: Duration,
    ) -> io::Result<Arc<Self>> {
        let ((sender, jobs), (tried, has_tried)) =
            (mpsc::channel(JOBS_QUEUED_MAX), std::sync::mpsc::channel());
        let rates = Arc::new(Self { jobs: sender, up: AtomicBool::new(false), when_down, lease });
        outbound::runtime()?.spawn(
            RedisConnection { rates: rates.clone(), url, tls, jobs, open: Vec::new() }.run(tried),
        );
        match has_tried.recv() {
            Ok(cluster_mode) => Err(io::Error::other(cluster_mode)),
            Err(_) => Ok(rates),
        }
    }

    pub fn is_up(&self) -> bool {
        self.up.load(Ordering::Relaxed)
    }

    /// Whether calls with rates can be admitted.
    pub fn is_serving(&self) -> bool {
        self.is_up() || self.when_down == WhenDown::Local
    }

    pub fn nonce(
        self: &Arc<Self>,
        key: KeyId,
        text: &[u8],
        valid_for: Duration,
        on_fresh: impl Fn() + Send + Sync + 'static,
    ) -> Box<Nonce> {
        let name = format!("tollgate:key:{}:nonce:{}", key.0, text.escape_ascii());
        let rule = Some(Rule::nonce(name, valid_for + NONCE_MARGIN));
        Box::new(Nonce { rates: self.clone(), on_fresh: Box::new(on_fresh), rule })
    }

    /// The rules that a call of up to `tokens` falls under.
    pub fn rules(&self, all: &[Limited<'_>], tokens: u64) -> Rules {
        let mut rules = Vec::new();
        all.iter().for_each(|limited| Rule::all_of(limited, tokens, self.lease, &mut rules));
        rules.retain(|rule| rule.amount > 0);
        Rules(rules)
    }

    /// As [`Permit::acquire`] does, which `locally` falls back on. A call with no rule and no nonce
    /// does not go to Redis.
    pub async fn acquire(
        &self,
        Rules(mut rules): Rules,
        mut nonce: Option<Box<Nonce>>,
        clock: &Clock,
        locally: impl FnOnce() -> Result<Permit, Failure>,
    ) -> Result<Permit, Failure> {
        rules.extend(nonce.as_mut().and_then(|nonce| nonce.rule.take()));
        if rules.is_empty() {
            return Ok(Permit::default());
        }
        let Some((ticket, answer)) = self.ask(Action::Take, rules).await else {
            // No node can tell by itself that a nonce is fresh.
            let may_fall_back = self.when_down == WhenDown::Local && nonce.is_none();
            return if may_fall_back {
                locally()
            } else {
                Err(Failure::briefly(Reason::RatesUnavailable))
            };
        };
        if let Some(nonce) = nonce {
            if answer.last().is_some_and(|&(_, spent, _)| spent) {
                return Err(Reason::NonceReused.into());
            }
            (nonce.on_fresh)();
        }
        ticket.into_permit(&answer, clock.now())
    }

    /// `None` while Redis is down.
    pub async fn in_use(&self, Rules(rules): Rules) -> Option<Vec<RateUse>> {
        let (ticket, answer) = self.ask(Action::Peek, rules).await?;
        let describe = |(rule, (used, ..)): (&Rule, (u64, bool, u64))| RateUse {
            name: rule.name,
            limit: rule.limit,
            used,
        };
        Some(ticket.rules.iter().zip(answer).map(describe).collect())
    }

    async fn ask(&self, action: Action, rules: Vec<Rule>) -> Option<(Ticket, Answer)> {
        let (reply, answered) = oneshot::channel();
        self.is_up().then(|| self.jobs.try_send(Job::Ask { action, rules, reply }).ok())??;
        answered.await.ok()
    }

    /// If this is lost, a caller is only held to a little less than their limit for a while.
    fn tell(&self, action: Action, call: Call, rules: Vec<Rule>) {
        if !rules.is_empty() {
            let _ = self.jobs.try_send(Job::Tell { action, call, rules });
        }
    }
}

#[derive(Default)]
pub struct Rules(Vec<Rule>);

impl Ticket {
    fn into_permit(self, answer: &Answer, now: Timestamp) -> Result<Permit, Failure> {
        let readings = self.rules.iter().zip(answer);
        let refusals =
            readings.clone().filter(|(_, (_, full, _))| *full).map(|(rule, &(.., wait))| {
                let (reason, wait) = match rule.kind {
                    Kind::OpenCalls => (rule.reason, CONCURRENT_RETRY),
                    _ if rule.amount.unsigned_abs() > rule.limit => {
                        (Reason::TokensOverRate, Duration::MAX)
                    }
                    _ => (rule.reason, Duration::from_micros(wait)),
                };
                Refusal { reason, limit: rule.limit, wait }
            });
        if let Some(refusal) = refusals.max_by_key(|refusal| refusal.wait) {
            return Err(refusal.into_failure(now));
        }
        let on_requests =
            readings.filter(|(rule, _)| matches!(rule.kind, Kind::Requests | Kind::Bucket));
        let status = on_requests.fold(None, |tightest, (rule, &(used, _, wait))| {
            let (remaining, reset) =
                (rule.limit.saturating_sub(used + 1), Some(Duration::from_micros(wait)));
            Some(LimitStatus { limit: rule.limit, remaining, reset }.tighter(tightest))
        });
        Ok(Permit::counted_elsewhere(status, move |kept| self.end(kept)))
    }

    fn end(mut self, kept: Kept) {
        self.kept = kept;
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let changes = self.rules.iter().filter(|_| self.taken).filter_map(|rule| {
            let kept = match rule.kind {
                Kind::Requests | Kind::Bucket => self.kept.request.into(),
                Kind::Tokens => self.kept.tokens.min(u32::MAX.into()) as i64,
                Kind::OpenCalls => 0,
                Kind::Nonce => rule.amount,
            };
            (kept != rule.amount).then(|| Rule { amount: kept - rule.amount, ..rule.clone() })
        });
        let changes = changes.collect();
        // The rules are dropped first, so that the Redis task cannot renew the call's place after
        // releasing it.
        self.rules = Arc::default();
        self.rates.tell(Action::Amend, self.call, changes);
    }
}

impl Nonce {
    /// For a call that no rate counts.
    pub async fn spend(self: Box<Self>, clock: &Clock) -> Result<(), Failure> {
        let rates = self.rates.clone();
        rates.acquire(Rules::default(), Some(self), clock, || Ok(Permit::default())).await.map(drop)
    }
}

impl Drop for Nonce {
    fn drop(&mut self) {
        self.rates.tell(Action::Take, Call::default(), self.rule.take().into_iter().collect());
    }
}
