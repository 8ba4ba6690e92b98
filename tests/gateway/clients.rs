//! Every kind of caller, the slow and the hostile included.

use std::io::{Read, Write};

use crate::support::*;

#[test]
fn tls_offers_http_2_and_its_certificate_reloads() {
    let origin = Origin::start();
    let config = format!(
        "store.sync = 'always'\n[tls]\ncert = 'cert.pem'\nkey = 'key.pem'\n{}",
        api(&origin.url(), "max_body_bytes = 500000")
    );
    let (old, new) = (Identity::authority(), Identity::authority());
    let site = Site::new(&config);
    site.install_certificate(&old);
    let gateway = site.serve();
    let (key, url) = (gateway.customer("acme", "1.00"), |path: &str| {
        format!("https://{}{SHOP}{path}", gateway.address)
    });

    let client = old.trusting().build().unwrap();
    let body = vec![b'x'; 200_000];
    for response in race(20, |_| {
        client.post(url("/a%2Fb?q")).bearer_auth(&key).body(body.clone()).send().unwrap()
    }) {
        assert_eq!(response.version(), reqwest::Version::HTTP_2);
        assert!(response.bytes().unwrap() == body);
    }
    assert_eq!(
        (origin.last().target(), origin.last().header("host")),
        ("/a%2Fb?q", Some(origin.address.to_string().as_str()))
    );
    assert_eq!(client.get(url("")).send().unwrap().headers()["tollgate-error"], "auth.key.missing");
    assert_eq!(client.head(url("")).send().unwrap().status(), 401);
    assert_eq!(client.get(url("/reset")).bearer_auth(&key).send().unwrap().status(), 502);
    assert!(
        client
            .get(url("/cut-chunks"))
            .bearer_auth(&key)
            .send()
            .and_then(|response| response.bytes())
            .is_err()
    );
    assert_eq!(
        client.get(url("/unframed")).bearer_auth(&key).send().unwrap().text().unwrap(),
        "to the end"
    );
    assert_eq!(gateway.balance(), "0.79");

    gateway.install_certificate(&new);
    gateway.reload(&config);
    assert!(old.trusting().build().unwrap().get(url("")).send().is_err());
    let response =
        new.trusting().http1_only().build().unwrap().get(url("")).bearer_auth(&key).send().unwrap();
    assert_eq!((response.version(), response.status().as_u16()), (reqwest::Version::HTTP_11, 200));
    assert_eq!(
        client.get(url("")).bearer_auth(&key).send().unwrap().status(),
        200,
        "open connections carry on"
    );
    gateway.stop();
}

#[test]
fn http_1_0_gets_no_chunks() {
    let origin = Origin::start();
    origin.release();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let response = gateway.send(get(&shop("/stream")).key(&key).http_10());
    assert_eq!(
        (response.header("transfer-encoding"), response.text().as_str()),
        (None, "data: 1\n\ndata: 2\n\n")
    );
    let mut client = gateway.connect();
    client.write(format!("GET {SHOP} HTTP/1.0\r\nX-Api-Key: {key}\r\n\r\n")).unwrap();
    assert_eq!(client.receive().unwrap().text(), "ok");
    assert!(client.is_closed());
    assert_eq!(gateway.balance(), "0.98");
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let mut client = gateway.connect();
    client
        .write(
            [post(SHOP, "one").key(&key), post(SHOP, "refused"), get(SHOP).key(&key)]
                .map(|it| it.bytes())
                .concat(),
        )
        .unwrap();
    assert_eq!([(); 3].map(|()| client.receive().unwrap().status()), [200, 401, 200]);
}

#[test]
fn only_an_admitted_call_is_invited_to_send_its_body() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let upload = request("POST", SHOP).header("Expect", "100-continue").header("Content-Length", 5);
    let refused = gateway.send(upload.clone());
    assert_eq!((refused.status(), refused.header("connection")), (401, Some("close")));

    let mut client = gateway.connect();
    for _ in 0..2 {
        assert_eq!(client.send(&upload.clone().key(&key)).unwrap().status(), 100);
        client.write("hello").unwrap();
        assert_eq!(client.receive().unwrap().text(), "hello");
    }
    assert_eq!(gateway.balance(), "0.98");
}

#[test]
fn a_body_over_the_limit_gets_413_however_it_is_framed() {
    let origin = Origin::start();
    let (gateway, key) =
        Gateway::selling(&api(&origin.url(), "max_body_bytes = 1000\nbreaker.failures = 1"));
    let upload = request("POST", SHOP).key(&key);
    for size in [1001, 5_000_000] {
        for request in
            [upload.clone().body(vec![b'x'; size]), upload.clone().chunked(&vec![b'x'; size], 300)]
        {
            let response = gateway.send(request);
            assert_eq!(
                (response.status(), &response.json()["code"]),
                (413, &json!("REQUEST_BODY_TOO_LARGE"))
            );
        }
    }
    assert_eq!((origin.hits(), gateway.balance().as_str()), (0, "1.00"));
    assert_eq!(gateway.send(upload.clone().body([b'x'; 1000])).status(), 200);
    assert_eq!(gateway.send(upload.chunked(&[b'x'; 1000], 300)).status(), 200);
}

#[test]
fn broken_requests_are_the_callers_fault() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), "breaker.failures = 1"));
    assert_eq!(
        gateway.send(get(SHOP).key(&key).header("Connection", "Host")).verdict(),
        (400, "request.malformed")
    );
    let mut client = gateway.connect();
    client
        .write(
            [
                request("POST", SHOP).key(&key).header("Transfer-Encoding", "chunked").bytes(),
                b"zz\r\n".into(),
            ]
            .concat(),
        )
        .unwrap();
    assert_eq!(client.receive().unwrap().verdict(), (400, "request.malformed"));
    assert_eq!(
        gateway.send(get(SHOP).header("Bad Header", "x")).verdict(),
        (400, "request.malformed")
    );
    assert_eq!(gateway.call("", &key).status(), 200);
    assert_eq!(gateway.balance(), "0.99");
}

#[test]
fn slow_and_idle_clients_are_disconnected() {
    let origin = Origin::with(|exchange| match exchange.request.target() {
        "/endless" => exchange
            .write(CHUNKED_HEAD)
            .and_then(|()| (0..10_000).try_for_each(|_| exchange.write(chunk([0; 65_536])))),
        _ => exchange.as_asked(),
    });
    let clients = "clients.header_timeout = '500ms'\nclients.idle_timeout = '500ms'\nclients.timeout = '500ms'\n";
    let (gateway, key) =
        Gateway::selling(&format!("{clients}{}", api(&origin.url(), "breaker.failures = 1")));

    let (mut silent, mut idle, mut dripping, mut deaf) =
        (gateway.connect(), gateway.connect(), gateway.connect(), gateway.connect());
    assert_eq!(idle.send(&get(SHOP).key(&key)).unwrap().status(), 200);
    deaf.write(get(&shop("/endless")).key(&key).header("X-Request-Id", "deaf").bytes()).unwrap();
    dripping.write("GET / HTTP/1.1\r\nX-Slow: ").unwrap();
    wait_until("the dripping client to be dropped", || dripping.write("x").is_err());
    assert!(silent.is_closed() && idle.is_closed());
    assert_eq!(gateway.await_log("request_id", "deaf")["reason"], "request.cancelled");

    let stalled = gateway.send(request("POST", SHOP).key(&key).header("Content-Length", 5));
    assert_eq!(
        (stalled.verdict(), &stalled.json()["code"]),
        ((408, "request.timeout"), &json!("REQUEST_TIMEOUT"))
    );
    gateway.reload(&api(&origin.url(), "timeout = '100ms'\nbreaker.failures = 1"));
    assert_eq!(
        gateway.send(request("POST", SHOP).key(&key).header("Content-Length", 5)).status(),
        408
    );
    assert_eq!(gateway.call("", &key).status(), 200);
}

#[test]
fn connections_past_the_cap_wait_their_turn() {
    let gateway = Gateway::start("clients.max_connections = 1");
    let (mut first, mut second) = (gateway.connect(), gateway.connect());
    second.write(get("/").header("X-Request-Id", "second").bytes()).unwrap();
    gateway.log_of(&first.send(&get("/")).unwrap());
    assert!(gateway.logged("request_id", "second").is_empty());
    drop(first);
    assert_eq!(second.receive().unwrap().status(), 404);
}

#[test]
fn forwarded_for_counts_only_behind_a_trusted_proxy() {
    let gateway = Gateway::start("");
    let client_of = |forwarded: &str| {
        gateway.log_of(&gateway.send(get(SHOP).header("X-Forwarded-For", forwarded)))["client"]
            .clone()
    };
    assert_eq!(client_of("203.0.113.7"), "127.0.0.1");
    gateway.reload("clients.trusted_proxies = ['127.0.0.1', '192.0.2.0/24']");
    assert_eq!(client_of("198.51.100.1, 203.0.113.7, 192.0.2.9"), "203.0.113.7");
    assert_eq!(client_of("[2001:db8::1]:443"), "2001:db8::1");
    assert_eq!(client_of("203.0.113.7, nonsense"), "127.0.0.1");
}

#[test]
fn a_flood_of_bad_keys_is_throttled_and_a_good_key_is_not() {
    let origin = Origin::start();
    let clients = "clients.auth_failures_per_minute = 5\nclients.trusted_proxies = ['127.0.0.1']\n";
    let (gateway, key) = Gateway::selling(&format!("{clients}{}", api(&origin.url(), "")));
    let from = |address: &str, key: &str| {
        gateway.send(get(SHOP).key(key).header("X-Forwarded-For", address))
    };
    assert!((0..5).all(|_| from("203.0.113.7", "guess").status() == 401));
    let throttled = from("203.0.113.7", "guess");
    assert_eq!(
        (throttled.verdict(), throttled.header("retry-after")),
        ((429, "auth.flood"), Some("60"))
    );
    assert_eq!(
        [from("203.0.113.7", &key).status(), from("203.0.113.8", "guess").status()],
        [200, 401]
    );
}

#[test]
fn websockets_are_opt_in_and_cost_one_charge() {
    let origin = Origin::with(|exchange| {
        if exchange.request.header("upgrade") != Some("websocket") {
            return exchange.respond(426, "", "");
        }
        exchange.write(SWITCHING_HEAD)?;
        let mut frame = [0; 4];
        loop {
            exchange.stream.read_exact(&mut frame)?;
            exchange.stream.write_all(&frame)?;
        }
    });
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let upgrade = websocket(SHOP).key(&key);
    assert_eq!(gateway.send(upgrade.clone()).status(), 426);

    gateway.reload(&api(&origin.url(), "websocket = true\nmax_body_bytes = 4"));
    let mut client = gateway.connect();
    let switched = client.send(&upgrade).unwrap();
    assert_eq!((switched.status(), switched.header("upgrade")), (101, Some("websocket")));
    for frame in [b"ping", b"pong", b"more"] {
        let mut echoed = [0; 4];
        client
            .0
            .get_mut()
            .write_all(frame)
            .and_then(|()| client.0.read_exact(&mut echoed))
            .unwrap();
        assert_eq!(&echoed, frame);
    }
    assert_eq!(gateway.balance(), "0.99");
    drop(client);
    assert_eq!((&gateway.log_of(&switched)["reason"], gateway.charges().len()), (&Value::Null, 1));
}

#[test]
fn cors_is_opt_in_and_covers_our_own_errors() {
    const PAGE: &str = "https://app.example";
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let preflight = |page| {
        let request = request("OPTIONS", SHOP)
            .header("Origin", page)
            .header("Access-Control-Request-Method", "PUT");
        gateway.send(request.header("Access-Control-Request-Headers", "x-api-key"))
    };
    let allowed =
        |response: &Message| response.header("access-control-allow-origin").map(str::to_owned);
    assert_eq!((preflight(PAGE).status(), allowed(&preflight(PAGE))), (401, None));

    gateway.reload(&format!("cors.origins = ['{PAGE}/']\n{}", api(&origin.url(), "")));
    let granted = preflight(PAGE);
    assert_eq!((granted.verdict(), allowed(&granted).as_deref()), ((204, ""), Some(PAGE)));
    assert_eq!(
        (
            granted.header("access-control-allow-methods"),
            granted.header("access-control-allow-headers")
        ),
        (Some("PUT"), Some("x-api-key"))
    );
    assert_eq!(allowed(&preflight("https://other.example")), None);
    for (request, status) in [
        (get(SHOP).key(&key), 200),
        (get(SHOP), 401),
        (get("/"), 404),
        (get(&shop("/garbage")).key(&key), 502),
    ] {
        let response = gateway.send(request.header("Origin", PAGE));
        assert_eq!(
            (response.status(), allowed(&response).as_deref(), response.header("vary")),
            (status, Some(PAGE), Some("Origin"))
        );
    }
    assert_eq!(gateway.balance(), "0.99");
}

#[test]
fn a_panic_costs_one_call_and_no_money() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let panicking = |path, phase| get(&shop(path)).key(&key).header("Tollgate-Test-Panic", phase);
    for phase in ["request", "head"] {
        let response = gateway.send(panicking("", phase));
        let masked = json!({ "code": "INTERNAL_SERVER_ERROR", "message": "Internal server error", "requestId": response.header("x-request-id") });
        assert_eq!((response.status(), response.json()), (500, masked));
        assert!(gateway.log_of(&response)["cause"].as_str().unwrap().contains("panicked"));
    }
    assert!(
        !gateway
            .connect()
            .send(&panicking("/stream", "body"))
            .is_ok_and(|response| response.status() == 200)
    );
    assert_eq!(gateway.balance(), "1.00");
    assert_eq!(gateway.call("", &key).status(), 200);
}
