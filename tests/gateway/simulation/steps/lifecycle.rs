//! Reloads, upgrades, stops and kills, each with calls open or under way.

use super::crowds::Burst;
use super::{Simulation, open_calls};
use crate::simulation::call::Ending;
use crate::simulation::prices::Prices;

pub fn reload(sim: &mut Simulation) {
    open_calls::across(sim, |sim| {
        sim.model.prices = Prices::roll(&mut sim.dice);
        sim.history.note(format!("{:?}", sim.model.prices));
        sim.world.reload(&sim.model.prices);
    });
}

/// A burst meets the handover, and open calls stay behind in the old process.
pub fn upgrade(sim: &mut Simulation) {
    open_calls::across(sim, |sim| {
        let node = sim.any_node();
        let burst = Burst::plan(sim, node);
        sim.world.upgrade(node, |world| burst.send(world));
    });
}

pub fn restart(sim: &mut Simulation) {
    let node = sim.any_node();
    restart_node(sim, node);
}

pub fn restart_node(sim: &mut Simulation, node: usize) {
    sim.history.note(format!("node {node} stops"));
    sim.world.begin_stop(node);
    let mut accounts = Vec::new();
    for open in sim.take_open_calls(node) {
        sim.history.count("a call was open at a stop");
        // Two debts of one account that fold together have no known order, so only one call pays.
        let ending =
            if accounts.contains(&open.account()) { Ending::BrokenOff } else { Ending::Whole };
        accounts.push(open.account());
        sim.end_call(open, ending);
    }
    sim.world.await_clean_stop(node);
    start_again(sim, node, &accounts);
}

/// It comes right after a burst, when charges are still in the journal or staged.
pub fn kill(sim: &mut Simulation) {
    let node = sim.any_node();
    Burst::plan(sim, node).send(&sim.world);
    sim.history.note(format!("node {node} is killed"));
    sim.world.kill(node);
    let mut accounts = Vec::new();
    for open in sim.take_open_calls(node) {
        sim.history.count("a call was open at a kill");
        accounts.push(open.account());
        sim.lose_call(open);
    }
    start_again(sim, node, &accounts);
}

fn start_again(sim: &mut Simulation, node: usize, accounts_changed: &[usize]) {
    sim.world.start_again(node);
    for &account in accounts_changed {
        sim.await_agreement(account);
    }
}
