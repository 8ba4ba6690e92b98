//! The operator's credits and corrections.

use super::{Simulation, calls};
use crate::simulation::model::{Accepted, Action, Correction};
use crate::simulation::prices::{CENT, decimal};
use crate::simulation::text;
use crate::simulation::unmodelled;
use crate::simulation::world::{account_name, account_path, escaped};
use crate::support::*;

pub fn credit(sim: &mut Simulation) {
    let account = sim.account_that(|it| it.books.free() < 10 * CENT);
    let amount = sim.dice.within(1..=300 * CENT);
    sim.correct_awkwardly(account, Action::Credit(amount));
}

pub fn adjust(sim: &mut Simulation) {
    let account = sim.any_account();
    let free = sim.model.accounts[account].books.free();
    let amount = match sim.dice.below(4) {
        0 => -free - 1,
        1 if free > 0 => -free,
        2 if free > 0 => -sim.dice.within(1..=free),
        _ => sim.dice.within(1..=50 * CENT),
    };
    sim.correct_awkwardly(account, Action::Adjust(amount));
}

pub fn refund(sim: &mut Simulation) {
    let account = sim.debtor_or_any();
    let charges = &sim.model.accounts[account].books.charges;
    let mut findable: Vec<_> = (0..charges.len()).collect();
    findable.retain(|&charge| charges[charge].request_id.is_some());
    if findable.is_empty() {
        return;
    }
    // The newest charges are the ones that may be unpaid, or not yet posted.
    let charge = sim.dice.pick(&findable[findable.len().saturating_sub(3)..]);
    sim.correct_awkwardly(account, Action::Refund(charge));
    if sim.dice.one_in(3) {
        sim.correct_awkwardly(account, Action::Refund(charge));
    }
}

pub fn forgive(sim: &mut Simulation) {
    // Credits pay most debts soon, so there may be none unless one is made.
    if sim.model.accounts.iter().all(|it| it.books.owed() == 0) {
        calls::overrun(sim);
    }
    let account = sim.debtor_or_any();
    sim.correct_awkwardly(account, Action::Forgive);
}

/// Sends an idempotency key again, with the same request or with another.
pub fn repeat(sim: &mut Simulation) {
    let account = sim.account_that(|it| !it.corrections.is_empty());
    let earlier = &sim.model.accounts[account].corrections;
    if earlier.is_empty() {
        return;
    }
    let mut correction = sim.dice.pick(earlier);
    if sim.dice.one_in(2) {
        let mut other = correction.clone();
        (other.action, other.reason) = match sim.dice.one_in(2) {
            true => (Action::Credit(1), None),
            false => (Action::Adjust(1), Some("again".to_owned())),
        };
        if !unmodelled::is_across_key_sets(&correction, &other) {
            correction = other;
        }
    }
    sim.correct(account, &correction);
}

impl Simulation {
    pub(super) fn correct_plainly(&mut self, account: usize, action: Action) {
        let reason = Some("to set the scene".to_owned());
        self.correct(account, &Correction { action, reason, idempotency_key: None });
    }

    fn debtor_or_any(&mut self) -> usize {
        if self.dice.one_in(3) {
            return self.any_account();
        }
        self.account_that(|it| it.books.owed() > 0)
    }

    fn correct_awkwardly(&mut self, account: usize, action: Action) {
        let mut correction = Correction { action, reason: None, idempotency_key: None };
        if !matches!(action, Action::Credit(_)) {
            correction.reason = Some(text::reason(&mut self.dice));
        }
        if !self.dice.one_in(3) {
            let number = self.next_number();
            correction.idempotency_key = Some(text::header(&mut self.dice, number, 255));
        }
        self.correct(account, &correction);
    }

    fn correct(&mut self, account: usize, correction: &Correction) {
        let (node, owed_before) = (self.any_node(), self.model.accounts[account].books.owed());
        let expected = self.model.accounts[account].correct(correction);
        self.history.note(format!("{expected:?} node {node} account {account} {correction:?}"));
        let (name, request) = self.request_for(node, account, correction);
        let answer = self.world.node(node).admin(request);
        let accepted = match expected {
            Ok(accepted) => accepted,
            Err(refusal) => {
                self.history.count(refusal.1);
                return assert_eq!(answer.verdict(), refusal, "{}", answer.text());
            }
        };
        assert_eq!(answer.verdict(), (201, ""), "{}", answer.text());
        assert_eq!(answer.json()["entry"]["reason"].as_str(), correction.reason.as_deref());
        let is_replayed = answer.header("idempotent-replayed") == Some("true");
        assert_eq!(is_replayed, accepted == Accepted::Replayed);

        self.history.count(&format!("{name} {accepted:?}"));
        if is_replayed {
            self.history.count("a correction was replayed");
        }
        let adds_money = matches!(correction.action, Action::Credit(_) | Action::Adjust(_));
        if adds_money && self.model.accounts[account].books.owed() < owed_before {
            self.history.count("a correction paid a debt");
        }
        self.world.spread_changes(node);
        self.await_agreement(account);
    }

    fn request_for(
        &self,
        node: usize,
        account: usize,
        correction: &Correction,
    ) -> (&'static str, Request) {
        let (mut path, mut body) = (account_path(account), json!({}));
        let name = match correction.action {
            Action::Credit(_) => "credits",
            Action::Adjust(_) => "adjustments",
            Action::Refund(_) => "refund",
            Action::Forgive => "forgive",
        };
        match correction.action {
            Action::Credit(amount) | Action::Adjust(amount) => {
                body["amount"] = json!(decimal(amount));
            }
            Action::Refund(charge) => {
                path = format!("/admin/entries/{}", self.entry_of(node, account, charge));
            }
            Action::Forgive => {}
        }
        if let Some(reason) = &correction.reason {
            body["reason"] = json!(reason);
        }
        let mut request = post(&format!("{path}/{name}"), body.to_string());
        if let Some(key) = &correction.idempotency_key {
            request = request.header("Idempotency-Key", key);
        }
        (name, request)
    }

    /// Looks a charge up by its request id, as an operator would.
    fn entry_of(&self, node: usize, account: usize, charge: usize) -> Value {
        let id = self.model.accounts[account].books.charges[charge].request_id.as_ref().unwrap();
        let (path, name) = (format!("/admin/requests/{}", escaped(id)), account_name(account));
        wait_for(&format!("the entry of {id:?}"), || {
            let found = self.world.node(node).admin(get(&path)).json();
            let mut entries = found["entries"].as_array()?.iter();
            let entry = entries.find(|it| it["account"] == name && it["kind"] == "charge")?;
            assert_eq!(entry["request_id"], *id);
            Some(entry["id"].clone())
        })
    }
}
