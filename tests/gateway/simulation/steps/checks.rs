//! Comparing the gateway's books with the model's.

use std::time::{Duration, Instant};

use super::{ACCOUNTS, Simulation};
use crate::simulation::prices::units;
use crate::simulation::world::account_path;
use crate::support::*;

/// An account as one process shows it.
#[derive(Debug, PartialEq)]
struct Standing {
    balance: i64,
    owed: i64,
    reserved: i64,
}

pub fn checkpoint(sim: &mut Simulation) {
    for account in 0..ACCOUNTS {
        sim.await_agreement(account);
    }
    for subscriber in 0..sim.model.subscribers.len() {
        sim.await_subscriber(subscriber);
    }
    sim.world.node(0).verify();
}

impl Simulation {
    /// A hang-up takes a moment to be noticed, and so does a debt by the other processes.
    pub(super) fn await_agreement(&self, account: usize) {
        let (books, started) = (&self.model.accounts[account].books, Instant::now());
        let nodes: Vec<_> = (0..self.world.node_count()).map(|it| self.world.node(it)).collect();
        let modelled = |node: &&Gateway| Standing {
            balance: books.balance,
            owed: books.owed(),
            reserved: self.open.iter().map(|open| open.reserved(account, node.pid)).sum(),
        };
        let expected: Vec<_> = nodes.iter().map(modelled).collect();
        loop {
            let found: Vec<_> = nodes.iter().map(|node| standing(node, account)).collect();
            if found == expected {
                // A read makes its node poll, so this one answers any recall of an overrun quota.
                nodes.iter().for_each(|node| _ = standing(node, account));
                return;
            }
            assert!(
                started.elapsed() < PATIENCE,
                "account {account}, on each node:\n  gateway {found:?}\n    model {expected:?}"
            );
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

fn standing(node: &Gateway, account: usize) -> Standing {
    let shown = node.admin(get(&account_path(account))).json();
    let amount = |name: &str| match shown[name].as_str() {
        Some(amount) => units(amount),
        None => panic!("account {account} cannot be read: {shown}"),
    };
    Standing { balance: amount("balance"), owed: amount("owed"), reserved: amount("reserved") }
}
