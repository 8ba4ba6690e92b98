//! The low-balance webhook.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::support::*;

#[test]
fn a_low_balance_is_announced_once_signed_and_retried_across_a_crash() {
    let (origin, status) = (Origin::start(), Arc::new(AtomicU16::new(500)));
    let answer = status.clone();
    let seller = Origin::with(move |exchange| exchange.respond(answer.load(SeqCst), "", ""));
    let webhook = format!(
        "[webhook]\nurl = '{}/hook'\nsecret = 'whsec_{}'\nlow_balance = 0.985\n",
        seller.url(),
        STANDARD.encode("shared")
    );
    let (gateway, key) = Gateway::selling(&(webhook + &api(&origin.url(), "")));
    let spend = |gateway: &Gateway, calls| {
        (0..calls).for_each(|_| assert_eq!(gateway.call("", &key).status(), 200))
    };
    spend(&gateway, 2);
    gateway.await_log("message", "a webhook was not accepted");

    let site = gateway.kill();
    status.store(204, SeqCst);
    let (refused, gateway) = (seller.hits(), site.serve());
    spend(&gateway, 2);
    gateway.advance_clock(Duration::from_mins(1));
    seller.await_hits(refused + 1);
    let (first, delivered) = (&seller.requests()[0], seller.last());
    let [id, timestamp, signature] = ["id", "timestamp", "signature"]
        .map(|name| delivered.header(&format!("webhook-{name}")).unwrap());
    let expected =
        hmac_sha256(b"shared", format!("{id}.{timestamp}.{}", delivered.text()).as_bytes());
    assert_eq!(
        (signature, Some(id)),
        (format!("v1,{}", STANDARD.encode(expected)).as_str(), first.header("webhook-id"))
    );
    assert_eq!(
        delivered.json()["data"],
        json!({ "account": "acme", "balance": "0.98", "threshold": "0.985" })
    );

    // A top-up arms it again, here with the account's own threshold.
    gateway.advance_clock(Duration::from_hours(2));
    gateway.credit("acme", "1");
    gateway.patch("/admin/accounts/acme", json!({ "low_balance": "1.955" }));
    spend(&gateway, 1);
    wait_until("the second notice", || seller.last().json()["data"]["balance"] == "1.95");
    assert_eq!(seller.hits(), refused + 2);
}
