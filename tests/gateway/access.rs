//! What a key may reach, and for how long; suspension, bans and public APIs.

use std::time::Duration;

use crate::support::*;

#[test]
fn a_key_expires_and_its_expiry_can_be_moved() {
    let origin = Origin::start();
    let (gateway, _) = Gateway::selling(&api(&origin.url(), ""));
    let in_an_hour = jiff::Timestamp::now() + Duration::from_hours(1);
    let key = gateway.key_with(json!({ "expires_at": in_an_hour }));
    assert_eq!(gateway.call("", &key).status(), 200);
    gateway.advance_clock(Duration::from_hours(1));
    assert_eq!(gateway.call("", &key).verdict(), (401, "auth.key.expired"));
    gateway.patch("/admin/keys/key_2", json!({ "expires_at": null }));
    assert_eq!(gateway.call("", &key).status(), 200);
}

#[test]
fn a_rotated_key_overlaps_with_its_successor_and_shares_its_limits() {
    let origin = Origin::start();
    let (gateway, _) = Gateway::selling(&api(&origin.url(), ""));
    let old = gateway.key_with(json!({ "limits": { "lifetime_requests": 3 } }));
    let rotated = gateway.admin_ok("/admin/keys/key_2/rotate", json!({ "overlap": "1h" }));
    let (new, gateway) = (rotated["key"].as_str().unwrap(), gateway.kill().serve());
    assert_eq!([gateway.call("", &old).status(), gateway.call("", new).status()], [200, 200]);

    gateway.advance_clock(Duration::from_hours(1));
    assert_eq!(gateway.call("", &old).verdict(), (401, "auth.key.expired"));
    assert_eq!([(); 2].map(|()| gateway.call("", new).status()), [200, 403]);
    gateway.admin_ok("/admin/keys/key_2/rotate", json!({}));
    assert_eq!(gateway.call("", &old).status(), 401, "a second rotation revives nothing");
    gateway.admin_ok("/admin/keys/key_2/revoke", json!({}));
    assert_eq!(gateway.call("", new).verdict(), (403, "auth.key.revoked"));
}

#[test]
fn scopes_and_addresses_confine_a_key() {
    let origin = Origin::start();
    let endpoints = "[[apis.endpoints]]\nid = 'secret'\npath = '/secret'";
    let (gateway, _) = Gateway::selling(&format!(
        "clients.trusted_proxies = ['127.0.0.1']\n{}",
        api(&origin.url(), endpoints)
    ));
    let key = gateway.key_with(json!({ "scopes": { "endpoints": ["default"] } }));
    assert_eq!(gateway.call("/open", &key).status(), 200);
    for path in ["/secret", "//SECRET/x"] {
        assert_eq!(gateway.call(path, &key).verdict(), (403, "access.endpoint.denied"));
    }
    let typo =
        json!({ "account": "acme", "apis": ["shop"], "scopes": { "endpoints": ["secert"] } });
    assert_eq!(
        gateway.admin(post("/admin/keys", typo.to_string())).json()["details"][0]["field"],
        "body.scopes.endpoints"
    );

    let key = gateway.key_with(json!({ "allowed_ips": ["192.0.2.0/24", "2001:db8::1"] }));
    let from = |address| gateway.send(get(SHOP).key(&key).header("X-Forwarded-For", address));
    assert_eq!(
        ["192.0.2.200", "::ffff:192.0.2.1", "2001:db8::1"].map(|address| from(address).status()),
        [200; 3]
    );
    assert_eq!(from("192.0.3.1").verdict(), (403, "access.address.denied"));
}

#[test]
fn an_account_can_be_suspended_and_one_of_its_users_banned() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), "headers.X-User = '{user}'"));
    let interns = gateway.key_with(json!({ "user": "intern" }));
    let reasons = || [&key, &interns].map(|key| gateway.call("", key).verdict().1.to_owned());
    for (action, expected) in [
        ("suspend", ["access.account.suspended"; 2]),
        ("resume", ["", ""]),
        ("ban", ["", "access.user.banned"]),
        ("unban", ["", ""]),
    ] {
        gateway.admin_ok(&format!("/admin/accounts/acme/{action}"), json!({ "user": "intern" }));
        assert_eq!(reasons(), expected, "{action}");
    }
    assert_eq!(origin.last().header("x-user"), Some("intern"));
}

#[test]
fn a_public_api_limits_each_address_and_gives_away_nothing_with_a_price() {
    let origin = Origin::start();
    let public = "auth = ['key', 'public']\npublic_limits.rpm = 2\n[[apis.endpoints]]\npath = '/free'\nprice = 0";
    let (gateway, key) = Gateway::selling(&format!(
        "clients.trusted_proxies = ['127.0.0.1']\n{}",
        api(&origin.url(), public)
    ));
    let from = |address, path| gateway.send(get(&shop(path)).header("X-Forwarded-For", address));
    assert_eq!(from("192.0.2.1", "/paid").verdict(), (401, "auth.key.missing"));
    assert_eq!(
        ["192.0.2.1", "192.0.2.1", "192.0.2.1", "192.0.2.2"]
            .map(|address| from(address, "/free").status()),
        [200, 200, 429, 200]
    );
    assert_eq!(
        ["2001:db8::1", "2001:db8::2", "2001:db8::3"]
            .map(|address| from(address, "/free").status()),
        [200, 200, 429]
    );
    assert_eq!(
        [gateway.call("/paid", &key).status(), gateway.call("/free", "wrong").status()],
        [200, 401]
    );
}
