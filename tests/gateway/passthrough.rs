//! What goes through unchanged, and the little that does not.

use crate::support::*;

#[test]
fn methods_queries_and_bodies_pass_byte_for_byte() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&format!("{}/base", origin.url()), ""));
    let body: Vec<u8> = (0..300_000u32).map(|it| (it * 31 % 251) as u8).collect();

    for method in ["POST", "PUT", "PATCH", "DELETE", "PROPFIND"] {
        let response = gateway
            .send(request(method, &shop("/a%20b?x=%2F&x=+&flag&y=../..")).key(&key).body(&body));
        assert_eq!(
            origin.last().first_line,
            format!("{method} /base/a%20b?x=%2F&x=+&flag&y=../.. HTTP/1.1")
        );
        assert!(response.body == body);
    }
    assert!(gateway.send(request("POST", SHOP).key(&key).chunked(&body, 7001)).body == body);
    for (path, upstream) in [("", "/base"), ("/", "/base/"), ("?", "/base?"), ("?q", "/base?q")] {
        gateway.call(path, &key);
        assert_eq!(origin.last().target(), upstream);
    }
}

#[test]
fn upstream_statuses_pass_and_only_billable_ones_are_charged() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    for status in [301, 400, 402, 404, 429, 500, 502, 503] {
        let response = gateway.call(&format!("/status-{status}"), &key);
        assert_eq!((response.verdict(), response.text().as_str()), ((status, ""), "from upstream"));
        assert_eq!(response.header("location"), Some("/v1/call/shop/elsewhere"));
    }
    assert_eq!(gateway.balance(), "1.00");

    for path in ["/status-201", "/no-content", "/empty", "/unframed"] {
        assert!(gateway.call(path, &key).status() < 300);
    }
    let head = gateway.send(request("HEAD", SHOP).key(&key));
    assert_eq!((head.status(), head.header("content-length")), (200, Some("2")));
    assert_eq!(gateway.balance(), "0.95");

    gateway.reload(&api(&origin.url(), "billable = ['2xx', '404']"));
    gateway.call("/status-404", &key);
    gateway.call("/status-400", &key);
    assert_eq!(gateway.balance(), "0.94");
}

#[test]
fn credentials_stay_here_and_the_operators_headers_cannot_be_touched() {
    let origin = Origin::start();
    let headers = "headers = { Authorization = 'Bearer provider', X-Account = '{account}', X-Who = 'k={key};ip={client_ip};' }";
    let (gateway, key) = Gateway::selling(&api(&origin.url(), headers));
    let mut request =
        get(SHOP).key(&key).bearer("mine").header("Connection", "X-Account, X-Hop, X-Request-Id");
    for name in [
        "X-Account",
        "x-account",
        "X_Account",
        "X-Hop",
        "Cookie",
        "Keep-Alive",
        "TE",
        "Upgrade",
        "X-Real-IP",
        "Proxy-Authorization",
    ] {
        request = request.header(name, "forged");
    }
    let response = gateway.send(
        request.header("X-Forwarded-For", "forged").header("X-Mine", "a").header("X-Mine", "b"),
    );

    let mut seen = origin.last().headers;
    seen.sort();
    let expected = [
        ("authorization", "Bearer provider"),
        ("host", &origin.address.to_string()),
        ("x-account", "acme"),
        ("x-mine", "a"),
        ("x-mine", "b"),
        ("x-request-id", response.header("x-request-id").unwrap()),
        ("x-who", "k=key_1;ip=127.0.0.1;"),
    ];
    assert_eq!(seen, expected.map(|(name, value)| (name.to_owned(), value.to_owned())));
}

#[test]
fn a_response_loses_only_its_hop_by_hop_headers() {
    let origin = Origin::with(|exchange| {
        exchange.write("HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n")?;
        let headers = "Connection: X-Hop, Content-Length\r\nX-Hop: 1\r\nKeep-Alive: timeout=5\r\nTollgate-Error: forged\r\n\
            X-Request-Id: theirs\r\nSet-Cookie: a\r\nSet-Cookie: b\r\nContent-Encoding: gzip\r\n";
        exchange.respond(200, headers, "not really gzip")
    });
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let mut client = gateway.connect();
    assert_eq!(
        client.send(&get(SHOP).key(&key).header("X-Request-Id", "mine")).unwrap().status(),
        103
    );

    let response = client.receive().unwrap();
    let mut names: Vec<_> = response.headers.iter().map(|(name, _)| name.as_str()).collect();
    names.sort();
    assert_eq!(
        names,
        [
            "cache-control",
            "connection",
            "content-encoding",
            "content-length",
            "date",
            "set-cookie",
            "set-cookie",
            "x-request-id"
        ]
    );
    assert_eq!(
        (response.header("x-request-id"), response.text().as_str()),
        (Some("mine"), "not really gzip")
    );
    assert_eq!(gateway.balance(), "0.99");
}

#[test]
fn events_arrive_one_by_one_and_are_charged_at_the_end() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let mut client = gateway.connect();
    client.begin(&get(&shop("/stream")).key(&key)).unwrap();
    assert_eq!(client.next_chunk().unwrap().unwrap(), "data: 1\n\n");
    let account = gateway.account("acme");
    assert_eq!((&account["balance"], &account["reserved"]), (&json!("1.00"), &json!("0.01")));

    origin.release();
    assert_eq!(client.next_chunk().unwrap().unwrap(), "data: 2\n\n");
    assert_eq!(client.next_chunk().unwrap(), None);
    assert_eq!(gateway.account("acme")["balance"], "0.99");
}

#[test]
fn a_request_id_is_kept_only_if_it_is_fit_for_a_log() {
    let gateway = Gateway::start("");
    let echoed = |id: &str| gateway.send(get(SHOP).header("X-Request-Id", id));
    assert_eq!(echoed("a\"b\\c").json()["requestId"], "a\"b\\c");
    for unfit in ["", "é", &"x".repeat(129)] {
        assert_eq!(echoed(unfit).header("x-request-id").unwrap().len(), 36);
    }
}
