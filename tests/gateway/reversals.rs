//! Refunds and disputes of top-ups: the money goes back once, and what was spent is owed.

use rand::SeedableRng;
use rand::seq::SliceRandom;

use crate::cluster::{Cluster, known};
use crate::support::*;

const OPENED: &str = "charge.dispute.created";
const WITHDRAWN: &str = "charge.dispute.funds_withdrawn";
const REINSTATED: &str = "charge.dispute.funds_reinstated";
const CLOSED: &str = "charge.dispute.closed";

/// An event's type, and the id, cents and status of its object.
type Report = (&'static str, &'static str, u64, &'static str);

/// A refund, dispute or charge of the payment. `id` begins as Stripe's do, which tells the kind.
fn about(paid: &Value, id: &str, cents: u64, status: &str) -> Value {
    let (object, amount) = match &id[..2] {
        "re" => ("refund", "amount"),
        "du" => ("dispute", "amount"),
        _ => ("charge", "amount_refunded"),
    };
    json!({ "id": id, "object": object, amount: cents, "currency": "usd", "status": status,
        "payment_intent": paid["payment_intent"] })
}

/// A gateway on which `acme` has paid 1.00 and spent 0.03 of it, with the key and the session.
fn after_three_calls(stripe: &Stripe, origin: &Origin) -> (Gateway, String, Value) {
    let (gateway, key) = stripe.gateway(&api(&origin.url(), ""));
    let paid = Stripe::paid(&stripe.order(&gateway, &key, "1"));
    stripe.deliver(&gateway, COMPLETED, &paid);
    gateway.buy(&key, 3);
    (gateway, key, paid)
}

#[test]
fn a_refund_takes_the_balance_and_what_was_spent_is_owed() {
    let (stripe, origin) = (Stripe::start(), Origin::start());
    let (gateway, key, paid) = after_three_calls(&stripe, &origin);
    for name in ["refund.created", "refund.updated", "charge.refund.updated"] {
        stripe.deliver(&gateway, name, &about(&paid, "re_1", 100, "succeeded"));
    }
    stripe.deliver(&gateway, "charge.refunded", &about(&paid, "ch_1", 100, "succeeded"));
    assert_eq!(gateway.standing(), ["0.00", "0.03"]);
    assert_eq!(gateway.call("", &key).status(), 402);
    let entry = &gateway.entries()[0];
    assert_eq!([&entry["kind"], &entry["amount"], &entry["owed"]], ["reversal", "-0.97", "0.03"]);
    assert_eq!(gateway.payments("reversed"), ["1.00"]);
    gateway.verify();

    stripe.deliver(&gateway, COMPLETED, &Stripe::paid(&stripe.order(&gateway, &key, "2")));
    assert_eq!(gateway.standing(), ["1.97", "0.00"]);
    gateway.verify();
}

#[test]
fn a_won_dispute_gives_back_only_what_it_took() {
    let (stripe, origin) = (Stripe::start(), Origin::start());
    for is_forgiven in [false, true] {
        let (gateway, key, paid) = after_three_calls(&stripe, &origin);
        stripe.deliver(&gateway, WITHDRAWN, &about(&paid, "du_1", 100, "needs_response"));
        assert_eq!(gateway.standing(), ["0.00", "0.03"]);
        if is_forgiven {
            gateway.admin_ok("/admin/accounts/acme/forgive", json!({ "reason": "too small" }));
        }
        stripe.deliver(&gateway, CLOSED, &about(&paid, "du_1", 100, "won"));
        assert_eq!(gateway.standing(), ["0.97", "0.00"]);
        assert_eq!(gateway.call("", &key).status(), 200);
        gateway.verify();
    }
}

#[test]
fn any_order_of_events_ends_in_the_same_balance() {
    let stripe = Stripe::start();
    let (gateway, key) = stripe.gateway("");
    let (created, refunded) = ("refund.created", "charge.refunded");
    // What happens to a payment of 10, and how much of it the account keeps.
    #[rustfmt::skip]
    let stories: [(&[Report], u64); 10] = [
        (&[(created, "re_1", 200, "pending"), (created, "re_2", 300, "succeeded"),
            (refunded, "ch_1", 200, "succeeded"), (refunded, "ch_1", 500, "succeeded")], 5),
        (&[(refunded, "ch_1", 100, "succeeded"), (refunded, "ch_1", 400, "succeeded")], 6),
        (&[(created, "re_1", 600, "succeeded"), (refunded, "ch_1", 600, "succeeded"),
            ("refund.failed", "re_1", 600, "failed"), (created, "re_2", 100, "succeeded")], 9),
        (&[(created, "re_1", 600, "requires_action"), ("refund.updated", "re_1", 600, "canceled")], 10),
        (&[(OPENED, "du_1", 1000, "needs_response"), (WITHDRAWN, "du_1", 1000, "needs_response"),
            (CLOSED, "du_1", 1000, "lost")], 0),
        (&[(CLOSED, "du_1", 400, "lost")], 6),
        (&[(created, "re_1", 300, "succeeded"), (WITHDRAWN, "du_1", 1000, "needs_response"),
            (REINSTATED, "du_1", 1000, "lost")], 0),
        (&[(WITHDRAWN, "du_1", 1000, "needs_response"), (CLOSED, "du_1", 1000, "lost"),
            (REINSTATED, "du_1", 1000, "won")], 10),
        (&[(OPENED, "du_1", 1000, "warning_needs_response"), (CLOSED, "du_1", 1000, "warning_closed")], 10),
        (&[(created, "re_1", 700, "succeeded"), (CLOSED, "du_1", 1100, "lost")], 0),
    ];
    let (mut random, mut expected) = (rand::rngs::StdRng::seed_from_u64(21), 0);
    for (story, kept) in stories.iter().cycle().take(4 * stories.len()) {
        let paid = Stripe::paid(&stripe.order(&gateway, &key, "10"));
        let reversals = story
            .iter()
            .map(|(name, id, cents, status)| stripe.event(name, &about(&paid, id, *cents, status)));
        let once: Vec<_> = reversals.chain([stripe.event(COMPLETED, &paid)]).collect();
        let mut twice = [once.clone(), once].concat();
        twice.shuffle(&mut random);
        assert!(twice.into_iter().all(|event| gateway.portal(event).status() == 200));
        expected += kept;
        assert_eq!(gateway.standing(), [format!("{expected}.00"), "0.00".into()], "{story:?}");
    }
    gateway.verify();
}

#[test]
fn a_reversal_of_other_money_takes_nothing() {
    let (stripe, origin) = (Stripe::start(), Origin::start());
    let (gateway, _, paid) = after_three_calls(&stripe, &origin);
    let refund = about(&paid, "re_1", 100, "succeeded");
    for change in [
        json!({ "payment_intent": "pi_other" }),
        json!({ "payment_intent": null }),
        json!({ "id": "re_2", "currency": "eur" }),
        json!({ "amount": -100 }),
    ] {
        stripe.deliver(&gateway, "refund.created", &with(&refund, change));
    }
    let in_live_mode =
        stripe.event_with("refund.created", &refund, json!({ "fields": { "livemode": true } }));
    assert_eq!(gateway.portal(in_live_mode).status(), 200);
    assert_eq!(gateway.standing(), ["0.97", "0.00"]);
    stripe.deliver(&gateway, "refund.created", &refund);
    assert_eq!(gateway.standing(), ["0.00", "0.03"]);
}

#[test]
fn a_refund_reaches_money_that_another_node_has_checked_out() {
    let (stripe, cluster) = (Stripe::start(), Cluster::start());
    let nodes = cluster.nodes::<2>(&format!("{PORTAL}{}", stripe.config()));
    let key = known(&nodes, nodes[0].customer("acme", "0"));
    let paid = Stripe::paid(&stripe.order(&nodes[0], &key, "1"));
    stripe.deliver(&nodes[0], COMPLETED, &paid);
    nodes[1].buy(&key, 3);
    let event = stripe.event(WITHDRAWN, &about(&paid, "du_1", 100, "needs_response"));
    assert_eq!(race(6, |index| nodes[index % 2].portal(event.clone()).status()), [200; 6]);
    wait_until("the other node to hand back", || nodes[0].standing() == ["0.00", "0.03"]);
    nodes[1].await_refusal(&key, 402);

    nodes[0].admin_ok("/admin/accounts/acme/forgive", json!({ "reason": "too small" }));
    stripe.deliver(&nodes[0], CLOSED, &about(&paid, "du_1", 100, "won"));
    assert_eq!(nodes[1].standing(), ["0.97", "0.00"]);
    nodes[0].verify();
}
