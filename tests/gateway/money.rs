//! No overspend, no doubled charge.

use crate::support::*;

#[test]
fn five_hundred_racing_calls_buy_exactly_one_hundred() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let statuses = race(500, |_| gateway.call("", &key).status());
    assert_eq!((count(&statuses, 200), count(&statuses, 402), origin.hits()), (100, 400, 100));
    assert_eq!((gateway.balance().as_str(), gateway.charges().len()), ("0.00", 100));
    gateway.verify();
}

#[test]
fn the_last_affordable_call_passes_and_a_credit_counts_at_once() {
    let origin = Origin::start();
    let endpoints = "[[apis.endpoints]]\npath = '/dust'\nprice = 0.0000001\n[[apis.endpoints]]\npath = '/free'\nprice = 0";
    let gateway = Gateway::start(&api(&origin.url(), endpoints));
    let key = gateway.customer("acme", "0.0200001");
    let statuses =
        ["", "", "", "/dust", "/dust", "/free"].map(|path| gateway.call(path, &key).status());
    assert_eq!(statuses, [200, 200, 402, 200, 402, 200]);
    gateway.credit("acme", "0.01");
    assert_eq!([gateway.call("", &key).status(), gateway.call("", &key).status()], [200, 402]);
    assert_eq!((gateway.balance().as_str(), gateway.charges().len()), ("0.00", 4));
}

#[test]
fn reserved_money_is_not_for_sale_until_its_call_fails() {
    let origin = Origin::with(|exchange| {
        exchange.hold();
        exchange.as_asked()
    });
    let gateway = Gateway::start(&api(&origin.url(), ""));
    let (key, mut client) = (gateway.customer("acme", "0.01"), gateway.connect());
    client.write(get(&shop("/status-500")).key(&key).bytes()).unwrap();
    origin.await_hits(1);
    assert_eq!(gateway.call("", &key).status(), 402);
    origin.release();
    assert_eq!(client.receive().unwrap().status(), 500);
    assert_eq!(gateway.call("", &key).status(), 200);
}

#[test]
fn repeating_a_request_id_is_no_discount() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    for _ in 0..3 {
        gateway.send(get(SHOP).key(&key).header("X-Request-Id", "same"));
    }
    assert_eq!(gateway.balance(), "0.97");
}

#[test]
fn two_processes_on_one_store_spend_the_balance_exactly() {
    let origin = Origin::start();
    let (first, key) = Gateway::selling(&api(&origin.url(), ""));
    let second = Gateway::attach(Site::new(""), Process::spawn(&mut first.command(&["serve"])));
    assert_eq!(first.call("", &key).status(), 200);

    let statuses = race(200, |index| [&first, &second][index % 2].call("", &key).status());
    assert_eq!((count(&statuses, 200), count(&statuses, 402)), (99, 101));
    wait_until("both journals to be folded", || first.balance() == "0.00");

    // One process takes a credit and a share of it; the other must be able to spend all the rest.
    first.credit("acme", "0.50");
    assert_eq!(first.call("", &key).status(), 200);
    wait_until("the credit to be noticed", || second.call("", &key).status() == 200);
    assert!((0..48).all(|_| second.call("", &key).status() == 200));
    assert_eq!([first.call("", &key).status(), second.call("", &key).status()], [402, 402]);
    first.verify();
}
