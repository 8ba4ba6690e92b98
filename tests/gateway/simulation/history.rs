//! What a run has done: enough to follow a failure, and to show that a success meant something.

use std::collections::{BTreeMap, VecDeque};

use super::call::Kind;

const LINES_KEPT: usize = 40;

/// A run must reach each of these, besides a whole call of every kind.
const OUTCOMES: &[&str] = &[
    "auth.key.revoked",
    "access.account.suspended",
    "billing.balance.insufficient",
    "quota.cost.lifetime",
    "quota.requests.lifetime",
    "quota.tokens.lifetime",
    "Failed BeforeHead",
    "BrokenOff BeforeHead",
    "BrokenOff AfterHead",
    "HungUp BeforeHead",
    "HungUp AfterHead",
    "a call left a debt",
    "a call was paid for after a reload",
    "a call was paid for in a replaced process",
    "a call was open at a stop",
    "a call was open at a kill",
    "a burst charged over eight accounts",
    "a race had winners and losers",
    "both twins were charged",
    "credits New",
    "adjustments New",
    "refund New",
    "forgive New",
    "a correction was replayed",
    "a correction paid a debt",
    "admin.adjustment.uncovered",
    "admin.entry.refunded",
    "admin.owed.none",
    "idempotency.conflict",
    "request.validation.failed",
    "deduction New",
    "deduction Replayed",
    "deduction AlreadyProcessed",
    "billing.request.conflict",
    "billing.deduction.unfunded",
    "billing.field.invalid",
    "a credit limit was used",
    "a race went through tiers",
    "a paid plan was upgraded",
    "admin.fee.uncovered",
    "quota.units.period",
];

pub struct History {
    seed: u64,
    steps: usize,
    lines: VecDeque<String>,
    counts: BTreeMap<String, usize>,
}

impl History {
    pub fn new(seed: u64) -> Self {
        Self { seed, steps: 0, lines: VecDeque::new(), counts: BTreeMap::new() }
    }

    pub fn begin_step(&mut self, name: &str) {
        self.steps += 1;
        self.count(name);
        self.keep(format!("step {}: {name}", self.steps));
    }

    pub fn note(&mut self, detail: String) {
        // The filling of texts of the greatest length would bury the rest.
        self.keep(format!("    {}", detail.replace(&"x".repeat(20), "~")));
    }

    pub fn count(&mut self, outcome: &str) {
        *self.counts.entry(outcome.to_owned()).or_default() += 1;
    }

    pub fn assert_complete<'a>(&self, steps: impl Iterator<Item = &'a str>) {
        println!("{} steps: {:#?}", self.steps, self.counts);
        let missing = self.unreached(steps);
        assert!(missing.is_empty(), "the run never reached {missing:?}");
    }

    pub fn unreached<'a>(&self, steps: impl Iterator<Item = &'a str>) -> Vec<String> {
        let mut missing: Vec<String> = steps.map(str::to_owned).collect();
        missing.extend(OUTCOMES.iter().map(|outcome| outcome.to_string()));
        missing.extend(Kind::ALL.map(|kind| format!("{kind:?}")));
        missing.retain(|outcome| !self.counts.contains_key(outcome));
        missing
    }

    fn keep(&mut self, line: String) {
        if self.lines.len() == LINES_KEPT {
            self.lines.pop_front();
        }
        self.lines.push_back(line);
    }
}

impl Drop for History {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        let (seed, thread) = (self.seed, std::thread::current());
        let test = thread.name().unwrap_or("simulation::");
        eprintln!("the last steps:\n{}", self.lines.make_contiguous().join("\n"));
        eprintln!("seed {seed} failed in step {}. To repeat it:", self.steps);
        eprintln!("SIMULATION_SEED={seed} cargo test --test gateway -- --include-ignored {test}");
    }
}
