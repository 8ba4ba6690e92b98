//! The operator's adjustments and refunds.

use crate::cluster::{Cluster, known};
use crate::support::*;

fn adjustment(amount: &str) -> Request {
    let body = json!({ "amount": amount, "reason": "=a typo" });
    post("/admin/accounts/acme/adjustments", body.to_string())
}

fn refund(entry: &Value) -> Request {
    post(&format!("/admin/entries/{}/refund", entry["id"]), r#"{"reason":"a bad answer"}"#)
}

#[test]
fn a_mistyped_credit_is_taken_back_but_no_more_than_the_balance_has() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    gateway.credit("acme", "500");
    assert_eq!(gateway.call("", &key).status(), 200);

    let once = || gateway.admin(adjustment("-495").header("Idempotency-Key", "typo"));
    let answers = race(8, |_| once());
    assert!(answers.iter().all(|it| it.status() == 201 && it.json() == answers[0].json()));
    let made = answers.iter().filter(|it| it.header("idempotent-replayed").is_none()).count();
    let entry = &answers[0].json()["entry"];
    assert_eq!(
        json!([made, entry["kind"], entry["amount"], entry["reason"]]),
        json!([1, "adjustment", "-495.00", "=a typo"])
    );
    let other = gateway.admin(adjustment("-1").header("Idempotency-Key", "typo"));
    assert_eq!(other.verdict(), (409, "idempotency.conflict"));

    let mut open = gateway.connect();
    open.begin(&get(&shop("/stream")).key(&key)).unwrap();
    assert_eq!(gateway.admin(adjustment("-5.99")).verdict(), (409, "admin.adjustment.uncovered"));
    gateway.cli(&["account", "adjust", "acme", "-5.98", "--reason", "all the rest"]).success();
    assert_eq!(gateway.call("", &key).status(), 402);
    assert_eq!(gateway.admin(adjustment("0.01")).json()["balance"], "0.02");
    assert_eq!(gateway.call("", &key).status(), 200);
    assert!(
        gateway.admin(get("/admin/accounts/acme/ledger.csv")).text().contains(",'=a typo,,,,,,\n")
    );
    gateway.verify();
}

#[test]
fn a_correction_that_makes_no_sense_is_refused_by_name() {
    let origin = Origin::start();
    let (gateway, _) = Gateway::selling(&api(&origin.url(), ""));
    let invalid = (400, "request.validation.failed");
    let adjust = |body: Value| post("/admin/accounts/acme/adjustments", body.to_string());
    for (request, verdict) in [
        (adjustment("0"), invalid),
        (adjustment("--1"), invalid),
        (adjustment("922337203685"), invalid),
        (adjustment("-922337203685"), (409, "admin.adjustment.uncovered")),
        (adjust(json!({ "amount": "1" })), invalid),
        (adjust(json!({ "amount": "1", "reason": " " })), invalid),
        (adjust(json!({ "amount": "1", "reason": "x".repeat(501) })), invalid),
        (post("/admin/accounts/none/forgive", r#"{"reason":"r"}"#), (404, "admin.account.unknown")),
        (refund(&gateway.entries()[0]), invalid),
        (refund(&json!({ "id": 99 })), (404, "admin.entry.unknown")),
        (refund(&json!({ "id": true })), (404, "admin.entry.unknown")),
    ] {
        assert_eq!(gateway.admin(request).verdict(), verdict);
    }
    assert_eq!((gateway.balance().as_str(), gateway.entries().len()), ("1.00", 1));
}

#[test]
fn an_adjustment_takes_what_a_busy_node_has_checked_out() {
    let cluster = Cluster::start();
    let nodes = cluster.nodes::<2>("");
    let key = known(&nodes, nodes[0].customer("acme", "10000"));
    let load = Load::start(nodes[0].address, get(SHOP).key(&key));
    load.await_more(200);
    assert_eq!(nodes[1].admin(adjustment("-9000")).status(), 201);
    let outcome = load.stop();
    assert_eq!((outcome.broken, outcome.other_statuses), (0, vec![]));

    let cents = 100_000 - outcome.served.len();
    let rest = format!("{}.{:02}", cents / 100, cents % 100);
    assert_eq!(nodes[0].balance(), rest);
    let answers = race(4, |index| nodes[index % 2].admin(adjustment(&format!("-{rest}"))).status());
    assert_eq!((count(&answers, 201), count(&answers, 409)), (1, 3));
    nodes[0].await_refusal(&key, 402);
    nodes[0].verify();
}

#[test]
fn a_charge_is_refunded_once_however_many_requests_race_over_two_nodes() {
    let cluster = Cluster::start();
    let nodes = cluster.nodes::<2>("");
    let key = known(&nodes, nodes[0].customer("acme", "0.01"));
    nodes[0].buy(&key, 1);
    let charge = &nodes[0].charges()[0];
    let statuses = race(16, |index| nodes[index % 2].admin(refund(charge)).status());
    assert_eq!((count(&statuses, 201), count(&statuses, 409)), (1, 15));

    let entry = &nodes[1].entries()[0];
    assert_eq!(
        json!([entry["kind"], entry["amount"], entry["refund_of"], entry["request_id"]]),
        json!(["refund", "0.01", charge["id"], charge["request_id"]])
    );
    assert_eq!(nodes[1].list("/admin/usage?", "usage")[0]["amount"], "0.00");
    assert_eq!(nodes[0].admin(refund(entry)).status(), 400);
    nodes[0].buy(&key, 1);
    nodes[0].verify();
}

#[test]
fn a_refund_returns_what_the_charge_took_and_cancels_what_it_left_owing() {
    let provider = Origin::obliging();
    let (gateway, key) = Gateway::selling(&llm(&provider.url(), ""));
    gateway.send(overrun(&key, 150));
    gateway.credit("acme", "0.20");
    let first = gateway.admin(refund(&gateway.charges()[0])).json();
    assert_eq!([&first["entry"]["amount"], &first["entry"]["owed"]], ["1.20", "-0.30"]);
    assert_eq!(gateway.standing(), ["1.20", "0.00"]);

    // What was forgiven was never paid, so it is not given back, nor set against a later debt.
    gateway.send(overrun(&key, 200));
    let forgiven = gateway.charges()[0]["id"].to_string();
    gateway.admin_ok("/admin/accounts/acme/forgive", json!({ "reason": "goodwill" }));
    gateway.credit("acme", "1.00");
    gateway.send(overrun(&key, 300));
    gateway.cli(&["account", "refund", &forgiven, "--reason", "more goodwill"]).success();
    assert_eq!(gateway.standing(), ["0.00", "0.80"]);
    gateway.verify();
}
