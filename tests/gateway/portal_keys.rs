//! A customer's own keys, and the seller's terms that no route can widen.

use std::time::Duration;

use crate::support::*;

fn shop_and_hidden(origin: &Origin, more: &str) -> String {
    let hidden = api(&origin.url(), "").replace("'shop'", "'hidden'");
    format!("{PORTAL}portal.apis = 'shop'\n{more}\n{}{hidden}", api(&origin.url(), ""))
}

fn edit(visitor: &Visitor, gateway: &Gateway, id: &str, patch: Value) -> Message {
    visitor.send(gateway, request("PATCH", &format!("/api/keys/{id}")).body(patch.to_string()))
}

#[test]
fn a_new_key_has_the_sellers_terms_and_no_others() {
    let origin = Origin::start();
    let (gateway, _) = Gateway::selling(&shop_and_hidden(&origin, "plans.slow.rpm = 1"));
    gateway.patch("/admin/accounts/acme", json!({ "plan": "slow" }));
    let visitor = gateway.sign_in("acme");
    for wish in [
        json!({ "apis": ["hidden"] }),
        json!({ "apis": ["shop", "*"] }),
        json!({ "apis": [] }),
        json!({ "plan": null }),
        json!({ "limits": { "rpm": 1000 } }),
        json!({ "scopes": {} }),
        json!({ "expires_at": null }),
        json!({ "user": "root" }),
        json!({ "revoked": false }),
        json!({ "name": "a\nb" }),
        json!({ "name": "x".repeat(65) }),
        json!({ "cap": ["1", "day"] }),
        json!({ "cap": { "amount": "-1", "period": "day" } }),
    ] {
        assert_eq!(visitor.post(&gateway, "/api/keys", wish.clone()).status(), 400, "{wish}");
        // Null in a patch removes a field, and a key's settings have none of these to remove.
        let is_null = wish.as_object().unwrap().values().all(Value::is_null);
        assert_eq!(
            edit(&visitor, &gateway, "key_1", wish.clone()).status(),
            if is_null { 200 } else { 400 },
            "{wish}"
        );
    }
    let made = visitor.post(&gateway, "/api/keys", json!({ "name": " CI " })).json();
    edit(&visitor, &gateway, "key_2", json!({ "plan": null, "apis": null }));
    let key = made["key"].as_str().unwrap();
    assert_eq!(
        gateway.send(get("/v1/call/hidden").key(key)).verdict(),
        (401, "auth.key.wrong_api")
    );
    assert_eq!([(); 2].map(|()| gateway.call("", key).status()), [200, 429]);
    assert_eq!(gateway.admin(get("/admin/keys/key_2")).json()["name"], "CI");
    assert!(!visitor.get(&gateway, "/api/keys").text().contains(key));
}

#[test]
fn a_new_key_is_no_way_around_what_the_seller_set_on_another() {
    let origin = Origin::start();
    let gateway = Gateway::start(&shop_and_hidden(&origin, "plans.slow.rpm = 1"));
    let restrictions = [
        json!({ "plan": "slow" }),
        json!({ "limits": { "lifetime_requests": 5 } }),
        json!({ "expires_at": "2030-01-01T00:00:00Z" }),
        json!({ "scopes": { "endpoints": [] } }),
        json!({ "allowed_ips": ["192.0.2.0/24"] }),
        json!({ "signing": true }),
    ];
    for (number, terms) in restrictions.iter().enumerate() {
        let account = format!("account-{number}");
        gateway.admin_ok("/admin/accounts", json!({ "id": account }));
        let key = gateway
            .admin_ok("/admin/keys", with(terms, json!({ "account": account, "apis": ["shop"] })));
        let visitor = gateway.sign_in(&account);
        let create = || visitor.post(&gateway, "/api/keys", json!({})).status();
        let revoke = format!("/api/keys/{}/revoke", key["id"].as_str().unwrap());
        assert_eq!(
            [create(), visitor.post(&gateway, &revoke, json!({})).status(), create()],
            [409, 200, 409],
            "{terms}"
        );
        gateway.patch(&format!("/admin/accounts/{account}"), json!({ "max_keys": 1 }));
        assert_eq!([create(), create()], [201, 409]);
    }
}

#[test]
fn a_cap_only_ever_narrows_the_sellers_limit() {
    let origin = Origin::start();
    let (gateway, _) = Gateway::selling(&shop_and_hidden(&origin, ""));
    gateway.start_of_next_month();
    let key = gateway.key_with(json!({ "limits": { "monthly_cost": "0.05" } }));
    let visitor = gateway.sign_in("acme");
    let passing = |cap: Value| {
        assert_eq!(edit(&visitor, &gateway, "key_2", json!({ "cap": cap })).status(), 200);
        count(&race(8, |_| gateway.call("", &key).status()), 200)
    };
    assert_eq!(passing(json!({ "amount": "0", "period": "lifetime" })), 0);
    assert_eq!(passing(json!({ "amount": "0.02", "period": "month" })), 2);
    let limits = visitor.get(&gateway, "/api/keys/key_2/limits").json();
    assert_eq!(limits["limits"]["key"]["monthly_cost"]["limit"], "0.02");
    assert_eq!(passing(json!({ "amount": "0.01", "period": "day" })), 1);
    assert_eq!(passing(json!({ "amount": "100", "period": "month" })), 2);
    assert_eq!(passing(Value::Null), 0);

    let rotated = visitor.post(&gateway, "/api/keys/key_2/rotate", json!({})).json();
    assert_eq!(gateway.call("", rotated["key"].as_str().unwrap()).status(), 429);
}

#[test]
fn an_account_has_a_stated_number_of_keys() {
    let origin = Origin::start();
    let (gateway, _) = Gateway::selling(&shop_and_hidden(&origin, "portal.max_keys = 4"));
    let visitor = gateway.sign_in("acme");
    let create = || visitor.post(&gateway, "/api/keys", json!({ "name": r#""revoked":true"# }));
    assert_eq!(count(&race(8, |_| create().status()), 201), 3);
    assert_eq!(create().verdict(), (409, "portal.keys.too_many"));
    visitor.post(&gateway, "/api/keys/key_1/revoke", json!({}));
    assert_eq!(visitor.post(&gateway, "/api/keys/key_1/rotate", json!({})).status(), 400);
    assert_eq!([create().status(), create().status()], [201, 409]);
    gateway.cli(&["account", "update", "acme", "--max-keys", "5"]).success();
    assert_eq!([create().status(), create().status()], [201, 409]);

    let for_good = visitor.post(&gateway, "/api/keys/key_2/rotate", json!({ "overlap": "8d" }));
    assert_eq!(for_good.status(), 400);
    let rotations =
        (0..100).map(|_| visitor.post(&gateway, "/api/keys/key_2/rotate", json!({})).status());
    assert_eq!(count(&rotations.collect::<Vec<_>>(), 200), 100 - 14);
}

#[test]
fn a_suspended_account_can_look_and_revoke_but_not_add() {
    let (stripe, origin) = (Stripe::start(), Origin::start());
    let (gateway, _) = Gateway::selling(&shop_and_hidden(&origin, &stripe.config()));
    let visitor = gateway.sign_in("acme");
    gateway.admin_ok("/admin/accounts/acme/suspend", json!({}));
    for (path, body) in [
        ("/api/keys", json!({})),
        ("/api/keys/key_1/rotate", json!({})),
        ("/api/top-ups", json!({ "amount": "5" })),
    ] {
        assert_eq!(visitor.post(&gateway, path, body).status(), 403, "{path}");
    }
    assert_eq!(visitor.get(&gateway, "/api/account").json()["suspended"], true);
    assert_eq!(visitor.post(&gateway, "/api/keys/key_1/revoke", json!({})).json()["revoked"], true);
}

#[test]
fn a_key_has_a_name_and_the_day_of_its_last_use() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    gateway.start_of_next_month();
    let shown = |gateway: &Gateway| gateway.admin(get("/admin/keys/key_1")).json();
    assert_eq!([&shown(&gateway)["name"], &shown(&gateway)["last_used"]], [&Value::Null; 2]);
    gateway.cli(&["key", "update", "key_1", "--name", "nightly"]).success();
    gateway.patch("/admin/keys/key_1", json!({ "user": "cron" }));
    for day in ["-01", "-03"] {
        gateway.buy(&key, 2);
        gateway.advance_clock(Duration::from_hours(48));
        assert!(shown(&gateway)["last_used"].as_str().unwrap().ends_with(day));
    }
    let table = gateway.kill().serve().cli(&["key", "list"]).success();
    assert!(table.ends_with("-03  nightly\n"), "{table}");
}
