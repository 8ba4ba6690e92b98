//! A plan's fee: taken once for each period, and never a way to more free use.

use std::time::Duration;

use crate::cluster::{Cluster, known};
use crate::support::*;

const DAY: Duration = Duration::from_hours(24);
const PLANS: &str = "
plans.free = { tiers.shop = [{ up_to = 2, price = 0 }] }
plans.lite = { fee = 3, period = 'day', tiers.shop = [{ up_to = 10, price = 0 }], fallback = 'free' }
plans.pro = { fee = 10, period = 'day', tiers.shop = [{ up_to = 100, price = 0 }], credit = 1 }
";

fn with_balance(balance: &str, more: &str) -> (Origin, Gateway, String) {
    let origin = Origin::start();
    let gateway = Gateway::start(&format!("{PLANS}{more}\n{}", api(&origin.url(), "")));
    gateway.start_of_next_month();
    let key = gateway.customer("acme", balance);
    (origin, gateway, key)
}

fn amounts(gateway: &Gateway, kind: &str) -> Vec<String> {
    let entries = gateway.entries().into_iter().rev().filter(|entry| entry["kind"] == kind);
    entries.map(|entry| entry["amount"].as_str().unwrap().to_owned()).collect()
}

fn ask_for(gateway: &Gateway, terms: Value) -> Message {
    gateway.admin(request("PATCH", "/admin/accounts/acme").body(terms.to_string()))
}

fn free_calls(gateway: &Gateway, key: &str, calls: usize) -> usize {
    (0..calls).filter(|_| gateway.price_of(get(SHOP).key(key)) == "0.00").count()
}

#[test]
fn a_fee_is_taken_once_or_nothing_changes() {
    let (_origin, gateway, _) = with_balance("5", "");
    let refusal = ask_for(&gateway, json!({ "plan": "pro", "email": "ada@example.com" }));
    assert_eq!(refusal.verdict(), (409, "admin.fee.uncovered"));
    assert_eq!(
        [&gateway.account("acme")["plan"], &gateway.account("acme")["email"]],
        [&Value::Null; 2]
    );
    assert_eq!(gateway.admin(post("/admin/accounts", r#"{"id":"b","plan":"lite"}"#)).status(), 409);

    let terms = json!({ "plan": "lite", "email": "ada@example.com" });
    assert_eq!(race(6, |_| ask_for(&gateway, terms.clone()).status()), [200; 6]);
    assert_eq!(
        (amounts(&gateway, "fee"), gateway.balance()),
        (vec!["-3.00".into()], "2.00".into())
    );
    let (account, fee) = (gateway.account("acme"), gateway.entries().remove(0));
    assert_eq!([&fee["plan"], &fee["ends_at"]], [&account["plan"], &account["period"]["ends_at"]]);
    assert_eq!(gateway.list("/admin/accounts?search=ada@", "accounts").len(), 1);
    assert_eq!(ask_for(&gateway, json!({ "email": "ada" })).status(), 400);
    gateway.verify();
}

#[test]
fn renewals_catch_up_and_an_unpaid_one_falls_back_and_is_announced() {
    let seller = Origin::start();
    let webhook = format!("webhook = {{ url = '{}', secret = 's' }}", seller.url());
    let (_origin, gateway, key) = with_balance("13", &webhook);
    gateway.advance_clock(DAY / 2);
    gateway.set(json!({ "plan": "lite" }));
    assert_eq!(free_calls(&gateway, &key, 11), 10);
    gateway.advance_clock(DAY * 3 / 4);
    assert_eq!(free_calls(&gateway, &key, 1), 0, "a paid period does not end at midnight");
    gateway.advance_clock(DAY * 5 / 4);
    assert_eq!(free_calls(&gateway, &key, 11), 10);
    assert_eq!(amounts(&gateway, "fee").len(), 3);

    // No call comes, so the job must find it.
    gateway.advance_clock(DAY * 5);
    seller.await_hits(1);
    let data = json!({ "account": "acme", "plan": "lite", "fee": "3.00", "fallback": "free" });
    assert_eq!(
        [&seller.last().json()["type"], &seller.last().json()["data"]],
        [&json!("plan.lapsed"), &data]
    );
    assert_eq!((amounts(&gateway, "fee").len(), gateway.balance()), (4, "0.97".into()));
    assert_eq!((free_calls(&gateway, &key, 3), seller.hits()), (2, 1));
    gateway.verify();
}

#[test]
fn money_that_an_open_call_holds_does_not_make_a_plan_lapse() {
    let origin = Origin::with(|exchange| {
        exchange.hold();
        exchange.respond(500, "", "")
    });
    let (gateway, key) = Gateway::selling(&format!(
        "plans.a = {{ fee = 0.5, period = 'day' }}\n{}",
        api(&origin.url(), "timeout = '9d'")
    ));
    gateway.set(json!({ "plan": "a" }));
    let mut client = gateway.connect();
    client.write(get(SHOP).key(&key).bytes()).unwrap();
    origin.await_hits(1);
    gateway.advance_clock(DAY);
    assert_eq!(gateway.call("", &key).verdict(), (503, "billing.ledger.unavailable"));
    origin.release();
    wait_until("the renewal", || amounts(&gateway, "fee").len() == 2);
    assert_eq!(gateway.account("acme")["plan"], "a");
}

#[test]
fn an_upgrade_returns_the_smaller_of_unused_time_and_unused_use() {
    for (calls, hours, least, most) in [(8, 6, 0.6, 0.6), (1, 18, 0.749, 0.75), (10, 0, 0.0, 0.0)] {
        let (_origin, gateway, key) = with_balance(&format!("{}", 13.0 - least), "");
        gateway.set(json!({ "plan": "lite" }));
        free_calls(&gateway, &key, calls);
        gateway.advance_clock(Duration::from_hours(hours));
        let account = gateway.set(json!({ "plan": "pro" }));
        assert_eq!(account["period"]["meters"]["shop"]["remaining"], 100);
        let returned: f64 =
            amounts(&gateway, "refund").first().map_or(0.0, |it| it.parse().unwrap());
        assert!(
            (least..=most).contains(&returned),
            "{returned} after {calls} calls and {hours} hours"
        );
        assert_eq!(amounts(&gateway, "fee"), ["-3.00", "-10.00"]);
        gateway.verify();
    }
}

#[test]
fn a_downgrade_waits_and_no_round_trip_renews_what_is_free() {
    let (_origin, gateway, key) = with_balance("30", "");
    for (plan, free) in
        [(json!("free"), 2), (Value::Null, 0), (json!("free"), 0), (json!("pro"), 3)]
    {
        gateway.set(json!({ "plan": plan }));
        assert_eq!(free_calls(&gateway, &key, 3), free);
    }
    assert_eq!(gateway.set(json!({ "plan": "lite" }))["next_plan"]["plan"], "lite");
    assert_eq!(gateway.set(json!({ "discount": "0.1" }))["next_plan"]["plan"], "lite");
    let back = gateway.set(json!({ "plan": "pro" }));
    assert_eq!(
        [&back["next_plan"], &back["period"]["meters"]["shop"]["used"]],
        [&Value::Null, &json!(3)]
    );

    gateway.set(json!({ "plan": "lite" }));
    gateway.configure(&format!(
        "{}{}",
        PLANS.replace("plans.lite", "plans.other"),
        api("http://127.0.0.1:9", "")
    ));
    assert!(
        gateway
            .cli(&["reload"])
            .failure()
            .contains("the plan `lite` is gone, and the account `acme`")
    );
    gateway.advance_clock(DAY);
    assert_eq!(gateway.set(json!({ "plan": "free" }))["plan"], "lite");
    gateway.advance_clock(DAY);
    assert_eq!(
        (free_calls(&gateway, &key, 1), gateway.account("acme")["plan"].take()),
        (0, json!("free"))
    );
    assert_eq!(amounts(&gateway, "fee"), ["-10.00", "-3.00"]);
}

#[test]
fn a_fee_that_a_reload_adds_is_first_due_when_the_period_ends() {
    let (origin, gateway, _) = with_balance("5", "");
    gateway.set(json!({ "plan": "free" }));
    gateway.reload(&format!("plans.free.fee = 1\n{}", api(&origin.url(), "")));
    wait_until("the first fee to be planned", || gateway.account("acme")["next_plan"].is_object());
    assert_eq!(gateway.balance(), "5.00");
    gateway.start_of_next_month();
    assert_eq!(gateway.balance(), "4.00");
}

#[test]
fn two_nodes_take_each_fee_once_under_load_and_across_a_kill() {
    let cluster = Cluster::start();
    let nodes = cluster.nodes::<2>(PLANS);
    let key = known(&nodes, nodes[0].customer("acme", "500"));
    assert_eq!(race(4, |it| ask_for(&nodes[it % 2], json!({ "plan": "lite" })).status()), [200; 4]);
    let loads = nodes.each_ref().map(|node| Load::start(node.address, get(SHOP).key(&key)));
    for _ in 0..3 {
        race(2, |it| nodes[it].advance_clock(DAY));
        loads.iter().for_each(|load| load.await_more(40));
    }
    assert_eq!(race(2, |it| ask_for(&nodes[it], json!({ "plan": "pro" })).status()), [200; 2]);
    for load in loads {
        assert_eq!(load.stop().other_statuses, [0; 0]);
    }
    let [first, second] = nodes;
    race(2, |it| [&first, &second][it].advance_clock(DAY));
    let second = second.kill().serve();
    second.advance_clock(DAY * 4);
    wait_until("the renewal", || amounts(&second, "fee").len() >= 6);
    assert_eq!(amounts(&first, "fee"), ["-3.00", "-3.00", "-3.00", "-3.00", "-10.00", "-10.00"]);
    first.verify();
}
