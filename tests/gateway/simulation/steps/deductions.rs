//! Deductions through the billing API.

use super::Simulation;
use crate::simulation::model::{Accepted, Deduction};
use crate::simulation::prices::{CENT, decimal};
use crate::simulation::text;
use crate::simulation::world::account_name;
use crate::support::*;

const FIELD_BYTES_MAX: usize = 255;

pub fn deduct(sim: &mut Simulation) {
    let account = sim.any_account();
    let free = sim.model.accounts[account].books.free();
    let amount = match sim.dice.below(8) {
        0 => free + 1,
        1 => free.max(1),
        _ => sim.dice.within(1..=10 * CENT),
    };
    let key = if sim.dice.one_in(2) { Ok(sim.any_key(account, false)) } else { Err(field(sim)) };
    let (request_id, api, endpoint) = (field(sim), field(sim), field(sim));
    let mut deduction = Deduction { request_id, api, endpoint, key, amount, idempotency_key: None };
    if sim.dice.one_in(2) {
        let number = sim.next_number();
        deduction.idempotency_key = Some(text::header(&mut sim.dice, number, FIELD_BYTES_MAX));
    }
    send(sim, account, &deduction);
}

pub fn repeat(sim: &mut Simulation) {
    let account = sim.account_that(|it| !it.deductions.is_empty());
    let earlier = &sim.model.accounts[account].deductions;
    if earlier.is_empty() {
        return;
    }
    let mut deduction = sim.dice.pick(earlier);
    if sim.dice.one_in(3) {
        deduction.amount += 1;
    }
    if sim.dice.one_in(4) {
        deduction.idempotency_key = None;
    }
    send(sim, account, &deduction);
}

/// Most have no control character, or few deductions would have four good fields.
fn field(sim: &mut Simulation) -> String {
    let text = text::any(&mut sim.dice, FIELD_BYTES_MAX);
    match sim.dice.below(30) {
        0 => "x".repeat(FIELD_BYTES_MAX + 1),
        1..=4 => text,
        _ => text.replace(char::is_control, "?"),
    }
}

fn send(sim: &mut Simulation, account: usize, deduction: &Deduction) {
    let (node, expected) = (sim.any_node(), sim.model.accounts[account].deduct(deduction));
    sim.history.note(format!("{expected:?} node {node} account {account} {deduction:?}"));
    let key = match &deduction.key {
        Ok(key) => &sim.world.keys[account][*key].id,
        Err(text) => text,
    };
    let body = json!({ "requestId": deduction.request_id, "apiId": deduction.api,
        "endpointId": deduction.endpoint, "apiKeyId": key, "amountUsdc": decimal(deduction.amount) });
    let token = hs256(json!({ "sub": account_name(account) }));
    let mut request = post("/api/billing/deduct", body.to_string()).bearer(&token);
    if let Some(key) = &deduction.idempotency_key {
        request = request.header("Idempotency-Key", key);
    }
    let answer = sim.world.node(node).send(request);
    match expected {
        Ok(accepted) => {
            sim.history.count(&format!("deduction {accepted:?}"));
            assert_eq!(answer.verdict(), (200, ""), "{}", answer.text());
            let is_replayed = answer.header("idempotent-replayed") == Some("true");
            assert_eq!(is_replayed, accepted == Accepted::Replayed);
            assert_eq!(answer.json()["alreadyProcessed"], accepted == Accepted::AlreadyProcessed);
        }
        Err(refusal) => {
            sim.history.count(refusal.1);
            assert_eq!(answer.verdict(), refusal, "{}", answer.text());
        }
    }
}
