//! Many calls at once, arranged so that their order cannot change what the model predicts.

use super::{ACCOUNTS, Simulation};
use crate::simulation::call::{Call, Ending, Kind};
use crate::simulation::model::{Action, Refusal, UNFUNDED};
use crate::simulation::wire::Line;
use crate::simulation::world::World;
use crate::support::*;

const CALLS_PER_ACCOUNT: usize = 3;
const RACERS: usize = 12;

/// Each account's calls, in order, with what the model says of them.
pub struct Burst(Vec<Vec<(Call, Result<(), Refusal>)>>);

impl Burst {
    /// No call of it can leave a debt, which another process would learn of only later.
    pub fn plan(sim: &mut Simulation, node: usize) -> Self {
        let mut kinds = Kind::ALL.to_vec();
        kinds.retain(|&kind| kind != Kind::Report);
        let (mut callers, mut accounts_charged) = (Vec::new(), 0);
        for account in 0..ACCOUNTS {
            let (mut calls, balance) = (Vec::new(), sim.model.accounts[account].books.balance);
            for _ in 0..CALLS_PER_ACCOUNT {
                let kind = sim.dice.pick(&kinds);
                let call = Call { node, ..sim.roll_call(account, kind) };
                if sim.may_be_slow_to_refuse(&call) {
                    continue;
                }
                let admitted = sim.predict(&call, Ending::Whole);
                calls.push((call, admitted));
            }
            accounts_charged += usize::from(sim.model.accounts[account].books.balance < balance);
            callers.push(calls);
        }
        sim.history.note(format!("a burst on node {node} charges {accounts_charged} accounts"));
        if accounts_charged > 8 {
            sim.history.count("a burst charged over eight accounts");
        }
        Self(callers)
    }

    pub fn send(&self, world: &World) {
        race(self.0.len(), |account| {
            for (call, admitted) in &self.0[account] {
                Line::complete(world, call, *admitted, Ending::Whole);
            }
        });
    }
}

pub fn burst(sim: &mut Simulation) {
    let node = sim.any_node();
    Burst::plan(sim, node).send(&sim.world);
}

/// Calls of one price race, on all nodes, for a balance that pays for only some of them.
pub fn race_for_the_rest(sim: &mut Simulation) {
    let account = sim.account_that(|it| !it.is_suspended);
    if sim.model.accounts[account].is_suspended {
        return;
    }
    let (price, books) = (sim.model.prices.flat, &sim.model.accounts[account].books);
    let change = sim.dice.pick(&[0, 1, price - 1]);
    let wanted = price * sim.dice.within(1..=RACERS as i64 - 2) + change;
    let lacking = wanted + books.owed() - books.free();
    if lacking != 0 {
        sim.correct_plainly(account, Action::Adjust(lacking));
    }

    let (mut calls, mut affordable) = (Vec::new(), 0);
    for _ in 0..RACERS {
        let kind = sim.dice.pick(&[Kind::Get, Kind::Post, Kind::Upload, Kind::Stream]);
        // The model cannot know who wins, so no id is kept by which a winner could be refunded.
        let request_id = "\u{fffd}".to_owned();
        let call = Call { key: 0, request_id, ..sim.roll_call(account, kind) };
        affordable += usize::from(sim.predict(&call, Ending::Whole).is_ok());
        calls.push(call);
    }
    sim.history.note(format!("account {account} can afford {affordable} of {RACERS} calls"));
    let answers = race(RACERS, |racer| Line::open(&sim.world, &calls[racer]).answer());
    let verdicts: Vec<_> = answers.iter().map(Message::verdict).collect();
    let found = (count(&verdicts, (200, "")), count(&verdicts, UNFUNDED));
    assert_eq!(found, (affordable, RACERS - affordable), "{verdicts:?}");
    if 0 < affordable && affordable < RACERS {
        sim.history.count("a race had winners and losers");
    }
}
