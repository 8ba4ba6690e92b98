//! Who gets in, and what the others are told.

use std::time::Duration;

use crate::support::*;

#[test]
fn refusals_follow_the_contract_and_share_one_connection() {
    let origin = Origin::start();
    let other = format!(
        "[[apis]]\nslug = 'other'\nupstream = '{}'\nmethods = ['get', 'HEAD']",
        origin.url()
    );
    let (gateway, key) = Gateway::selling(&(api(&origin.url(), "") + &other));
    let penniless = gateway.customer("penniless", "0");
    let other_only = gateway.issue(json!({ "account": "acme", "apis": ["other"] }));
    let revoked = gateway.admin_ok("/admin/keys", json!({ "account": "acme", "apis": ["other"] }));
    gateway.admin_ok(&format!("/admin/keys/{}/revoke", revoked["id"].as_str().unwrap()), json!({}));
    let (revoked, mistyped) = (revoked["key"].as_str().unwrap(), format!("{key}0"));

    let mut client = gateway.connect();
    for (request, status, code, message) in [
        (get(SHOP), 401, "UNAUTHORIZED", "Unauthorized: missing API key"),
        (get(SHOP).key(""), 401, "UNAUTHORIZED", "Unauthorized: missing API key"),
        (get("/v1/call/nothing"), 401, "UNAUTHORIZED", "Unauthorized: missing API key"),
        (
            get(SHOP).header("Authorization", "Basic abc"),
            401,
            "UNAUTHORIZED",
            "Unauthorized: malformed Authorization header",
        ),
        (get("/v1/call/nothing").key("junk"), 404, "NOT_FOUND", "Not Found: unknown API"),
        (request("TRACE", SHOP).key(&key), 405, "BAD_REQUEST", "Method not allowed"),
        (get("/elsewhere").key(&key), 404, "NOT_FOUND", "Not found"),
        (
            get(SHOP).key("junk").bearer(&key),
            401,
            "UNAUTHORIZED",
            "Unauthorized: API key not found",
        ),
        (get(SHOP).key(&mistyped), 401, "UNAUTHORIZED", "Unauthorized: invalid API key"),
        (get(SHOP).key(revoked), 403, "FORBIDDEN", "Unauthorized: API key has been revoked"),
        (
            get(SHOP).key(&other_only),
            401,
            "UNAUTHORIZED",
            "Unauthorized: API key does not grant access to this API",
        ),
        (
            post(SHOP, [b'x'; 30_000]).key(&penniless),
            402,
            "PAYMENT_REQUIRED",
            "Payment Required: insufficient balance",
        ),
        (
            request("PUT", SHOP).chunked(b"small", 2),
            401,
            "UNAUTHORIZED",
            "Unauthorized: missing API key",
        ),
    ] {
        let response = client.send(&request).unwrap();
        let envelope = json!({ "code": code, "message": message, "requestId": response.header("x-request-id").unwrap() });
        assert_eq!((response.status(), response.json()), (status, envelope));
        assert_eq!(response.header("content-type"), Some("application/json; charset=utf-8"));
        assert!(response.header("tollgate-error").is_some());
    }
    let refused = client.send(&request("DELETE", "/v1/call/other").key(&key)).unwrap();
    assert_eq!((refused.status(), refused.header("allow")), (405, Some("GET, HEAD")));
    let refused = gateway.send(request("TRACE", SHOP).key(&key));
    assert_eq!(refused.header("allow"), Some("GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"));
    assert_eq!(client.send(&request("HEAD", SHOP)).unwrap().status(), 401);

    assert_eq!(origin.hits(), 0);
    assert_eq!(client.send(&get(SHOP).key(&key)).unwrap().status(), 200);
    assert_eq!(gateway.balance(), "0.99");
}

#[test]
fn a_key_comes_in_either_header_and_an_api_by_slug_or_id() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), "id = 'api_001'"));
    for request in [
        get(SHOP).key(&key).header("Authorization", "garbage"),
        get(SHOP).key("").header("Authorization", format!("bEaReR  {key}")),
        get("/v1/call/api_001/").bearer(&key),
    ] {
        assert_eq!(gateway.send(request).status(), 200);
    }
}

#[test]
fn a_revocation_stops_the_very_next_call() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let mut client = gateway.connect();
    assert_eq!(client.send(&get(SHOP).key(&key)).unwrap().status(), 200);
    gateway.admin_ok("/admin/keys/key_1/revoke", json!({}));
    assert_eq!(client.send(&get(SHOP).key(&key)).unwrap().verdict(), (403, "auth.key.revoked"));
    assert_eq!(gateway.kill().serve().call("", &key).status(), 403);
}

#[test]
fn rpm_is_exact_under_a_race_and_retry_after_is_enough() {
    let origin = Origin::start();
    let (gateway, unlimited) = Gateway::selling(&api(&origin.url(), ""));
    let key =
        gateway.issue(json!({ "account": "acme", "apis": ["shop"], "limits": { "rpm": 20 } }));

    let statuses = race(60, |_| gateway.call("", &key).status());
    assert_eq!((count(&statuses, 200), count(&statuses, 429)), (20, 40));
    assert_eq!(gateway.call("", &unlimited).status(), 200);

    gateway.advance_clock(Duration::from_secs(20));
    let refused = gateway.call("", &key);
    assert_eq!(
        (refused.verdict(), &refused.json()["code"]),
        ((429, "limit.rpm"), &json!("TOO_MANY_REQUESTS"))
    );
    let wait: u64 = refused.header("retry-after").unwrap().parse().unwrap();
    assert!((1..=40).contains(&wait), "{wait}");
    gateway.advance_clock(Duration::from_secs(wait));
    assert_eq!(gateway.call("", &key).status(), 200);
    assert_eq!(gateway.balance(), "0.78");
}

#[test]
fn the_rate_is_checked_before_the_balance_and_a_402_does_not_use_it_up() {
    let origin = Origin::start();
    let gateway = Gateway::start(&api(&origin.url(), ""));
    gateway.customer("acme", "0");
    let key = gateway.issue(json!({ "account": "acme", "apis": ["shop"], "limits": { "rpm": 1 } }));
    assert_eq!([gateway.call("", &key).status(), gateway.call("", &key).status()], [402, 402]);
    gateway.credit("acme", "0.01");
    assert_eq!([gateway.call("", &key).status(), gateway.call("", &key).status()], [200, 429]);
}

#[test]
fn no_spelling_of_a_path_escapes_or_gets_a_discount() {
    let origin = Origin::start();
    let endpoints = "[[apis.endpoints]]\nid = 'forecast'\npath = '/forecast'\nprice = '0.10'
        [[apis.endpoints]]\nid = 'sample'\npath = '/forecast/sample/'\nprice = '0.001'";
    let gateway = Gateway::start(&api(&format!("{}/base/", origin.url()), endpoints));
    let key = gateway.customer("acme", "10");

    for path in [
        "/../admin",
        "/%2e%2e/admin",
        "/x/..%2f..%2fadmin",
        "/forecast/sample/../week",
        "/..;/admin",
        "/..%5cadmin",
    ] {
        assert_eq!(gateway.call(path, &key).verdict(), (400, "request.path.invalid"), "{path}");
    }
    assert_eq!(origin.hits(), 0);

    for (path, endpoint) in [
        ("/forecast", "forecast"),
        ("/forecast/week", "forecast"),
        ("/forecasting", "default"),
        ("/forecast/sample", "sample"),
        ("/forecast/%73ample/x", "sample"),
        ("/%66orecast", "forecast"),
        ("//forecast", "forecast"),
        ("/./forecast", "forecast"),
        ("/FORECAST", "forecast"),
        ("/forecast;v=1", "forecast"),
        ("/%2Fforecast", "forecast"),
        ("/forecast/sample%2Fweek", "forecast"),
        ("/files/a%2Fb//c", "default"),
    ] {
        assert_eq!(gateway.call(path, &key).status(), 200);
        assert_eq!(origin.last().target(), format!("/base{path}"));
        assert_eq!(gateway.charges()[0]["endpoint"], endpoint, "{path}");
    }

    assert_eq!(
        gateway.send(get("http://elsewhere.test/v1/call/shop/forecast").key(&key)).status(),
        400
    );
    assert_eq!(
        gateway.send(get("http://gateway.test/v1/call/shop/forecast?a").key(&key)).status(),
        200
    );
    assert_eq!(origin.last().target(), "/base/forecast?a");
}
