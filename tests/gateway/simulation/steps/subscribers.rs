//! Accounts with plans, discounts and credit limits, which live through the same kills and upgrades.

use super::Simulation;
use crate::simulation::model::Subscriber;
use crate::simulation::prices::{CENT, UNITS_MAX, decimal, units};
use crate::support::*;

pub const SUBSCRIBERS: usize = 6;
const RACERS: usize = 8;

fn path(subscriber: usize) -> String {
    format!("/admin/accounts/subscriber{subscriber}")
}

fn reporting(sim: &Simulation, subscriber: usize, report: impl std::fmt::Display) -> Request {
    get("/v1/call/units").key(&sim.world.subscriber_keys[subscriber]).header("X-Cost", report)
}

pub fn open_account(sim: &mut Simulation) {
    let number = sim.model.subscribers.len();
    let key = sim.world.node(0).customer(&format!("subscriber{number}"), "0.10");
    sim.world.subscriber_keys.push(key);
    sim.model.subscribers.push(Subscriber { net: 10 * CENT, ..Subscriber::default() });
}

/// Nothing waits for the charge, so a kill can find it still in the journal.
pub fn call(sim: &mut Simulation) {
    let (subscriber, node, id) = (sim.dice.below(SUBSCRIBERS), sim.any_node(), sim.next_number());
    let used = Some(sim.dice.within(0..=UNITS_MAX)).filter(|_| !sim.dice.one_in(8));
    let request = reporting(sim, subscriber, used.map_or("fail".into(), |it| it.to_string()));
    let (model, price) = (&mut sim.model.subscribers[subscriber], sim.model.prices.flat);
    sim.history.note(format!("subscriber {subscriber} uses {used:?} on node {node}: {model:?}"));
    let expected = match (model.admit(price), used) {
        (Err(refusal), _) => refusal,
        (Ok(()), None) => (500, ""),
        (Ok(()), Some(used)) => {
            let paid = model.use_units(used, price);
            model.charges.push((format!("s{id}"), paid));
            sim.history.count(if model.net < 0 && paid > 0 {
                "a credit limit was used"
            } else {
                "units were used"
            });
            (200, "")
        }
    };
    sim.history.count(expected.1);
    let answer = sim.world.node(node).send(request.header("X-Request-Id", format!("s{id}")));
    assert_eq!(answer.verdict(), expected);
}

/// Calls of one size race over the edges of tiers and credit, on all nodes. Each uses all that it reserves.
pub fn race_through_tiers(sim: &mut Simulation) {
    let subscriber = sim.dice.below(SUBSCRIBERS);
    let (model, price) = (&mut sim.model.subscribers[subscriber], sim.model.prices.flat);
    // A discount is rounded for each call, so it would depend on how the race splits the units.
    let is_predictable = model.discount == 0 && model.plan != Some(1);
    if !is_predictable {
        return;
    }
    let lacking = price.max(CENT) * UNITS_MAX * RACERS as i64 - model.net;
    if lacking > 0 {
        add_credit(sim, subscriber, lacking);
    }
    for _ in 0..RACERS {
        sim.model.subscribers[subscriber].use_units(UNITS_MAX, price);
    }
    let (request, world) = (reporting(sim, subscriber, UNITS_MAX), &sim.world);
    let statuses =
        race(RACERS, |racer| world.node(racer % world.node_count()).send(request.clone()).status());
    assert_eq!(statuses, [200; RACERS]);
    sim.history.count("a race went through tiers");
    sim.await_subscriber(subscriber);
}

pub fn report_usage(sim: &mut Simulation) {
    let (subscriber, node, used) =
        (sim.dice.below(SUBSCRIBERS), sim.any_node(), sim.dice.within(1..=9));
    sim.history.note(format!("subscriber {subscriber} is charged {used} on node {node}"));
    sim.await_subscriber(subscriber);
    sim.model.subscribers[subscriber].use_units(used, sim.model.prices.flat);
    let usage = json!({ "api": "units", "units": used });
    sim.world.node(node).admin_ok(&format!("{}/usage", path(subscriber)), usage);
    sim.world.spread_changes(node);
    sim.await_subscriber(subscriber);
}

pub fn upgrade(sim: &mut Simulation) {
    let (subscriber, node) = (sim.dice.below(SUBSCRIBERS), sim.any_node());
    let Some(cost) = sim.model.subscribers[subscriber].cost_of_upgrade() else { return };
    let lacking = cost - sim.model.subscribers[subscriber].net - sim.dice.pick(&[0, 0, 1]);
    if lacking > 0 {
        add_credit(sim, subscriber, lacking);
    }
    let model = &mut sim.model.subscribers[subscriber];
    sim.history
        .note(format!("subscriber {subscriber} upgrades for {cost} on node {node}: {model:?}"));
    let plan = json!({ "plan": format!("p{}", model.plan.map_or(0, |plan| plan + 1)) });
    let expected = model.upgrade(cost).err().unwrap_or((200, ""));
    sim.history.count(if model.plan > Some(0) && expected.0 == 200 {
        "a paid plan was upgraded"
    } else {
        expected.1
    });
    let answer =
        sim.world.node(node).admin(request("PATCH", &path(subscriber)).body(plan.to_string()));
    assert_eq!(answer.verdict(), expected, "{}", answer.text());
    sim.world.spread_changes(node);
    sim.await_subscriber(subscriber);
}

pub fn change_terms(sim: &mut Simulation) {
    let (subscriber, node) = (sim.dice.below(SUBSCRIBERS), sim.any_node());
    let model = &mut sim.model.subscribers[subscriber];
    model.discount = sim.dice.pick(&[0, 0, 17]);
    model.credit_limit = sim.dice.pick(&[0, 20 * CENT, 90 * CENT]);
    let terms = json!({ "discount": decimal(model.discount * CENT), "credit_limit": decimal(model.credit_limit) });
    sim.history.note(format!("subscriber {subscriber} gets {terms} on node {node}"));
    sim.world.node(node).patch(&path(subscriber), terms);
    sim.world.spread_changes(node);
}

pub fn refund(sim: &mut Simulation) {
    let (subscriber, node) = (sim.dice.below(SUBSCRIBERS), sim.any_node());
    sim.await_subscriber(subscriber);
    let model = &mut sim.model.subscribers[subscriber];
    let Some((request_id, paid)) = model.charges.pop() else { return };
    sim.history.note(format!("subscriber {subscriber} gets {paid} back for {request_id}"));
    model.net += paid;
    let gateway = sim.world.node(node);
    let entry =
        gateway.admin(get(&format!("/admin/requests/{request_id}"))).json()["entries"][0]["id"]
            .take();
    gateway.admin_ok(&format!("/admin/entries/{entry}/refund"), json!({ "reason": "r" }));
    sim.world.spread_changes(node);
    sim.await_subscriber(subscriber);
}

fn add_credit(sim: &mut Simulation, subscriber: usize, amount: i64) {
    sim.await_subscriber(subscriber);
    sim.model.subscribers[subscriber].net += amount;
    sim.world.node(0).credit(&format!("subscriber{subscriber}"), &decimal(amount));
    sim.world.spread_changes(0);
}

impl Simulation {
    pub(super) fn await_subscriber(&self, subscriber: usize) {
        let model = &self.model.subscribers[subscriber];
        let expected =
            [model.net.max(0), (-model.net).max(0), model.units_in_tiers(), model.credit_left()];
        let standing = |node| {
            let shown = self.world.node(node).admin(get(&path(subscriber))).json();
            let (period, amount) = (&shown["period"], |it: &Value| it.as_str().map_or(0, units));
            let used = period["meters"]["units"]["used"].as_i64().unwrap_or(0);
            [
                amount(&shown["balance"]),
                amount(&shown["owed"]),
                used,
                amount(&period["credit"]["remaining"]),
            ]
        };
        // A read makes its node fold and answer recalls, so all are read before any is believed.
        let read_all = || (0..self.world.node_count()).map(standing).collect::<Vec<_>>();
        let started = std::time::Instant::now();
        while let Some(found) = [read_all(), read_all()][1].iter().find(|it| **it != expected) {
            assert!(
                started.elapsed() < PATIENCE,
                "subscriber {subscriber}: {found:?}, and not {expected:?}"
            );
        }
    }
}
