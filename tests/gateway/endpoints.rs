//! Endpoints that match by template, method and parameters, and callers who spell them oddly.

use crate::support::*;

fn selling(endpoints: &str) -> (Origin, Gateway, String) {
    let origin = Origin::start();
    let (gateway, key) =
        Gateway::selling(&api(&origin.url(), &format!("endpoints = [{endpoints}]")));
    gateway.credit("acme", "100");
    (origin, gateway, key)
}

#[test]
fn templates_and_methods_set_the_price_and_no_spelling_is_a_discount() {
    let (_origin, gateway, key) = selling(
        "{ path = '/cities/{city}/history', price = 0.50 }, { path = '/jobs', price = 1 },
         { id = 'poll', path = '/jobs/{id}', methods = ['get'], price = 0 }",
    );
    for (method, path, price) in [
        ("GET", "/cities/oslo/history", "0.50"),
        ("GET", "/cities/oslo/history/2030", "0.50"),
        ("GET", "/cities/oslo", "0.01"),
        ("GET", "/cities/history", "0.01"),
        ("GET", "/cities/a/b/history", "0.01"),
        ("GET", "/Cities/oslo/%68istory", "0.50"),
        ("GET", "/cities/a%2Fb/history", "0.50"),
        ("GET", "/cities//history", "0.50"),
        ("GET", "/cities/oslo/./history;v=1", "0.50"),
        ("POST", "/jobs", "1.00"),
        ("GET", "/jobs/1", "0.00"),
        ("POST", "/jobs/1", "1.00"),
        ("GET", "/jobs/", "1.00"),
        ("GET", "/jobs/.", "1.00"),
        ("GET", "/jobs/;x", "1.00"),
        ("GET", "/jobs/%3F", "1.00"),
        ("GET", "/jobs/1?_method=POST", "1.00"),
    ] {
        assert_eq!(
            gateway.price_of(request(method, &shop(path)).key(&key)),
            price,
            "{method} {path}"
        );
    }
    let poller = gateway.key_with(json!({ "scopes": { "endpoints": ["poll"] } }));
    assert_eq!(gateway.call("/jobs/1", &poller).status(), 200);
    let overridden = get(&shop("/jobs/1")).header("X-HTTP-Method-Override", "DELETE");
    assert_eq!(gateway.send(overridden.key(&poller)).status(), 403);
}

#[test]
fn conditions_apply_together_and_a_doubt_costs_the_dearer() {
    let (origin, gateway, key) = selling(
        "{ path = '/find', when.query.depth = 'deep', units = 2 },
         { path = '/find', when.query = { depth = 'deep', raw = true }, units = 7 },
         { path = '/find', when.query.cached = 'only', price = 0.001 },
         { path = '/page', when.json = { '/options/render' = true }, units = 10 }",
    );
    for (query, price) in [
        ("q=deep", "0.01"),
        ("depth=deep", "0.02"),
        ("raw=true&depth=deep", "0.07"),
        ("raw=1&Depth=deep", "0.07"),
        ("depth=deep&depth=basic", "0.02"),
        ("cached=only", "0.001"),
        ("cached=only&cached=no", "0.01"),
        ("cached=only&depth=deep", "0.02"),
    ] {
        assert_eq!(
            gateway.price_of(get(&shop(&format!("/find?{query}"))).key(&key)),
            price,
            "{query}"
        );
    }
    let form = post(&shop("/find"), "depth=deep")
        .header("Content-Type", "application/x-www-form-urlencoded");
    assert_eq!(gateway.price_of(form.key(&key)), "0.02");

    let large = format!(r#"{{"pad":"{}","options":{{"render":true}}}}"#, "x".repeat(300_000));
    for (body, price) in [
        (r#"{"options":{"render":false},"render":true}"#, "0.01"),
        (r#"{"options":{"render":true}}"#, "0.10"),
        (r#"{"options":{"render":true,"render":false}}"#, "0.10"),
        ("\u{feff}{}", "0.10"),
        (&large, "0.10"),
    ] {
        let request = request("POST", &shop("/page")).header("Content-Type", "application/json");
        assert_eq!(gateway.price_of(request.chunked(body.as_bytes(), 9000).key(&key)), price);
        assert_eq!(origin.last().body, body.as_bytes());
    }
    assert_eq!(gateway.charges()[0]["endpoint"], "/page?/options/render=true");
}

#[test]
fn a_request_is_refused_if_neither_reading_is_sure_to_cost_more() {
    let (origin, gateway, key) = selling(
        "{ id = 'rows', path = '/a', when.query.as = 'rows', units = { header = 'X-Cost', max = 9 } },
         { id = 'file', path = '/a', when.query.as = 'file', units = 5 }",
    );
    let refusal = gateway.call("/a?as=rows&as=file", &key);
    assert_eq!((refusal.verdict(), origin.hits()), ((400, "request.endpoint.ambiguous"), 0));
    assert!(refusal.text().contains("`rows` or `file`"), "{}", refusal.text());
}
