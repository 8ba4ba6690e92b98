//! With many active accounts, the store stages charges and posts them later. No reader may notice.

use crate::support::*;

const ACCOUNTS: usize = 100;

fn name(index: usize) -> String {
    format!("customer-{index}")
}

/// Each account can afford five calls.
fn enrol(gateway: &Gateway) -> Vec<String> {
    (0..ACCOUNTS).map(|index| gateway.customer(&name(index), "0.05")).collect()
}

fn call_each(gateway: &Gateway, keys: &[String], times: usize) -> Vec<u16> {
    race(ACCOUNTS * times, |index| gateway.call("", &keys[index % ACCOUNTS]).status())
}

fn balances(gateway: &Gateway) -> Vec<Value> {
    (0..ACCOUNTS).map(|index| gateway.account(&name(index))["balance"].take()).collect()
}

#[test]
fn every_read_shows_the_finished_calls_of_many_accounts() {
    let origin = Origin::start();
    let gateway = Gateway::start(&api(&origin.url(), ""));
    let keys = enrol(&gateway);

    assert_eq!(call_each(&gateway, &keys, 1), [200; ACCOUNTS]);
    for key in keys.iter().rev() {
        assert_eq!(gateway.send(get("/v1/account").key(key)).json()["balance"], "0.04");
    }
    assert_eq!(call_each(&gateway, &keys, 1), [200; ACCOUNTS]);
    let listed = gateway.list("/admin/accounts?limit=1000", "accounts");
    assert_eq!(listed.iter().filter(|account| account["balance"] == "0.03").count(), ACCOUNTS);

    assert_eq!(call_each(&gateway, &keys, 1), [200; ACCOUNTS]);
    let ledger = format!("/admin/accounts/{}/ledger?limit=10", name(ACCOUNTS - 1));
    let kinds: Vec<_> =
        gateway.list(&ledger, "entries").iter_mut().map(|entry| entry["kind"].take()).collect();
    assert_eq!(kinds, ["charge", "charge", "charge", "credit"]);
    gateway.verify();
}

#[test]
fn many_accounts_each_spend_exactly_their_balance_across_a_kill() {
    let origin = Origin::start();
    let gateway = Gateway::start(&api(&origin.url(), ""));
    let keys = enrol(&gateway);
    assert_eq!(call_each(&gateway, &keys, 3), [200; ACCOUNTS * 3]);

    let gateway = gateway.kill().serve();
    assert_eq!(balances(&gateway), ["0.02"; ACCOUNTS]);
    let statuses = call_each(&gateway, &keys, 4);
    assert_eq!((count(&statuses, 200), count(&statuses, 402)), (ACCOUNTS * 2, ACCOUNTS * 2));
    assert_eq!(balances(&gateway), ["0.00"; ACCOUNTS]);
    gateway.verify();
}
