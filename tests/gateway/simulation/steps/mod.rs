//! What can happen in a run. Each step asks the model first, and then holds the gateway to it.

mod calls;
mod checks;
mod corrections;
mod crowds;
mod deductions;
mod keys;
mod lifecycle;
mod open_calls;
mod subscribers;

use open_calls::OpenCall;

use super::dice::Dice;
use super::history::History;
use super::model::{Account, Model};
use super::prices::Prices;
use super::world::{Store, World};

const ACCOUNTS: usize = 30;

type Step = fn(&mut Simulation);

/// Each step, and how many times a round takes it.
const STEPS: &[(&str, usize, Step)] = &[
    ("call", 50, calls::call),
    ("call that fails", 6, calls::failing),
    ("overrun", 6, calls::overrun),
    ("twin tools", 3, calls::twin_tools),
    ("cut a call", 12, open_calls::cut),
    ("open a call", 10, open_calls::open),
    ("end an open call", 8, open_calls::end_one),
    ("burst", 1, crowds::burst),
    ("race", 2, crowds::race_for_the_rest),
    ("deduct", 12, deductions::deduct),
    ("deduct again", 6, deductions::repeat),
    ("credit", 12, corrections::credit),
    ("adjust", 5, corrections::adjust),
    ("refund", 6, corrections::refund),
    ("forgive", 4, corrections::forgive),
    ("correct again", 5, corrections::repeat),
    ("replace a key", 2, keys::replace),
    ("change a quota", 3, keys::change_quota),
    ("suspend or resume", 2, keys::suspend_or_resume),
    ("use units", 40, subscribers::call),
    ("race through tiers", 2, subscribers::race_through_tiers),
    ("report usage", 3, subscribers::report_usage),
    ("take a dearer plan", 8, subscribers::upgrade),
    ("change a subscriber's terms", 4, subscribers::change_terms),
    ("refund a subscriber", 3, subscribers::refund),
    ("reload", 1, lifecycle::reload),
    ("upgrade", 1, lifecycle::upgrade),
    ("restart", 1, lifecycle::restart),
    ("kill", 1, lifecycle::kill),
    ("checkpoint", 1, checks::checkpoint),
];

pub struct Simulation {
    dice: Dice,
    model: Model,
    open: Vec<OpenCall>,
    numbers_given: usize,
    world: World,
    /// It is dropped last, so that a failure's output ends with how to repeat it.
    history: History,
}

impl Simulation {
    pub fn start(store: Store, seed: u64) -> Self {
        let (history, mut dice) = (History::new(seed), Dice::new(seed));
        let prices = Prices::roll(&mut dice);
        let model = Model { prices, accounts: Vec::new(), subscribers: Vec::new() };
        let world = World::start(store, &prices);
        let mut sim = Self { dice, model, open: Vec::new(), numbers_given: 0, world, history };
        for _ in 0..ACCOUNTS {
            keys::open_account(&mut sim);
        }
        for _ in 0..subscribers::SUBSCRIBERS {
            subscribers::open_account(&mut sim);
        }
        sim.world.spread_changes(0);
        sim
    }

    pub fn play_round(&mut self) {
        let mut round = Vec::new();
        for &(name, times, step) in STEPS {
            round.extend(std::iter::repeat_n((name, step), times));
        }
        self.dice.shuffle(&mut round);
        for (name, step) in round {
            self.history.begin_step(name);
            step(self);
        }
    }

    /// Compares once more after a restart, when nothing that is only in memory can hide a fault.
    pub fn has_reached_all(&self) -> bool {
        self.history.unreached([].into_iter()).is_empty()
    }

    pub fn finish(mut self) {
        self.history.begin_step("finish");
        for node in 0..self.world.node_count() {
            lifecycle::restart_node(&mut self, node);
        }
        checks::checkpoint(&mut self);
        self.history.assert_complete(STEPS.iter().map(|step| step.0));
    }

    fn next_number(&mut self) -> usize {
        self.numbers_given += 1;
        self.numbers_given
    }

    fn any_node(&mut self) -> usize {
        self.dice.below(self.world.node_count())
    }

    /// A third of the time it is one with an open call, since that is where features meet.
    fn any_account(&mut self) -> usize {
        let busy: Vec<_> = self.open.iter().map(OpenCall::account).collect();
        if !busy.is_empty() && self.dice.one_in(3) {
            return self.dice.pick(&busy);
        }
        self.dice.below(ACCOUNTS)
    }

    /// An account that is as wanted, or any if none is.
    fn account_that(&mut self, is_wanted: impl Fn(&Account) -> bool) -> usize {
        let mut wanted: Vec<_> = (0..ACCOUNTS).collect();
        wanted.retain(|&account| is_wanted(&self.model.accounts[account]));
        if wanted.is_empty() { self.any_account() } else { self.dice.pick(&wanted) }
    }
}
