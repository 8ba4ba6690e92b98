//! A store that has gone back in time, by a failover or a restore.

use rustix::process::Signal;

use crate::cluster::{Cluster, await_state, known};
use crate::support::*;

const RELOADED: &str = "the store has gone back in time; reloading accounts and keys";

fn await_ready(nodes: &[Gateway]) {
    await_state(nodes, "postgres", "ok");
    nodes
        .iter()
        .for_each(|node| wait_until("the node to be ready", || node.readiness().status() == 200));
}

fn issue(node: &Gateway, account: &str) -> (String, String) {
    let issued = node.admin_ok("/admin/keys", json!({ "account": account, "apis": ["*"] }));
    ["id", "key"].map(|name| issued[name].as_str().unwrap().to_owned()).into()
}

fn revoke(node: &Gateway, id: &str) {
    node.admin_ok(&format!("/admin/keys/{id}/revoke"), json!({}));
}

#[test]
fn nodes_recover_from_a_failover_that_loses_the_last_commits() {
    let mut cluster = Cluster::start();
    let nodes = cluster.nodes::<2>(PORTAL);
    let key = known(&nodes, nodes[0].customer("acme", "1.00"));
    let ((early_id, early), (late_id, late)) = (issue(&nodes[0], "acme"), issue(&nodes[0], "acme"));
    let visitor = nodes[0].sign_in("acme");
    nodes[0].buy(&key, 3);
    assert_eq!(nodes[0].balance(), "0.97");
    cluster.postgres.detach_standby();
    await_ready(&nodes);

    revoke(&nodes[0], &early_id);
    nodes[0].admin_ok("/admin/accounts", json!({ "id": "lost" }));
    nodes[0].credit("lost", "1.00");
    let (lost_id, lost) = issue(&nodes[0], "lost");
    let lost = known(&nodes, lost);
    for node in &nodes {
        node.buy(&key, 10);
        node.buy(&lost, 2);
        node.balance();
    }
    // One node sleeps through it, while the other's writes take the revision past what it has seen.
    signal(nodes[1].pid, Signal::STOP);
    cluster.postgres.fail_over();
    await_ready(&nodes[..1]);
    let newcomer = nodes[0].customer("newcomer", "5.00");
    let new_ids: Vec<_> = (0..5).map(|_| issue(&nodes[0], "newcomer").0).collect();
    assert!(
        !new_ids.contains(&lost_id)
            && nodes[0].admin(get(&format!("/admin/keys/{lost_id}"))).status() == 404
    );
    revoke(&nodes[0], &late_id);
    signal(nodes[1].pid, Signal::CONT);

    for node in &nodes {
        let logged = node.await_log("message", RELOADED);
        let (name, id) = logged["lost_accounts"].as_str().unwrap().split_once('=').unwrap();
        assert_eq!([name, logged["lost_keys"].as_str().unwrap()], ["lost", &lost_id]);
        wait_until("its charges to be named", || {
            node.process.lines().concat().contains(&format!("\"account\":{id}"))
        });
        node.await_refusal(&lost, 401);
        node.buy(&newcomer, 1);
        assert_eq!([node.call("", &early).status(), node.call("", &late).status()], [403; 2]);
        let dropped = "tollgate_unposted_charges_total{reason=\"no_account\"}";
        wait_until("the lost account's charges", || node.metric(dropped) == Some(2.0));
        assert!(node.metric("tollgate_store_rewinds_total") >= Some(1.0));
    }
    await_ready(&nodes);
    assert_eq!(visitor.account(&nodes[0]), Value::Null);
    assert_eq!(nodes[0].admin(get(&format!("/admin/keys/{early_id}"))).json()["revoked"], true);
    nodes[1].balance();
    assert_eq!(
        (nodes[0].standing(), nodes[0].charges().len()),
        (["0.77".into(), "0.00".into()], 23)
    );
    assert_eq!(nodes[0].account("newcomer")["balance"], "4.98");
    nodes[1].buy(&key, 77);
    nodes[0].await_refusal(&key, 402);
    nodes[0].verify();
}

#[test]
fn a_lost_checkout_and_credit_are_not_spent_after_a_failover() {
    let mut cluster = Cluster::start();
    let nodes = cluster.nodes::<1>("");
    let [node] = &nodes;
    let key = node.customer("acme", "0.05");
    cluster.postgres.detach_standby();
    await_ready(&nodes);
    node.credit("acme", "10");
    node.buy(&key, 8);
    node.balance();

    cluster.postgres.fail_over();
    await_ready(&nodes);
    wait_until("the charges to be folded again", || node.standing() == ["0.00", "0.03"]);
    node.await_log("changed", "acme");
    node.await_refusal(&key, 402);
    node.verify();
}

#[test]
fn a_node_that_knows_nothing_gives_a_lost_accounts_charges_to_no_newcomer() {
    let mut cluster = Cluster::start();
    let nodes = cluster.nodes::<1>("");
    cluster.postgres.detach_standby();
    await_ready(&nodes);
    let [old] = nodes;
    old.buy(&old.customer("lost", "1.00"), 5);
    let (site, lost_at) = (old.kill(), unix_now());
    cluster.postgres.fail_over();
    wait_until("the next second", || unix_now() > lost_at + 1);

    let [fresh] = cluster.nodes::<1>("");
    fresh.customer("acme", "1.00");
    let old = site.serve();
    old.await_log("message", RELOADED);
    assert_eq!((&*fresh.balance(), fresh.charges().len()), ("1.00", 0));
    assert_eq!(old.metric("tollgate_owed_units"), Some(0.0));
    old.verify();
}

#[test]
fn restoring_a_backup_ends_its_sessions_and_warns_of_its_keys() {
    let origin = Origin::start();
    let config = format!("{PORTAL}{}", api(&origin.url(), ""));
    let (gateway, _) = Gateway::selling_on_sqlite(&config);
    let (visitor, link) = (gateway.sign_in("acme"), gateway.link("acme"));
    let backup = gateway.path("backup.db").display().to_string();
    gateway.run(&["ledger", "backup", &backup]).success();

    let site = Site::on_sqlite(&config);
    let said = site.run(&["ledger", "restore", &backup]).success();
    assert!(said.contains("ended 2 portal sessions") && said.contains("revoked"), "{said}");
    let restored = site.serve();
    assert_eq!(visitor.account(&restored), Value::Null);
    assert_ne!(restored.redeem(&link).status(), 200);
    assert!(restored.logged("message", RELOADED).is_empty());
}

#[test]
fn a_restored_dump_is_noticed_at_start_up_or_can_be_announced() {
    let (postgres, origin) = (Postgres::new(), Origin::start());
    let config =
        format!("store.postgres = '{}'\n{PORTAL}{}", postgres.url(), api(&origin.url(), ""));
    let (gateway, _) = Gateway::selling(&config);
    let (visitor, dump) = (gateway.sign_in("acme"), postgres.dump());
    visitor.post(&gateway, "/api/sign-out", json!({}));
    assert_eq!(visitor.account(&gateway), Value::Null);
    let seen = gateway.path("data/cluster/seen.json");
    let revision = postgres.execute("SELECT value FROM counters WHERE name = 'revision'");
    wait_until("the next poll", || {
        std::fs::read_to_string(&seen).unwrap().contains(&format!(":{revision},"))
    });
    let restore = || {
        postgres.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public");
        postgres.restore(&dump);
    };

    let site = gateway.stop();
    restore();
    let gateway = site.serve();
    assert_eq!(gateway.await_log("message", RELOADED)["sessions_ended"], 1);
    assert_eq!(visitor.account(&gateway), Value::Null);
    drop(gateway.stop());

    restore();
    let elsewhere = Site::new(&config);
    assert!(elsewhere.run(&["ledger", "restored"]).success().contains("ended 1 portal sessions"));
    assert_eq!(visitor.account(&elsewhere.serve()), Value::Null);
}
