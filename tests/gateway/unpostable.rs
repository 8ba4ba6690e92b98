//! No caller's text and no setting of the database lets one charge hold up the others.

use std::time::Duration;

use crate::mcp::{TIDES, tides};
use crate::support::*;

const AWKWARD: [&str; 7] = ["a\0", "a\u{fffd}", "b\0", "b\u{fffd}", "é", "\\ud83d\\ude00", "😀"];
const RELABELLED: &str = "tollgate_unposted_charges_total{reason=\"relabelled\"}";

/// Has every tool.
fn server() -> Origin {
    Origin::with(|exchange| exchange.respond_json(&json!({ "id": 1, "result": {} })))
}

fn call_tool(gateway: &Gateway, key: &str, name: &str) {
    let message =
        json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": { "name": name } });
    assert_eq!(gateway.send(post(TIDES, message.to_string()).key(key)).verdict(), (200, ""));
}

fn on(url: &str, server: &Origin) -> String {
    format!("store.postgres = '{url}'\n{}", tides(&[&server.url()], ""))
}

fn items(gateway: &Gateway) -> Vec<Value> {
    gateway.list("/admin/usage?", "usage")[0]["items"].as_array().unwrap().clone()
}

#[test]
fn awkward_names_fold_together_in_any_encoding() {
    let (mut postgres, server) = (Postgres::new(), server());
    for encoding in ["UTF8", "LATIN1", "WIN1251", "SQL_ASCII"] {
        let database = format!("in_{}", encoding.to_lowercase());
        postgres.execute(&format!(
            "CREATE DATABASE {database} ENCODING '{encoding}' TEMPLATE template0"
        ));
        let url = format!("{}/{database}", postgres.url().strip_suffix("/postgres").unwrap());
        let (gateway, key) = Gateway::selling(&on(&url, &server));
        call_tool(&gateway, &key, "first");
        assert_eq!(gateway.balance(), "0.99");
        // They wait in the journal, so that the next start finds them in one batch.
        postgres.stop();
        AWKWARD.iter().for_each(|name| call_tool(&gateway, &key, name));
        let site = gateway.kill();
        postgres.start();
        let gateway = site.serve();
        assert_eq!(
            (&*gateway.balance(), gateway.metric(RELABELLED)),
            ("0.92", Some(0.0)),
            "{encoding}"
        );
        let correction = json!({ "amount": "0.08", "reason": "😀 é" });
        assert_eq!(
            gateway.admin_ok("/admin/accounts/acme/adjustments", correction)["entry"]["reason"],
            "😀 é"
        );
        gateway.verify();
    }
}

#[test]
fn the_databases_own_timeout_and_lazy_commits_do_not_apply_to_a_fold() {
    let (postgres, server) = (Postgres::new(), server());
    let (gateway, key) = Gateway::selling(&on(&postgres.url(), &server));
    let site = gateway.stop();
    postgres.execute(
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_sleep(1.2);
            ASSERT current_setting('synchronous_commit') = 'on'; RETURN NULL; END $$;
         CREATE TRIGGER slow AFTER INSERT ON entries EXECUTE FUNCTION slow();
         ALTER ROLE tollgate SET statement_timeout = '1s'; ALTER ROLE tollgate SET synchronous_commit = off",
    );
    let gateway = site.serve();
    call_tool(&gateway, &key, "height");
    assert_eq!(gateway.balance(), "0.99");
}

#[test]
fn a_charge_that_the_store_turns_down_takes_its_money_under_a_safe_label() {
    let (postgres, server) = (Postgres::new(), server());
    let shared = Gateway::start(&on(&postgres.url(), &server));
    postgres.execute("ALTER TABLE entries ADD CHECK (endpoint != 'tool:bad')");
    let embedded = Site::on_sqlite(&tides(&[&server.url()], "")).serve();
    let trigger = "CREATE TRIGGER picky BEFORE INSERT ON entries WHEN new.endpoint = 'tool:bad'
        BEGIN SELECT raise(ABORT, 'not this one'); END";
    rusqlite::Connection::open(embedded.path("data/tollgate.db"))
        .unwrap()
        .execute_batch(trigger)
        .unwrap();

    for gateway in [shared, embedded] {
        // With this many accounts, some charges are staged before they are posted.
        let mut keys = vec![gateway.customer("acme", "1.00")];
        keys.extend((1..20).map(|number| gateway.customer(&format!("other-{number}"), "1.00")));
        race(keys.len(), |index| {
            ["good", "bad", "good"].map(|name| call_tool(&gateway, &keys[index], name))
        });
        let accounts = gateway.list("/admin/accounts?", "accounts");
        assert!(accounts.iter().all(|it| it["balance"] == "0.97"), "{accounts:?}");
        let charges = gateway.charges();
        let relabelled: Vec<_> =
            charges.iter().filter(|it| it["endpoint"] != "tool:good").collect();
        assert_eq!((charges.len(), relabelled.len()), (3, 1));
        assert_eq!([&relabelled[0]["api"], &relabelled[0]["endpoint"]], ["tides", "(unlabelled)"]);
        assert_eq!((gateway.metric(RELABELLED), gateway.readiness().status()), (Some(20.0), 200));
        let alert =
            gateway.await_log("message", "a charge could be posted only under a safe label");
        assert!(alert["purchase"].as_str().unwrap().contains("tool:bad"));
        gateway.verify();
    }
}

#[test]
fn a_node_that_can_post_nothing_is_not_ready_and_loses_nothing() {
    let (postgres, server) = (Postgres::new(), server());
    let (gateway, key) = Gateway::selling(&on(&postgres.url(), &server));
    call_tool(&gateway, &key, "height");
    assert_eq!(gateway.balance(), "0.99");
    postgres.execute("ALTER TABLE entries ADD CONSTRAINT none CHECK (false) NOT VALID");
    call_tool(&gateway, &key, "height");
    wait_until("the node to be unready", || gateway.readiness().status() == 503);
    assert_eq!(gateway.metric("tollgate_ledger_writable"), Some(0.0));

    postgres.execute("ALTER TABLE entries DROP CONSTRAINT none");
    wait_until("the node to be ready", || gateway.readiness().status() == 200);
    assert_eq!(gateway.balance(), "0.98");

    postgres.execute("ALTER ROLE tollgate SET default_transaction_read_only = on");
    postgres.disconnect_clients();
    wait_until("the node to be unready", || gateway.readiness().status() == 503);
}

#[test]
fn invented_names_make_only_so_many_rows() {
    let server = server();
    let config = format!(
        "store.retention = '30d'\njwt.secret = '{JWT_SECRET}'\n{}",
        tides(&[&server.url()], "")
    );
    let gateway = Gateway::start(&config);
    gateway.start_of_next_month();
    let key = gateway.customer("acme", "10");
    call_tool(&gateway, &key, "forecast");
    (0..150).for_each(|number| call_tool(&gateway, &key, &format!("invented-{number}")));
    let calls = |items: &[Value]| items.iter().map(|it| it["calls"].as_u64().unwrap()).sum::<u64>();
    assert_eq!((items(&gateway).len(), calls(&items(&gateway))), (101, 151));

    for number in 0..110 {
        let mut body = deduction(&number.to_string(), "0.01");
        body["apiId"] = format!("invented-{number}").into();
        let request =
            post("/api/billing/deduct", body.to_string()).bearer(&hs256(json!({ "exp": null })));
        assert_eq!(gateway.send(request).status(), 200);
    }
    assert_eq!(gateway.list("/admin/usage?", "usage").len(), 101);

    gateway.advance_clock(Duration::from_hours(32 * 24));
    wait_until("small items to be merged", || items(&gateway).len() <= 17);
    let kept = items(&gateway);
    assert!(calls(&kept) == 151 && kept.iter().any(|it| it["name"] == "tool:forecast"));
    assert_eq!(gateway.balance(), "7.00");
    gateway.verify();
}
