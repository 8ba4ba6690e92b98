//! What the console reads: charts, search, the use of limits, exports and single requests.

use std::time::Duration;

use crate::support::*;

#[test]
fn activity_adds_up_across_a_restart_and_ages_out_of_each_range() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    for key in [&key, &key, "wrong"] {
        gateway.log_of(&gateway.call("", key));
    }
    let gateway = gateway.stop().serve();
    gateway.log_of(&gateway.call("", &key));

    let chart = |range: &str| gateway.admin(get(&format!("/admin/activity?range={range}"))).json();
    for (range, points) in [("hour", 60), ("day", 96), ("month", 30)] {
        let chart = chart(range);
        assert_eq!(chart["points"].as_array().unwrap().len(), points);
        assert_eq!(
            (&chart["total"]["calls"], &chart["total"]["revenue"]),
            (&json!(4), &json!("0.03"))
        );
        assert_eq!(chart["total"]["errors"], json!({ "auth.key.unknown": 1 }));
        assert!(chart["total"]["latency_ms"]["p99"].as_f64().unwrap() > 0.0);
    }
    gateway.advance_clock(Duration::from_hours(2));
    assert_eq!(["hour", "day"].map(|range| chart(range)["total"]["calls"].clone()), [0, 4]);
}

#[test]
fn a_request_id_finds_its_call_and_its_charge() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    for (id, key) in [("paid", key.as_str()), ("refused", "wrong")] {
        gateway
            .log_of(&gateway.send(get(&shop("/x?secret=1")).key(key).header("X-Request-Id", id)));
    }
    let find =
        |gateway: &Gateway, id: &str| gateway.admin(get(&format!("/admin/requests/{id}"))).json();
    let (paid, refused) = (find(&gateway, "paid"), find(&gateway, "refused"));
    assert_eq!(
        (&paid["calls"][0]["path"], &paid["calls"][0]["charge"]),
        (&json!(shop("/x")), &json!("0.01"))
    );
    assert_eq!(
        (&refused["calls"][0]["reason"], &refused["entries"]),
        (&json!("auth.key.unknown"), &json!([]))
    );

    let paid = find(&gateway.stop().serve(), "paid");
    assert_eq!(paid["calls"], json!([]));
    assert_eq!(
        (&paid["entries"][0]["account"], &paid["entries"][0]["amount"]),
        (&json!("acme"), &json!("-0.01"))
    );
}

#[test]
fn the_export_has_every_entry_and_no_formula() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let mut client = gateway.connect();
    for id in ["=1+1", "a;@b", "x,\"y\""] {
        client.send(&get(SHOP).key(&key).header("X-Request-Id", id)).unwrap();
    }
    let text = gateway.admin(get("/admin/accounts/acme/ledger.csv")).text();
    let rows: Vec<_> =
        csv::Reader::from_reader(text.as_bytes()).into_records().map(Result::unwrap).collect();
    assert_eq!(
        rows.iter().map(|row| &row[3]).collect::<Vec<_>>(),
        ["-0.01", "-0.01", "-0.01", "1.00"]
    );
    assert_eq!([&rows[0][7], &rows[1][7], &rows[2][7]], ["x,\"y\"", "a;'@b", "'=1+1"]);
}

#[test]
fn search_is_literal_and_limits_show_their_use() {
    let origin = Origin::start();
    let (gateway, _) = Gateway::selling(&api(&origin.url(), ""));
    gateway.customer("Big_Co", "0");
    let found =
        |text: &str| gateway.list(&format!("/admin/accounts?search={text}"), "accounts").len();
    assert_eq!(["c", "g_c", "_", "%25", "zz"].map(found), [2, 1, 1, 0, 0]);

    gateway.patch("/admin/accounts/acme", json!({ "limits": { "lifetime_cost": "0.50" } }));
    gateway.call("", &gateway.key_with(json!({ "limits": { "rpm": 5 } })));
    let limits =
        |path: &str| gateway.admin(get(&format!("/admin/{path}/limits"))).json()["limits"].clone();
    assert_eq!(limits("accounts/acme")["account"]["lifetime_cost"]["used"], "0.01");
    assert_eq!(limits("keys/key_3")["key"]["rpm"], json!({ "limit": 5, "used": 1 }));
}
