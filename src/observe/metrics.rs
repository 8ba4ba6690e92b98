//! Prometheus metrics. Every label value comes from the configuration or from a fixed list.

use std::collections::BTreeMap;
use std::time::Duration;

use http::StatusCode;
use once_cell::sync::{Lazy, OnceCell};
use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
    Registry, TextEncoder,
};

use crate::domain::Money;
use crate::errors::Reason;

const STATUS_CLASSES: [&str; 5] = ["1xx", "2xx", "3xx", "4xx", "5xx"];
pub const DURATION_BUCKETS: [f64; 14] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0, 120.0];

static REGISTRY: Lazy<Registry> = Lazy::new(|| {
    let registry = Registry::new();
    #[cfg(target_os = "linux")]
    {
        let process = prometheus::process_collector::ProcessCollector::new(
            std::process::id() as i32,
            "tollgate",
        );
        let _ = registry.register(Box::new(process));
    }
    registry
});

static REQUESTS: Lazy<IntCounterVec> = Lazy::new(|| {
    counters(
        "tollgate_requests_total",
        "Requests by the class of their status.",
        &["api", "status"],
    )
});
static FAILURES: Lazy<IntCounterVec> = Lazy::new(|| {
    counters("tollgate_errors_total", "Refusals and failures by reason.", &["api", "reason"])
});
static CHARGES: Lazy<IntCounterVec> =
    Lazy::new(|| counters("tollgate_charges_total", "Calls charged for.", &["api"]));
static CHARGED: Lazy<IntCounterVec> = Lazy::new(|| {
    counters("tollgate_charged_units_total", "Money charged, in units of 10^-7.", &["api"])
});
static RETRIES: Lazy<IntCounterVec> = Lazy::new(|| {
    counters("tollgate_upstream_retries_total", "Attempts after a call's first.", &["api"])
});
static ATTEMPTS: Lazy<IntCounterVec> = Lazy::new(|| {
    let help = "Attempts of the APIs that fail over, by the answer that each got.";
    counters("tollgate_upstream_attempts_total", help, &["api", "provider", "status"])
});
static UNREADABLE_USAGE: Lazy<IntCounterVec> = Lazy::new(|| {
    let help = "Answers charged by estimate, or as one unit, because they had no report that could be read.";
    counters("tollgate_usage_unreadable_total", help, &["api"])
});
static FREE_CUTS: Lazy<IntCounterVec> = Lazy::new(|| {
    let help = "Billable responses that were cut short and not charged.";
    counters("tollgate_free_cuts_total", help, &["api"])
});
static DURATIONS: Lazy<HistogramVec> = Lazy::new(|| {
    let options =
        HistogramOpts::new("tollgate_request_duration_seconds", "From request head to last byte.");
    register(HistogramVec::new(options.buckets(DURATION_BUCKETS.into()), &["api"]))
});
static TARGETS: Lazy<IntGaugeVec> = Lazy::new(|| {
    let options = Opts::new(
        "tollgate_upstream_targets",
        "Upstream addresses that are up, unhealthy or tripped.",
    );
    register(IntGaugeVec::new(options, &["api", "state"]))
});
static LEDGER_WRITABLE: Lazy<IntGauge> =
    Lazy::new(|| gauge("tollgate_ledger_writable", "1 while paid calls can be charged."));
static BACKLOG: Lazy<IntGauge> =
    Lazy::new(|| gauge("tollgate_journal_backlog_bytes", "Journal not yet folded into the store."));

pub static OWED: Lazy<IntGauge> =
    Lazy::new(|| gauge("tollgate_owed_units", "What all accounts owe, in units of 10^-7."));
pub static CONNECTIONS: Lazy<IntGauge> =
    Lazy::new(|| gauge("tollgate_connections", "Open client connections."));
pub static RELOAD_FAILED: Lazy<IntGauge> =
    Lazy::new(|| gauge("tollgate_reload_failed", "1 if the last reload was refused."));
pub static LOG_LINES_DROPPED: Lazy<IntCounter> = Lazy::new(|| {
    register(IntCounter::new(
        "tollgate_access_log_dropped_total",
        "Lines that the access log could not take.",
    ))
});
pub static STORE_STATEMENTS: Lazy<IntCounter> = Lazy::new(|| {
    register(IntCounter::new("tollgate_store_statements_total", "Statements sent to PostgreSQL."))
});
pub static STORE_REWINDS: Lazy<IntCounter> = Lazy::new(|| {
    let help = "Signs that the store has gone back in time.";
    register(IntCounter::new("tollgate_store_rewinds_total", help))
});
static POSTGRES_UP: Lazy<IntGauge> =
    Lazy::new(|| gauge("tollgate_postgres_up", "1 while this node is in touch with PostgreSQL."));
static REDIS_UP: Lazy<IntGauge> =
    Lazy::new(|| gauge("tollgate_redis_up", "1 while this node is connected to Redis."));
/// For requests that name no API. No id starts with a dot.
pub static UNROUTED: Lazy<ApiMetrics> = Lazy::new(|| ApiMetrics::new(".none"));

/// One API's series, looked up once so that a call only increments them.
pub struct ApiMetrics {
    api: Box<str>,
    requests: [IntCounter; STATUS_CLASSES.len()],
    errors: Box<[OnceCell<IntCounter>]>,
    duration: Histogram,
    charges: IntCounter,
    charged: IntCounter,
    pub retries: IntCounter,
    pub unreadable_usage: IntCounter,
    pub free_cuts: IntCounter,
}

impl ApiMetrics {
    pub fn new(api: &str) -> Self {
        Self {
            api: api.into(),
            requests: STATUS_CLASSES.map(|class| REQUESTS.with_label_values(&[api, class])),
            errors: Reason::ALL.iter().map(|_| OnceCell::new()).collect(),
            duration: DURATIONS.with_label_values(&[api]),
            charges: CHARGES.with_label_values(&[api]),
            charged: CHARGED.with_label_values(&[api]),
            retries: RETRIES.with_label_values(&[api]),
            unreadable_usage: UNREADABLE_USAGE.with_label_values(&[api]),
            free_cuts: FREE_CUTS.with_label_values(&[api]),
        }
    }

    pub fn record(&self, status: u16, reason: Option<Reason>, duration: Duration, charge: Money) {
        self.requests[class_of(status)].inc();
        self.duration.observe(duration.as_secs_f64());
        if let Some(reason) = reason {
            let series = || FAILURES.with_label_values(&[&*self.api, reason.info().name]);
            self.errors[reason as usize].get_or_init(series).inc();
        }
        self.add_charged(charge);
    }

    pub fn add_charged(&self, charge: Money) {
        if charge > Money::ZERO {
            self.charges.inc();
            self.charged.inc_by(charge.units().unsigned_abs());
        }
    }
}

/// One provider's series: one for each class of status, and these two.
pub struct AttemptMetrics {
    by_class: [IntCounter; STATUS_CLASSES.len()],
    rate_limited: IntCounter,
    unanswered: IntCounter,
}

impl AttemptMetrics {
    pub fn new(api: &str, provider: &str) -> Self {
        let series = |status| ATTEMPTS.with_label_values(&[api, provider, status]);
        Self {
            by_class: STATUS_CLASSES.map(series),
            rate_limited: series("429"),
            unanswered: series("none"),
        }
    }

    pub fn count(&self, status: Option<StatusCode>) {
        match status {
            None => self.unanswered.inc(),
            Some(StatusCode::TOO_MANY_REQUESTS) => self.rate_limited.inc(),
            Some(status) => self.by_class[class_of(status.as_u16())].inc(),
        }
    }
}

fn class_of(status: u16) -> usize {
    usize::from(status / 100).clamp(1, STATUS_CLASSES.len()) - 1
}

/// What became of an attempt to deduct from a vault.
#[derive(Clone, Copy)]
pub enum VaultOutcome {
    Confirmed,
    Failed,
    Expired,
    /// The node did not take it this time.
    Declined,
    FeeTooHigh,
}

pub fn count_vault_transaction(outcome: VaultOutcome) {
    VAULT_TRANSACTIONS[outcome as usize].inc();
}

static VAULT_TRANSACTIONS: Lazy<[IntCounter; 5]> = Lazy::new(|| {
    let all = counters(
        "tollgate_vault_transactions_total",
        "Attempts to deduct from vaults.",
        &["outcome"],
    );
    ["confirmed", "failed", "expired", "declined", "fee_too_high"]
        .map(|it| all.with_label_values(&[it]))
});

#[derive(Clone, Copy)]
pub enum PaymentOutcome {
    Credited,
    Reversed,
    Restored,
    Mismatched,
    BadSignature,
    ProviderFailed,
}

pub fn count_payment(outcome: PaymentOutcome) {
    PAYMENT_EVENTS[outcome as usize].inc();
}

static PAYMENT_EVENTS: Lazy<[IntCounter; 6]> = Lazy::new(|| {
    let all = counters("tollgate_payment_events_total", "What happened to top-ups.", &["outcome"]);
    ["credited", "reversed", "restored", "mismatched", "bad_signature", "provider_failed"]
        .map(|it| all.with_label_values(&[it]))
});

/// Why a charge was not posted as it was made.
#[derive(Clone, Copy)]
pub enum Unposted {
    Relabelled,
    NoAccount,
    Damaged,
}

pub fn count_unposted(reason: Unposted, charges: u64) {
    UNPOSTED[reason as usize].inc_by(charges);
}

static UNPOSTED: Lazy<[IntCounter; 3]> = Lazy::new(|| {
    let help = "Charges that could not be posted as they were made.";
    let all = counters("tollgate_unposted_charges_total", help, &["reason"]);
    ["relabelled", "no_account", "damaged"].map(|it| all.with_label_values(&[it]))
});

/// Only a gateway with a chain has these series.
pub fn note_vaults(unsettled: Money, shortfall: Money, oldest_age: Duration, uncollectable: i64) {
    static UNCOLLECTABLE: Lazy<IntGauge> = Lazy::new(|| {
        gauge("tollgate_vaults_uncollectable", "Vaults that cannot be deducted from.")
    });
    static UNSETTLED: Lazy<IntGauge> = Lazy::new(|| {
        gauge("tollgate_vault_unsettled_units", "Charged and not yet deducted, in units of 10^-7.")
    });
    static SHORTFALL: Lazy<IntGauge> = Lazy::new(|| {
        gauge("tollgate_vault_shortfall_units", "Unsettled money that vaults cannot cover.")
    });
    static AGE: Lazy<IntGauge> = Lazy::new(|| {
        gauge("tollgate_vault_unsettled_age_seconds", "How long the oldest of it has waited.")
    });
    // An alert on an increase needs the zero before it.
    Lazy::force(&VAULT_TRANSACTIONS);
    UNCOLLECTABLE.set(uncollectable);
    UNSETTLED.set(unsettled.units());
    SHORTFALL.set(shortfall.units());
    AGE.set(oldest_age.as_secs() as i64);
}

/// Counts by name. The names begin with the constants below.
pub type Counts = BTreeMap<String, i64>;
pub const REVENUE: &str = "revenue";
/// Followed by a reason.
pub const ERRORS: &str = "errors:";
/// Followed by the upper bound of a bucket, in seconds.
pub const DURATION: &str = "duration:";

/// What this process has counted so far, over all APIs.
pub fn totals() -> Counts {
    let mut totals = Counts::new();
    let mut add = |name: String, count: i64| *totals.entry(name).or_default() += count;
    let series =
        |of: &dyn Collector| of.collect().into_iter().flat_map(|mut family| family.take_metric());
    for charged in series(&*CHARGED) {
        add(REVENUE.into(), charged.get_counter().get_value() as i64);
    }
    for errors in series(&*FAILURES) {
        for reason in errors.get_label().iter().filter(|label| label.name() == "reason") {
            add([ERRORS, reason.value()].concat(), errors.get_counter().get_value() as i64);
        }
    }
    for durations in series(&*DURATIONS) {
        let histogram = durations.get_histogram();
        let buckets =
            histogram.get_bucket().iter().map(|it| (it.upper_bound(), it.cumulative_count()));
        for (bound, count) in buckets.chain([(f64::INFINITY, histogram.get_sample_count())]) {
            add(format!("{}{bound}", DURATION), count as i64);
        }
    }
    totals
}

/// The gauges that are read at each scrape.
pub struct Health<'a> {
    pub ledger_writable: bool,
    pub backlog_bytes: u64,
    /// `None` where that server is not used.
    pub postgres_up: Option<bool>,
    pub redis_up: Option<bool>,
    /// Each API's id, and the state of each of its addresses.
    pub targets: Vec<(&'a str, Vec<&'static str>)>,
}

/// The text that `/metrics` serves.
pub fn render(health: &Health<'_>) -> String {
    Lazy::force(&CONNECTIONS);
    Lazy::force(&OWED);
    Lazy::force(&PAYMENT_EVENTS);
    Lazy::force(&UNPOSTED);
    Lazy::force(&STORE_REWINDS);
    Lazy::force(&RELOAD_FAILED);
    Lazy::force(&LOG_LINES_DROPPED);
    LEDGER_WRITABLE.set(health.ledger_writable.into());
    BACKLOG.set(health.backlog_bytes as i64);
    health.postgres_up.inspect(|&up| POSTGRES_UP.set(up.into()));
    health.redis_up.inspect(|&up| REDIS_UP.set(up.into()));
    TARGETS.reset();
    for (api, states) in &health.targets {
        for state in ["up", "unhealthy", "tripped"] {
            let count = states.iter().filter(|&&it| it == state).count();
            TARGETS.with_label_values(&[api, state]).set(count as i64);
        }
    }
    TextEncoder::new().encode_to_string(&REGISTRY.gather()).unwrap_or_default()
}

fn counters(name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
    register(IntCounterVec::new(Opts::new(name, help), labels))
}

fn gauge(name: &str, help: &str) -> IntGauge {
    register(IntGauge::new(name, help))
}

#[expect(
    clippy::expect_used,
    reason = "names and labels are constants, and a test scrapes them all"
)]
fn register<M: Collector + Clone + 'static>(metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("a valid metric");
    REGISTRY.register(Box::new(metric.clone())).expect("a unique metric");
    metric
}
