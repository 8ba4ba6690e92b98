//! An upstream that fails gets a name and costs nothing.

use crate::support::*;

const NO_BREAKER: &str = "timeout = '300ms'\nbreaker.failures = 0";

#[test]
fn failures_before_the_head_become_502_or_504() {
    let (origin, closed) = (Origin::start(), ClosedPort::new());
    let silent = ClosedPort::new().listen();
    let others = format!(
        "[[apis]]\nslug = 'closed'\nupstream = '{}'\nprice = 0.01
         [[apis]]\nslug = 'silent'\nupstream = 'https://{}'\nprice = 0.01\nconnect_timeout = '100ms'",
        closed.url(),
        silent.local_addr().unwrap()
    );
    let (gateway, key) = Gateway::selling(&(api(&origin.url(), NO_BREAKER) + &others));

    let (bad_gateway, timeout) = (
        ("BAD_GATEWAY", "Bad Gateway: upstream unreachable"),
        ("GATEWAY_TIMEOUT", "Upstream service timed out"),
    );
    for (path, verdict, (code, message)) in [
        ("closed", (502, "upstream.connect.failed"), bad_gateway),
        ("shop/close", (502, "upstream.connection.lost"), bad_gateway),
        ("shop/reset", (502, "upstream.connection.lost"), bad_gateway),
        ("shop/garbage", (502, "upstream.response.invalid"), bad_gateway),
        ("shop/hold", (504, "upstream.response.timeout"), timeout),
        ("silent", (504, "upstream.connect.timeout"), timeout),
    ] {
        let response = gateway.send(get(&format!("/v1/call/{path}")).key(&key));
        assert_eq!(response.verdict(), verdict, "{path}");
        assert_eq!(
            response.json(),
            json!({ "code": code, "message": message, "requestId": response.header("x-request-id") })
        );
        let line = gateway.log_of(&response);
        assert!(line["cause"].is_string() && !line.to_string().contains("hunter2"), "{line}");
    }
    assert_eq!(gateway.balance(), "1.00");
}

#[test]
fn a_body_that_is_cut_never_looks_whole_and_is_free() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), NO_BREAKER));
    for (path, reason) in [
        ("/cut-length", "upstream.connection.lost"),
        ("/cut-chunks", "upstream.connection.lost"),
        ("/stream", "upstream.response.timeout"),
    ] {
        let request = get(&shop(path)).key(&key).header("X-Request-Id", path);
        assert!(gateway.connect().send(&request).is_err(), "{path}");
        assert_eq!(gateway.await_log("request_id", path)["reason"], reason);
        assert!(gateway.connect().send(&request.http_10()).is_err(), "{path} over HTTP/1.0");
    }
    assert_eq!(gateway.balance(), "1.00");
}

#[test]
fn a_caller_who_leaves_is_no_upstream_failure_and_pays_only_once_answered() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), "breaker.failures = 1"));

    let mut client = gateway.connect();
    client.write(get(&shop("/hold")).key(&key).header("X-Request-Id", "early").bytes()).unwrap();
    origin.await_hits(1);
    drop(client);
    let line = gateway.await_log("request_id", "early");
    assert_eq!(
        (&line["status"], &line["reason"], &line["source"]),
        (&json!(499), &json!("request.cancelled"), &json!("client"))
    );
    assert_eq!(gateway.balance(), "1.00");

    let mut client = gateway.connect();
    client.begin(&get(&shop("/stream")).key(&key).header("X-Request-Id", "late")).unwrap();
    client.next_chunk().unwrap();
    drop(client);
    assert_eq!(gateway.await_log("request_id", "late")["reason"], "request.cancelled");
    assert_eq!(gateway.balance(), "0.99");
}
