//! The admin API.

use crate::support::*;

#[test]
fn admin_routes_need_the_token_and_exist_only_on_their_own_listener() {
    let (gateway, key) = Gateway::selling("");
    for request in [
        get("/admin/accounts"),
        get("/admin/accounts/acme").bearer(&key),
        post("/admin/reload", "").bearer(""),
    ] {
        let response = gateway.admin_unsigned(request);
        assert_eq!(response.verdict(), (401, "admin.token.invalid"));
        assert_eq!(response.json()["requestId"].as_str(), response.header("x-request-id"));
    }
    for path in ["/health", "/ready", "/metrics"] {
        assert_eq!(gateway.admin_unsigned(get(path)).status(), 200);
    }
    assert_eq!(gateway.send(get("/admin/accounts").bearer(TOKEN)).status(), 404);
    assert_eq!(gateway.admin(get("/admin/nothing")).verdict(), (404, "route.not_found"));
    let wrong_method = gateway.admin(request("DELETE", "/admin/accounts"));
    assert_eq!(
        (wrong_method.verdict(), wrong_method.header("allow")),
        ((405, "route.method.not_allowed"), Some("GET,HEAD,POST"))
    );
}

#[test]
fn bad_input_is_refused_with_its_field_and_changes_nothing() {
    let (gateway, _) = Gateway::selling(&api("http://127.0.0.1:9", ""));
    let credits = "/admin/accounts/acme/credits";
    for (path, body, field) in [
        ("/admin/accounts", json!({ "id": "a/b" }), "body.id"),
        ("/admin/accounts", json!({ "id": "x".repeat(129) }), "body.id"),
        ("/admin/accounts", json!({ "id": "b", "balance": "5" }), "body.balance"),
        ("/admin/accounts", json!(["b"]), "body"),
        (credits, json!({}), "body"),
        (credits, json!({ "amount": 0.1 }), "body.amount"),
        (credits, json!({ "amount": "0" }), "body.amount"),
        (credits, json!({ "amount": "-1" }), "body.amount"),
        (credits, json!({ "amount": "1e3" }), "body.amount"),
        (credits, json!({ "amount": "0.00000001" }), "body.amount"),
        (credits, json!({ "amount": "922337203685" }), "body.amount"),
        ("/admin/keys", json!({ "account": "acme", "apis": [] }), "body.apis"),
        ("/admin/keys", json!({ "account": "acme", "apis": ["shoe"] }), "body.apis"),
        (
            "/admin/keys",
            json!({ "account": "acme", "apis": ["shop"], "limits": { "rmp": 1 } }),
            "body.limits.rmp",
        ),
        (
            "/admin/keys",
            json!({ "account": "acme", "apis": ["shop"], "limits": { "rpm": -1 } }),
            "body.limits.rpm",
        ),
    ] {
        let response = gateway.admin(post(path, body.to_string()));
        assert_eq!(
            (response.status(), &response.json()["details"][0]["field"]),
            (400, &json!(field)),
            "{body}"
        );
    }
    for (request, verdict) in [
        (post("/admin/accounts", r#"{"id":"acme"}"#), (409, "admin.account.exists")),
        (post("/admin/accounts", "{"), (400, "request.json.invalid")),
        (post("/admin/accounts", "[".repeat(5000)), (400, "request.json.invalid")),
        (post("/admin/accounts", " ".repeat(70_000)), (413, "request.body.too_large")),
        (get("/admin/accounts/nobody'--"), (404, "admin.account.unknown")),
        (get("/admin/accounts/%FF"), (400, "request.validation.failed")),
        (
            post("/admin/keys", r#"{"account":"nobody","apis":["shop"]}"#),
            (404, "admin.account.unknown"),
        ),
        (post("/admin/keys/key_9/revoke", ""), (404, "admin.key.unknown")),
        (get("/admin/accounts?limit=0"), (400, "request.validation.failed")),
        (get("/admin/usage?from=yesterday"), (400, "request.validation.failed")),
    ] {
        assert_eq!(gateway.admin(request).verdict(), verdict);
    }
    assert_eq!(
        (gateway.balance().as_str(), gateway.list("/admin/keys?", "keys").len()),
        ("1.00", 1)
    );
}

#[test]
fn a_credit_with_an_idempotency_key_happens_once_even_across_a_crash() {
    let (gateway, _) = Gateway::selling("");
    let credit = |account: &str, amount: &str| {
        post(&format!("/admin/accounts/{account}/credits"), json!({ "amount": amount }).to_string())
            .header("Idempotency-Key", "invoice-7")
    };
    let replays =
        race(20, |_| gateway.admin(credit("acme", "5")).header("idempotent-replayed").is_some());
    assert_eq!(count(&replays, false), 1);

    let gateway = gateway.kill().serve();
    assert_eq!(gateway.admin(credit("acme", "5.00")).header("idempotent-replayed"), Some("true"));
    assert_eq!(gateway.admin(credit("acme", "6")).verdict(), (409, "idempotency.conflict"));
    assert_eq!(gateway.balance(), "6.00");
    gateway.customer("other", "0");
    assert_eq!(gateway.admin(credit("other", "6")).json()["balance"], "6.00");
}

#[test]
fn a_write_that_was_committed_succeeds_even_if_the_node_cannot_then_catch_up() {
    let (gateway, _) = Gateway::selling_on_sqlite("");
    let store = rusqlite::Connection::open(gateway.path("data/tollgate.db")).unwrap();
    store.execute("UPDATE keys SET record = '{', revision = revision + 1", []).unwrap();

    let credit = gateway.admin(post("/admin/accounts/acme/credits", r#"{"amount":"5"}"#));
    assert_eq!((credit.status(), &credit.json()["balance"]), (201, &json!("6.00")));
    gateway.await_log("message", "cannot read changes from the store");
}

#[test]
fn lists_come_in_pages_and_usage_adds_up() {
    let origin = Origin::start();
    let free = format!("[[apis]]\nslug = 'free'\nupstream = '{}'", origin.url());
    let (gateway, key) = Gateway::selling(&(api(&origin.url(), "") + &free));
    let keys: Vec<_> =
        (1..5).map(|number| gateway.customer(&format!("user{number}@example.com"), "1")).collect();
    for (path, key) in [(SHOP, &key), (SHOP, &key), ("/v1/call/free", &key), (SHOP, &keys[0])] {
        gateway.send(get(path).key(key));
    }

    let column = |path: &str, name, field: &str| {
        Value::from_iter(gateway.list(path, name).iter().map(|item| item[field].clone()))
    };
    assert_eq!(
        column("/admin/accounts?limit=2", "accounts", "balance"),
        json!(["0.98", "0.99", "1.00", "1.00", "1.00"])
    );
    assert_eq!(column("/admin/keys?limit=1&account=acme", "keys", "id"), json!(["key_1"]));
    assert_eq!(column("/admin/keys?limit=2", "keys", "key"), json!([null, null, null, null, null]));
    assert_eq!(
        column("/admin/accounts/acme/ledger?limit=1", "entries", "amount"),
        json!(["-0.01", "-0.01", "1.00"])
    );
    assert_eq!(column("/admin/usage?limit=1&api=shop", "usage", "amount"), json!(["0.02", "0.01"]));
    assert_eq!(column("/admin/usage?account=acme&api=free", "usage", "calls"), json!([1]));
    assert_eq!(column("/admin/usage?to=2020-01-01", "usage", "calls"), json!([]));
}
