//! The billing API, on local balances.

use std::time::Duration;

use crate::support::*;

const DEDUCT: &str = "/api/billing/deduct";

fn billing(more: &str) -> (Gateway, String) {
    Gateway::selling(&format!("errors = 'deeting'\njwt.secret = '{JWT_SECRET}'\n{more}"))
}

fn code_and_message(response: &Message) -> (u16, String, String) {
    let text = |field| response.json()[field].as_str().unwrap_or_default().to_owned();
    (response.status(), text("code"), text("message"))
}

#[test]
fn the_billing_api_takes_only_a_valid_token() {
    let (gateway, key) = billing("");
    let request = || post(DEDUCT, deduction("r", "0.10").to_string());
    for (request, code, message) in [
        (request().header("x-user-id", "acme"), "UNAUTHORIZED", "Unauthorized"),
        (request().key(&key), "UNAUTHORIZED", "Unauthorized"),
        (
            request().header("Authorization", "Basic abc"),
            "INVALID_AUTH_HEADER",
            "Invalid authorization header",
        ),
        (request().bearer(""), "MISSING_TOKEN", "Missing token"),
        (request().bearer(&key), "INVALID_TOKEN", "Invalid token"),
        (request().bearer(&hs256(json!({ "exp": 1 }))), "TOKEN_EXPIRED", "Token expired"),
        (
            request().bearer(&hs256(json!({ "nbf": unix_now() + 99 }))),
            "TOKEN_NOT_ACTIVE",
            "Invalid token",
        ),
        (
            request().bearer(&hs256(json!({ "sub": null }))),
            "MISSING_CLAIMS",
            "Token missing required claims",
        ),
    ] {
        assert_eq!(code_and_message(&gateway.send(request)), (401, code.into(), message.into()));
    }
    assert_eq!(gateway.send(request().bearer(&hs256(json!({ "exp": null })))).status(), 200);
    gateway.reload("");
    assert_eq!(gateway.send(look_up("r")).json()["code"], "UNAUTHORIZED");
}

#[test]
fn each_bad_field_of_a_deduction_has_its_own_message() {
    let (gateway, _) = billing("clients.timeout = '300ms'");
    let signed = |request: Request| gateway.send(request.bearer(&hs256(json!({}))));
    let positive = "amountUsdc must be a positive number";
    for (field, value, message) in [
        ("requestId", json!(" "), "requestId is required and must be a non-empty string"),
        ("apiId", json!(1), "apiId is required and must be a non-empty string"),
        ("endpointId", Value::Null, "endpointId is required and must be a non-empty string"),
        (
            "apiKeyId",
            json!("x".repeat(256)),
            "apiKeyId must be at most 255 bytes, with no control character",
        ),
        ("amountUsdc", json!(0.1), "amountUsdc is required and must be a string"),
        ("amountUsdc", json!("1e3"), positive),
        ("amountUsdc", json!("-1"), positive),
        ("amountUsdc", json!("0"), positive),
        ("amountUsdc", json!("99999999999999999999"), positive),
        (
            "amountUsdc",
            json!("0.00000001"),
            "amountUsdc must be a positive number with at most 7 decimal places",
        ),
        ("idempotencyKey", json!(""), "idempotencyKey must be a non-empty string when provided"),
    ] {
        let mut body = deduction("r", "0.10");
        body[field] = value;
        assert_eq!(
            code_and_message(&signed(post(DEDUCT, body.to_string()))),
            (400, "BAD_REQUEST".into(), message.into())
        );
    }
    for (request, status, code) in [
        (post(DEDUCT, "{"), 400, "BAD_REQUEST"),
        (get("/api/billing/request/%20"), 400, "BAD_REQUEST"),
        (request("POST", DEDUCT).header("Content-Length", 9), 408, "REQUEST_TIMEOUT"),
        (post(DEDUCT, [b' '; 102_401]), 413, "REQUEST_BODY_TOO_LARGE"),
        (post(DEDUCT, "a=b").header("Content-Type", "text/plain"), 415, "UNSUPPORTED_MEDIA_TYPE"),
    ] {
        let response = signed(request);
        assert_eq!((response.status(), &response.json()["code"]), (status, &json!(code)));
    }
    assert_eq!(gateway.balance(), "1.00");
}

#[test]
fn a_request_id_is_charged_once_and_only_its_owner_sees_it() {
    let (gateway, _) = billing("");
    let first = gateway.send(deduct("a/b c", "0.10")).json();
    assert_eq!(
        first,
        json!({ "success": true, "usageEventId": gateway.charges()[0]["id"].to_string(), "alreadyProcessed": false })
    );
    let mut again = first.clone();
    again["alreadyProcessed"] = json!(true);
    assert_eq!(
        [gateway.send(deduct("a/b c", "0.1")).json(), gateway.send(look_up("a%2Fb%20c")).json()],
        [again.clone(), again]
    );
    assert_eq!(gateway.send(deduct("a/b c", "0.20")).verdict(), (409, "billing.request.conflict"));

    gateway.customer("other", "1");
    let other = hs256(json!({ "userId": "other" }));
    let hidden = gateway.send(get("/api/billing/request/a%2Fb%20c").bearer(&other));
    assert_eq!(
        code_and_message(&hidden),
        (404, "BILLING_REQUEST_NOT_FOUND".into(), "Billing request not found".into())
    );
    assert_eq!(
        gateway.send(post(DEDUCT, deduction("a/b c", "0.30").to_string()).bearer(&other)).json()["alreadyProcessed"],
        false
    );
    assert_eq!(
        gateway.list("/admin/accounts/other/ledger?", "entries")[0]["key"],
        Value::Null,
        "key_001 is acme's"
    );
    assert_eq!(
        (gateway.balance().as_str(), &gateway.account("other")["balance"]),
        ("0.90", &json!("0.70"))
    );
}

#[test]
fn fifty_copies_deduct_once_and_replay_across_a_crash_for_a_day() {
    let (gateway, _) = billing("");
    let keyed = |id, amount| deduct(id, amount).header("Idempotency-Key", "k");
    let answers = race(50, |_| gateway.send(keyed("r", "0.60")));
    let (served, busy): (Vec<_>, Vec<_>) =
        answers.iter().partition(|answer| answer.status() == 200);
    assert_eq!(
        served.iter().filter(|answer| answer.header("idempotent-replayed").is_none()).count(),
        1
    );
    let in_progress = json!({ "error": "Conflict", "message": "Request already in progress", "code": "IDEMPOTENCY_IN_PROGRESS" });
    assert!(
        busy.iter().all(|answer| (answer.status(), answer.json()) == (409, in_progress.clone()))
    );
    assert!(
        race(50, |_| gateway.send(deduct("unkeyed", "0.01")).status())
            .iter()
            .all(|&status| status == 200)
    );

    let gateway = gateway.kill().serve();
    let replay = gateway.send(keyed("r", "0.60"));
    assert_eq!(
        (replay.header("idempotent-replayed"), &replay.body),
        (Some("true"), &served[0].body)
    );
    let mismatch = json!({ "error": "Conflict", "message": "Idempotency key conflict: payload mismatch", "code": "IDEMPOTENCY_CONFLICT" });
    assert_eq!(gateway.send(keyed("s", "0.01")).json(), mismatch);
    gateway.advance_clock(Duration::from_hours(24));
    let late =
        post(DEDUCT, deduction("s", "0.01").to_string()).bearer(&hs256(json!({ "exp": null })));
    assert_eq!(gateway.send(late.header("Idempotency-Key", "k")).status(), 200);
    assert_eq!(gateway.balance(), "0.38");
    gateway.verify();
}

#[test]
fn a_refused_deduction_can_be_retried_with_the_same_id() {
    let (gateway, _) = billing("");
    let request = deduct("r", "1.50").header("Idempotency-Key", "k");
    let expected = (
        402,
        "INSUFFICIENT_BALANCE".into(),
        "Insufficient balance: required 15000000 units, available 10000000".into(),
    );
    assert_eq!(
        (code_and_message(&gateway.send(request.clone())), gateway.send(look_up("r")).status()),
        (expected, 404)
    );
    assert_eq!(
        gateway
            .admin(
                post("/admin/accounts/acme/credits", r#"{"amount":"1"}"#)
                    .header("Idempotency-Key", "k")
            )
            .status(),
        201
    );
    assert_eq!((gateway.send(request).status(), gateway.balance().as_str()), (200, "0.50"));
}

#[test]
fn deductions_and_calls_race_for_one_balance() {
    let origin = Origin::start();
    let (gateway, key) = billing(&api(&origin.url(), ""));
    let statuses = race(160, |index| {
        gateway
            .send(if index % 2 == 0 {
                deduct(&index.to_string(), "0.01")
            } else {
                get(SHOP).key(&key)
            })
            .status()
    });
    assert_eq!(
        (count(&statuses, 200), count(&statuses, 402), gateway.balance().as_str()),
        (100, 60, "0.00")
    );
    gateway.verify();
}

#[test]
fn a_store_that_fails_mid_deduction_leaves_nothing_behind() {
    let (gateway, _) = Gateway::selling_on_sqlite(&format!("jwt.secret = '{JWT_SECRET}'"));
    let database = rusqlite::Connection::open(gateway.path("data/tollgate.db")).unwrap();
    database
        .execute_batch(
            "CREATE TRIGGER fail BEFORE INSERT ON deductions BEGIN SELECT RAISE(ABORT, 'no'); END",
        )
        .unwrap();
    let request = deduct("r", "1").header("Idempotency-Key", "k");
    assert_eq!(
        code_and_message(&gateway.send(request.clone())),
        (500, "BILLING_DEDUCTION_FAILED".into(), "Billing deduction failed".into())
    );
    assert_eq!((gateway.send(look_up("r")).status(), gateway.balance().as_str()), (404, "1.00"));
    database.execute_batch("DROP TRIGGER fail").unwrap();
    assert_eq!(gateway.send(request).status(), 200);
}
