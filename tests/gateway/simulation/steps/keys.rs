//! Accounts, their keys, and what the operator lets them do.

use super::Simulation;
use crate::simulation::model::{Account, Key, Quota, Unit};
use crate::simulation::prices::{CENT, decimal};
use crate::simulation::world::{Credential, account_name, account_path};
use crate::support::*;

const IDLE_ACCOUNTS_PER_BATCH: usize = 29;

/// Its first key has no quota and is never revoked, so that steps can count on that one.
pub fn open_account(sim: &mut Simulation) {
    let account = sim.model.accounts.len();
    let (node, balance) = (sim.world.node(0), sim.dice.within(1..=150 * CENT));
    node.admin_ok("/admin/accounts", json!({ "id": account_name(account) }));
    let credits = format!("{}/credits", account_path(account));
    node.admin_ok(&credits, json!({ "amount": decimal(balance) }));
    sim.model.accounts.push(Account::default());
    sim.model.accounts[account].books.add(balance);
    sim.world.keys.push(Vec::new());

    let quota = Some(roll_quota(sim));
    issue(sim, 0, account, Key::default());
    issue(sim, 0, account, Key { quota, ..Key::default() });
    issue(sim, 0, account, Key { is_signing: true, ..Key::default() });
    if account % 3 == 2 {
        open_idle_accounts(sim, account);
    }
}

/// Neighbouring accounts share a shard. With all in one, no charge would stay staged for a tick.
fn open_idle_accounts(sim: &Simulation, batch: usize) {
    let mut file = "account,key,apis\n".to_owned();
    for row in 0..IDLE_ACCOUNTS_PER_BATCH {
        file += &format!("idle-{batch}-{row},a-key-that-is-never-used-{batch}-{row},shop\n");
    }
    let answer = sim.world.node(0).admin(post("/admin/keys/import", file));
    assert_eq!(answer.json()["new_accounts"], IDLE_ACCOUNTS_PER_BATCH, "{}", answer.text());
}

/// Revokes a key, which callers go on trying, and issues another of its sort.
pub fn replace(sim: &mut Simulation) {
    let (node, account) = (sim.any_node(), sim.any_account());
    let keys = &mut sim.model.accounts[account].keys;
    let key = 1 + sim.dice.below(keys.len() - 1);
    keys[key].is_revoked = true;
    let is_signing = keys[key].is_signing;
    sim.history.note(format!("node {node} revokes key {key} of account {account}"));
    let path = format!("/admin/keys/{}/revoke", sim.world.keys[account][key].id);
    sim.world.node(node).admin_ok(&path, json!({}));

    let quota = Some(roll_quota(sim));
    issue(sim, node, account, Key { is_signing, is_revoked: false, quota });
    sim.world.spread_changes(node);
}

/// Raises or lowers a limit. What has been used of it stays used.
pub fn change_quota(sim: &mut Simulation) {
    let (node, account) = (sim.any_node(), sim.any_account());
    let keys = &mut sim.model.accounts[account].keys;
    let Some(key) = keys.iter().rposition(|it| it.quota.is_some() && !it.is_revoked) else {
        return;
    };
    let quota = keys[key].quota.as_mut().unwrap();
    let room = sim.dice.within(-room_max(quota.unit) / 4..=room_max(quota.unit));
    quota.limit = (quota.taken + room).max(1);
    sim.history.note(format!("node {node} gives key {key} of account {account} {quota:?}"));
    let path = format!("/admin/keys/{}", sim.world.keys[account][key].id);
    sim.world.node(node).patch(&path, terms_of(quota));
    sim.world.spread_changes(node);
}

/// At most two accounts are suspended at a time.
pub fn suspend_or_resume(sim: &mut Simulation) {
    let suspended = sim.model.accounts.iter().filter(|it| it.is_suspended).count();
    let account = match suspended {
        0 | 1 => sim.any_account(),
        _ => sim.account_that(|it| it.is_suspended),
    };
    let (node, was_suspended) = (sim.any_node(), sim.model.accounts[account].is_suspended);
    sim.model.accounts[account].is_suspended = !was_suspended;
    let change = if was_suspended { "resume" } else { "suspend" };
    sim.history.note(format!("node {node}: {change} account {account}"));
    sim.world.node(node).admin_ok(&format!("{}/{change}", account_path(account)), json!({}));
    sim.world.spread_changes(node);
}

impl Simulation {
    /// One of the account's first key and its two newest of that sort, revoked or not.
    pub(super) fn any_key(&mut self, account: usize, is_signing: bool) -> usize {
        let keys = &self.model.accounts[account].keys;
        let newest_first = (1..keys.len()).rev().filter(|&key| keys[key].is_signing == is_signing);
        let mut choices: Vec<_> = newest_first.take(2).collect();
        if !is_signing {
            choices.extend([0, 0]);
        }
        self.dice.pick(&choices)
    }
}

fn issue(sim: &mut Simulation, node: usize, account: usize, key: Key) {
    let mut terms = key.quota.as_ref().map_or(json!({}), terms_of);
    terms["account"] = json!(account_name(account));
    terms["apis"] = json!(["*"]);
    terms["signing"] = json!(key.is_signing);
    let issued = sim.world.node(node).admin_ok("/admin/keys", terms);
    let field = |name: &str| issued[name].as_str().map(str::to_owned);
    sim.world.keys[account].push(Credential {
        id: field("id").unwrap(),
        key: field("key").unwrap(),
        secret: field("secret"),
    });
    sim.model.accounts[account].keys.push(key);
}

fn roll_quota(sim: &mut Simulation) -> Quota {
    let unit = sim.dice.pick(&[Unit::Money, Unit::Requests, Unit::Tokens]);
    Quota { unit, limit: sim.dice.within(1..=room_max(unit)), taken: 0 }
}

/// It is a few calls' worth, so that quotas run out often.
fn room_max(unit: Unit) -> i64 {
    match unit {
        Unit::Money => 40 * CENT,
        Unit::Requests => 16,
        Unit::Tokens => 2000,
    }
}

fn terms_of(quota: &Quota) -> Value {
    match quota.unit {
        Unit::Money => json!({ "cap": { "amount": decimal(quota.limit), "period": "lifetime" } }),
        Unit::Requests => json!({ "limits": { "lifetime_requests": quota.limit } }),
        Unit::Tokens => json!({ "limits": { "lifetime_tokens": quota.limit } }),
    }
}
