//! The other ways to an API: path prefixes, and Callora's older route.

use crate::support::*;

#[test]
fn the_longest_prefix_on_a_segment_boundary_wins() {
    let origin = Origin::start();
    let premium = format!(
        "[[apis]]\nslug = 'premium'\nupstream = '{}'\nprice = 0.2\npath_prefix = '/store/premium/'\nstrip_prefix = false\nsecurity_headers = true",
        origin.url()
    );
    let cheap = api(
        &format!("{}/base", origin.url()),
        "path_prefix = '/store'\nmethods = ['GET']\n[[apis.endpoints]]\npath = '/dear'\nprice = 0.1",
    );
    let (gateway, key) = Gateway::selling(&(cheap + &premium));
    for (path, upstream, amount) in [
        ("/store?q", "/base?q", "-0.01"),
        ("/store/dear", "/base/dear", "-0.10"),
        ("/store/premiums", "/base/premiums", "-0.01"),
        ("/store/premium/x", "/store/premium/x", "-0.20"),
    ] {
        assert_eq!(gateway.send(get(path).key(&key)).status(), 200);
        assert_eq!(
            (origin.last().target(), &gateway.charges()[0]["amount"]),
            (upstream, &json!(amount))
        );
    }
    assert_eq!(gateway.send(get("/storefront").key(&key)).verdict(), (404, "route.not_found"));
    for path in ["/store//premium", "/store/%70remium/x", "/store/../x"] {
        assert_eq!(
            gateway.send(get(path).key(&key)).verdict(),
            (400, "request.path.invalid"),
            "{path}"
        );
    }
    let refused = gateway.send(post("/store", "").key(&key));
    assert_eq!(
        (refused.status(), refused.header("allow"), refused.header("x-frame-options")),
        (405, Some("GET"), None)
    );
    for request in [get("/store/premium").key(&key), get("/store/premium")] {
        assert_eq!(gateway.send(request).header("x-content-type-options"), Some("nosniff"));
    }
}

#[test]
fn the_legacy_gateway_route_is_an_ordinary_call_with_its_own_messages() {
    let origin = Origin::start();
    let (gateway, key) =
        Gateway::selling(&api(&format!("{}/base", origin.url()), "id = 'api_001'"));
    let revoked = gateway.key_with(json!({}));
    gateway.admin_ok("/admin/keys/key_2/revoke", json!({}));
    for (request, status, message) in [
        (get(&format!("/api/gateway/{}", "x".repeat(51))), 400, "Request validation failed"),
        (get("/api/gateway/api_001").bearer(&key), 401, "Unauthorized: missing x-api-key header"),
        (get("/api/gateway/api_001").key("guess"), 401, "Unauthorized: invalid API key"),
        (get("/api/gateway/api_002").key(&key), 401, "Unauthorized: invalid API key"),
        (get("/api/gateway/api_001").key(&revoked), 403, "Forbidden: API key has been revoked"),
        (get("/api/gateway/api_001/more").key(&key), 404, "Not found"),
    ] {
        let response = gateway.send(request);
        assert_eq!((response.status(), &response.json()["message"]), (status, &json!(message)));
    }
    assert_eq!(gateway.send(post("/api/gateway/api_001?q", "order").key(&key)).text(), "order");
    assert_eq!((origin.last().target(), gateway.balance().as_str()), ("/base?q", "0.99"));
}

#[test]
fn security_headers_can_cover_every_response() {
    let gateway = Gateway::start(&format!(
        "security_headers = true\n{}",
        api("http://127.0.0.1:9", "security_headers = false")
    ));
    let framing = |path| gateway.send(get(path)).header("x-frame-options").map(str::to_owned);
    assert_eq!(
        ["/nowhere", "/health", SHOP].map(framing),
        [Some("DENY".into()), Some("DENY".into()), None]
    );
}
