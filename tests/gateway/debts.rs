//! What a charge cannot collect is owed, and is taken once from the first money that comes free.

use crate::cluster::{Cluster, known};
use crate::support::*;

/// Starts a call that reserves a little over 0.99 and gets no answer.
fn reserve_nearly_all(gateway: &Gateway, provider: &Origin, key: &str) -> Client {
    let (mut client, hits) = (gateway.connect(), provider.hits());
    client.write(post(CHAT, r#"{"model":"small","max_tokens":99000}"#).key(key).bytes()).unwrap();
    provider.await_hits(hits + 1);
    client
}

fn kinds_and_amounts(gateway: &Gateway) -> Vec<Value> {
    gateway.entries().iter().map(|it| json!([it["kind"], it["amount"], it["owed"]])).collect()
}

#[test]
fn a_released_reservation_pays_what_is_owed_before_another_call_can_have_it() {
    let provider = Origin::obliging();
    let (gateway, key) = Gateway::selling(&llm(&provider.url(), ""));
    let waiting = reserve_nearly_all(&gateway, &provider, &key);
    assert_eq!(gateway.log_of(&gateway.send(overrun(&key, 50)))["charge"], "0.50");
    assert_eq!(gateway.standing(), ["0.990072", "0.490072"]);

    drop(waiting);
    let dear = post(CHAT, r#"{"model":"small","max_tokens":60000,"report":{}}"#).key(&key);
    wait_until("the reservation to end", || {
        assert_eq!(gateway.send(dear.clone()).status(), 402);
        !gateway.logged("reason", "request.cancelled").is_empty()
    });
    assert_eq!(gateway.send(dear).status(), 402);
    assert_eq!(gateway.standing(), ["0.50", "0.00"]);
    assert_eq!(
        kinds_and_amounts(&gateway)[..2],
        [
            json!(["collection", "-0.490072", "-0.490072"]),
            json!(["charge", "-0.009928", "0.490072"])
        ]
    );
    assert_eq!(gateway.list("/admin/usage?", "usage")[0]["amount"], "0.50");
    gateway.verify();
}

#[test]
fn a_debt_survives_a_crash_is_shown_everywhere_and_is_paid_by_credits() {
    let provider = Origin::obliging();
    let (gateway, key) = Gateway::selling(&llm(&provider.url(), ""));
    assert_eq!(gateway.send(overrun(&key, 175)).status(), 200);
    let gateway = gateway.kill().serve();
    assert_eq!(gateway.standing(), ["0.00", "0.75"]);
    assert_eq!(gateway.send(get("/v1/account").key(&key)).json()["owed"], "0.75");
    let table = gateway.cli(&["account", "show", "acme"]).success();
    assert!(table.contains("OWED") && table.contains("0.75"), "{table}");
    wait_until("the metric", || gateway.metric("tollgate_owed_units") == Some(7_500_000.0));

    let credited = gateway.admin_ok("/admin/accounts/acme/credits", json!({ "amount": "0.25" }));
    assert_eq!([&credited["balance"], &credited["owed"]], ["0.00", "0.50"]);
    assert_eq!(gateway.send(overrun(&key, 1)).status(), 402);
    race(4, |_| gateway.credit("acme", "0.25"));
    assert_eq!(gateway.standing(), ["0.50", "0.00"]);
    assert_eq!(gateway.send(overrun(&key, 1)).status(), 200);
    gateway.verify();
}

#[test]
fn a_debt_made_on_one_node_is_paid_by_what_another_releases_or_is_credited() {
    let (cluster, provider) = (Cluster::start(), Origin::obliging());
    let nodes = cluster.nodes::<2>(&llm(&provider.url(), ""));
    let key = known(&nodes, nodes[0].customer("acme", "1.00"));
    let waiting = reserve_nearly_all(&nodes[0], &provider, &key);
    assert_eq!(nodes[1].send(overrun(&key, 120)).status(), 200);
    wait_until("the idle money to be taken", || nodes[1].standing() == ["0.990072", "1.190072"]);

    drop(waiting);
    wait_until("the reservation to be taken", || nodes[1].standing() == ["0.00", "0.20"]);
    race(4, |index| nodes[index % 2].credit("acme", "0.10"));
    assert_eq!(nodes[0].standing(), ["0.20", "0.00"]);
    nodes[0].verify();
}

#[test]
fn the_operator_can_forgive_a_debt() {
    let provider = Origin::obliging();
    let (gateway, key) = Gateway::selling(&llm(&provider.url(), ""));
    gateway.send(overrun(&key, 130));
    let forgive = ["account", "forgive", "acme", "--reason", "our model ran on"];
    gateway.cli(&forgive).success();
    assert!(gateway.cli(&forgive).failure().contains("owes nothing (409)"));
    assert_eq!(kinds_and_amounts(&gateway)[0], json!(["forgiveness", "0.00", "-0.30"]));

    gateway.credit("acme", "0.10");
    assert_eq!(gateway.standing(), ["0.10", "0.00"]);
    assert_eq!(gateway.send(overrun(&key, 1)).status(), 200);
    gateway.verify();
}

#[test]
fn verify_notices_a_debt_that_its_entries_do_not_explain() {
    let provider = Origin::obliging();
    let (gateway, key) = Gateway::selling_on_sqlite(&llm(&provider.url(), ""));
    gateway.send(overrun(&key, 130));
    let site = gateway.stop();
    let store = rusqlite::Connection::open(site.path("data/tollgate.db")).unwrap();
    store.execute("DELETE FROM debts", []).unwrap();
    let complaint = site.run(&["ledger", "verify"]).failure();
    assert!(complaint.contains("acme: it owes 0.00 but its entries say 0.30"), "{complaint}");
}
