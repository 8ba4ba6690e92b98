//! Tiers, plan credit, discounts and credit limits: exact alone, in a race, on two nodes and across a crash.

use std::time::Duration;

use crate::cluster::{Cluster, known};
use crate::support::*;

const GRADED: &str =
    "plans.a.tiers.shop = [{ up_to = 3, price = 0 }, { up_to = 6, price = 0.004 }]\n";

/// `acme`, with no balance, on the plan `a` at the start of a month.
fn on_plan(plans: &str, more: &str) -> (Origin, Gateway, String) {
    let origin = Origin::reporting();
    let gateway = Gateway::start(&(plans.to_owned() + &api(&origin.url(), more)));
    gateway.start_of_next_month();
    let key = gateway.customer("acme", "0");
    gateway.set(json!({ "plan": "a" }));
    (origin, gateway, key)
}

#[test]
fn a_free_tier_needs_no_balance_and_a_call_that_spans_tiers_is_split() {
    let (_origin, gateway, key) = on_plan(
        GRADED,
        "endpoints = [{ path = '/five', units = 5 }, { path = '/free', price = 0 }]",
    );
    let other_key = gateway.key_with(json!({}));
    for (path, status) in [("/status-500", 500), ("/close", 502), ("/free", 200), ("/five", 402)] {
        assert_eq!(gateway.call(path, &key).status(), status);
    }
    assert_eq!([&key, &other_key].map(|key| gateway.price_of(get(SHOP).key(key))), ["0.00"; 2]);
    let period = gateway.send(get("/v1/account").key(&key)).json()["period"].take();
    assert_eq!([&period["meters"]["shop"]["used"], &period["meters"]["shop"]["remaining"]], [2, 1]);
    assert!(gateway.cli(&["account", "show", "acme"]).success().contains("1 of 3 free units left"));

    gateway.credit("acme", "1");
    assert_eq!(gateway.price_of(get(&shop("/five")).key(&key)), "0.022");
    let entry = &gateway.charges()[0];
    let tiers = json!([{ "tier": 1, "units": 1, "price": "0.00" }, { "tier": 2, "units": 3, "price": "0.004" }]);
    assert_eq!(
        [&entry["units"], &entry["tiers"], &entry["list_price"]],
        [&json!(5), &tiers, &json!("0.01")]
    );
    let csv = gateway.admin(get("/admin/accounts/acme/ledger.csv")).text();
    assert!(csv.contains(",5,1 at 0.00 and 3 at 0.004,0.01,"), "{csv}");
    assert_eq!(gateway.price_of(get(SHOP).key(&key)), "0.01");

    gateway.start_of_next_month();
    assert_eq!(gateway.price_of(get(SHOP).key(&key)), "0.00");
    gateway.verify();
}

#[test]
fn apis_that_name_one_meter_share_its_tiers_and_stop_together() {
    let origin = Origin::start();
    let second = format!(
        "meter = 'm'\n[[apis]]\nslug = 'b'\nupstream = '{}'\nmeter = 'm'\nunits = 2",
        origin.url()
    );
    let plan =
        "plans.a = { period = 'day', overage = false, tiers.m = [{ up_to = 4, price = 0 }] }\n";
    let (_origin, gateway, key) = on_plan(plan, &second);
    gateway.credit("acme", "50");
    let statuses = ["/v1/call/b", SHOP, "/v1/call/b", SHOP]
        .map(|path| gateway.send(get(path).key(&key)).status());
    assert_eq!(statuses, [200, 200, 429, 200]);
    let refusal = gateway.call("", &key);
    assert_eq!(refusal.verdict(), (429, "quota.units.period"));
    gateway.obey(&refusal);
    assert_eq!((gateway.call("", &key).status(), gateway.balance()), (200, "50.00".into()));
    let on_key = json!({ "account": "acme", "apis": ["*"], "plan": "a" });
    assert_eq!(gateway.admin(post("/admin/keys", on_key.to_string())).status(), 400);
}

#[test]
fn an_overrun_goes_through_the_tiers_too() {
    let plan =
        "plans.a.tiers.shop = [{ up_to = 1000, price = 0 }, { up_to = 1010, price = 0.004 }]\n";
    let (_origin, gateway, key) = on_plan(plan, "units = { header = 'X-Cost', max = 1 }");
    assert_eq!(gateway.price_of(get(SHOP).header("X-Cost", 900).key(&key)), "0.00");
    assert_eq!(gateway.price_of(get(SHOP).header("X-Cost", 112).key(&key)), "0.06");
    assert_eq!(gateway.standing(), ["0.00", "0.06"]);
    assert_eq!(gateway.account("acme")["period"]["meters"]["shop"]["used"], 1010);
    gateway.verify();
}

#[test]
fn credit_is_spent_first_and_a_refund_returns_only_what_was_paid() {
    let (_origin, gateway, key) =
        on_plan("plans.a = { credit = 0.012, discount = 0.2, monthly_cost = 0.021 }\n", "");
    assert_eq!(gateway.price_of(get(SHOP).key(&key)), "0.00");
    assert_eq!(gateway.call("", &key).status(), 402);
    gateway.credit("acme", "1");
    assert_eq!(gateway.price_of(get(SHOP).key(&key)), "0.004");
    let charges = gateway.charges();
    assert_eq!([&charges[0]["plan_credit"], &charges[0]["discount"]], ["0.004", "0.20"]);
    for charge in charges {
        gateway
            .admin_ok(&format!("/admin/entries/{}/refund", charge["id"]), json!({ "reason": "r" }));
    }
    assert_eq!(gateway.balance(), "1.00");
    assert_eq!(gateway.account("acme")["period"]["credit"]["remaining"], "0.00");

    assert_eq!(gateway.call("", &key).verdict(), (429, "quota.cost.period"));
    gateway.set(json!({ "discount": "0.5" }));
    assert_eq!(
        gateway.price_of(get(SHOP).key(&key)),
        "0.005",
        "the quota counts the price after the discount"
    );
    gateway.start_of_next_month();
    assert_eq!(gateway.account("acme")["period"]["credit"]["remaining"], "0.012");
    gateway.verify();
}

#[test]
fn credit_and_discount_apply_to_tokens_and_to_their_overrun() {
    let provider = Origin::obliging();
    let (gateway, key) = Gateway::selling(&format!(
        "plans.a = {{ credit = 0.30, discount = 0.5 }}\n{}",
        llm(&provider.url(), "")
    ));
    gateway.start_of_next_month();
    gateway.set(json!({ "plan": "a" }));
    assert_eq!(gateway.price_of(overrun(&key, 40)), "0.00");
    assert_eq!(gateway.price_of(overrun(&key, 40)), "0.10");
    let charge = &gateway.charges()[0];
    assert_eq!(
        [&charge["list_price"], &charge["plan_credit"], &charge["model"]],
        ["0.40", "0.10", "small"]
    );
    gateway.verify();
}

#[test]
fn a_credit_limit_is_exact_and_is_freed_by_whatever_pays_the_debt() {
    let (_origin, gateway, key) = on_plan("store.retention = '1d'\nplans.a = {}\n", "");
    gateway.set(json!({ "credit_limit": "0.50" }));
    gateway.credit("acme", "0.105");
    let passes = |gateway: &Gateway| {
        let statuses = race(8, |_| [(); 10].map(|()| gateway.call("", &key).status())).concat();
        assert_eq!(count(&statuses, 200) + count(&statuses, 402), 80);
        count(&statuses, 200)
    };
    assert_eq!((passes(&gateway), gateway.standing()), (60, ["0.00".into(), "0.495".into()]));
    let gateway = gateway.kill().serve();
    assert_eq!(passes(&gateway), 0);
    gateway.credit("acme", "0.10");
    assert_eq!(passes(&gateway), 10);

    let newest = gateway.charges().remove(0);
    let refund = gateway
        .admin_ok(&format!("/admin/entries/{}/refund", newest["id"]), json!({ "reason": "r" }));
    assert_eq!([&refund["balance"], &refund["owed"]], ["0.00", "0.485"]);
    assert_eq!(passes(&gateway), 1);
    gateway.set(json!({ "credit_limit": "0.55" }));
    assert_eq!(passes(&gateway), 5);
    gateway.verify();

    gateway.advance_clock(Duration::from_hours(24 * 40));
    wait_until("the charges that share a debt to be retired", || gateway.charges().len() <= 3);
    gateway.verify();
    gateway.set(json!({ "credit_limit": null }));
    gateway.credit("acme", "0.565");
    assert_eq!((passes(&gateway), gateway.standing()), (2, ["0.00".into(), "0.00".into()]));
}

#[test]
fn two_nodes_give_exactly_what_is_included_in_a_race() {
    let cluster = Cluster::start();
    let plan = "plans.a = { credit = 0.20, tiers.shop = [{ up_to = 100, price = 0 }, { up_to = 150, price = 0.002 }] }";
    let nodes = cluster.nodes::<2>(plan);
    nodes.iter().for_each(Gateway::start_of_next_month);
    nodes[0]
        .admin_ok("/admin/accounts", json!({ "id": "acme", "plan": "a", "credit_limit": "0.10" }));
    nodes[0].credit("acme", "0.30");
    let key = known(&nodes, nodes[0].key_with(json!({})));
    let statuses =
        race(8, |caller| [(); 30].map(|()| nodes[caller % 2].call("", &key).status())).concat();
    // 100 are free, 50 take 0.10 of the credit, and 0.10, 0.30 and 0.10 are left for the list price.
    assert_eq!((count(&statuses, 200), count(&statuses, 402)), (200, 40));
    wait_until("every journal to be folded", || nodes[0].charges().len() == 200);
    assert_eq!(nodes[0].standing(), ["0.00", "0.10"]);
    let is_free = |charge: &&Value| charge["tiers"][0]["tier"] == 1;
    assert_eq!(nodes[0].charges().iter().filter(is_free).count(), 100);
    nodes[0].verify();
}

#[test]
fn a_kill_under_load_neither_loses_nor_adds_a_free_unit() {
    let origin = Origin::start();
    let plan = "access_log = 'off'\nplans.a.tiers.shop = [{ up_to = 400, price = 0 }]\n";
    let (mut gateway, key) = Gateway::selling(&(plan.to_owned() + &api(&origin.url(), "")));
    gateway.credit("acme", "999");
    gateway.set(json!({ "plan": "a" }));
    for _ in 0..3 {
        let load = Load::start(gateway.address, get(SHOP).key(&key));
        load.await_more(150);
        let site = gateway.kill();
        assert_eq!(load.stop().other_statuses, [0; 0]);
        gateway = site.serve();
    }
    gateway.buy(&key, CALLERS);
    let free = gateway.charges().iter().filter(|charge| charge["amount"] == "0.00").count();
    assert_eq!(
        (free, &gateway.account("acme")["period"]["meters"]["shop"]["used"]),
        (400, &json!(400))
    );
    gateway.verify();
}

#[test]
fn check_warns_of_tiers_that_would_sell_too_cheaply() {
    let origin = Origin::start();
    let tiers = "[plans.a]\ntiers.shop = [{ up_to = 5000, price = '0.008' }, { price = '0.001' }]";
    let config = |endpoint: &str| api(&origin.url(), &format!("endpoints = [{endpoint}]\n{tiers}"));
    let gateway = Gateway::start(&config(""));
    assert!(!gateway.run(&["check"]).success().contains("warning"));
    for (endpoint, warning) in [
        ("{ path = '/a', price = 1 }", "replace the higher `price` of `/a`"),
        ("{ path = '/a', units = 100 }", "can hold a whole tier"),
    ] {
        gateway.reload(&config(endpoint));
        assert!(gateway.run(&["check"]).success().contains(warning), "{endpoint}");
    }
}
