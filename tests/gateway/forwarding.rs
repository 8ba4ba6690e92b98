//! The headers that describe a hop, on their way to the upstream and back.

use crate::support::*;

/// Answers with the header that the request's `X-Answer` spells out.
fn parrot() -> Origin {
    Origin::with(|exchange| {
        let header = format!("{}\r\n", exchange.request.header("x-answer").unwrap());
        exchange.respond(302, &header, "")
    })
}

fn location(gateway: &Gateway, key: &str, path: &str, given: &str) -> String {
    let request = get(path).key(key).header("X-Answer", format!("Location: {given}"));
    gateway.send(request).header("location").unwrap().to_owned()
}

#[test]
fn a_redirect_into_the_upstream_leads_back_through_the_gateway() {
    let origin = parrot();
    let (own, inner) = (origin.address, format!("{}/inner", origin.url()));
    let (gateway, key) = Gateway::selling(&api(&inner, "path_prefix = '/tides'"));
    for (path, given, expected) in [
        (SHOP, format!("http://{own}/inner/a/"), "/v1/call/shop/a/"),
        (SHOP, format!("HTTP://{own}/inner?b=%2F#c"), "/v1/call/shop?b=%2F#c"),
        (SHOP, format!("//{own}/inner/a"), "/v1/call/shop/a"),
        (
            SHOP,
            "/inner/a/?next=http://other.test/".into(),
            "/v1/call/shop/a/?next=http://other.test/",
        ),
        ("/tides/a", "/inner/a/".into(), "/tides/a/"),
        ("/api/gateway/shop", "/inner/a/".into(), "/v1/call/shop/a/"),
    ] {
        assert_eq!(location(&gateway, &key, path, &given), expected);
    }
    let elsewhere = format!("http://{own}.other.test/inner/a");
    for kept in ["http://other.test/inner/a", "//other.test/inner", "/innermost", "a/", &elsewhere]
    {
        assert_eq!(location(&gateway, &key, SHOP, kept), kept);
    }
    let refresh = gateway.send(get(SHOP).key(&key).header("X-Answer", "Refresh: 5; url=/inner/a"));
    assert_eq!(refresh.header("refresh"), Some("5; url=/v1/call/shop/a"));

    gateway.reload(&api(&inner, "path_prefix = '/'\nheaders.Host = 'tides.internal'"));
    for (given, expected) in [
        ("http://tides.internal/inner/a", "/a"),
        ("https://tides.internal/inner/a", "https://tides.internal/inner/a"),
        ("/inner//other.test", "/v1/call/shop//other.test"),
    ] {
        assert_eq!(location(&gateway, &key, "/x", given), expected);
    }
    gateway.reload(&api(&inner, "rewrite_redirects = false"));
    assert_eq!(location(&gateway, &key, SHOP, "/inner/a/"), "/inner/a/");
}

#[test]
fn only_a_trusted_proxy_describes_the_original_request() {
    const NAMES: [&str; 6] = [
        "x-forwarded-host",
        "x-forwarded-proto",
        "x-forwarded-port",
        "x-forwarded-prefix",
        "x-original-url",
        "x_forwarded_host",
    ];
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let arriving = || {
        gateway.send(NAMES.iter().fold(get(SHOP).key(&key), |it, name| it.header(name, "1")));
        let sent = origin.last();
        NAMES.into_iter().filter(|name| sent.header(name).is_some()).collect::<Vec<_>>()
    };
    assert_eq!(arriving(), [""; 0]);
    gateway.reload(&api(&origin.url(), "pass_headers = ['X-Forwarded-Proto']"));
    assert_eq!(arriving(), ["x-forwarded-proto"]);
    gateway
        .reload(&format!("clients.trusted_proxies = ['127.0.0.1/32']\n{}", api(&origin.url(), "")));
    assert_eq!(arriving(), NAMES[..5]);
}

#[test]
fn a_health_check_has_the_headers_of_a_call() {
    let origin = Origin::with(|exchange| {
        let sent = ["host", "authorization"].map(|name| exchange.request.header(name));
        let is_known = sent == [Some("tides.internal"), Some("Bearer theirs")];
        exchange.respond(if is_known { 200 } else { 404 }, "", "")
    });
    let more = "health_check = { path = '/up', interval = '20ms' }
        headers = { Host = 'tides.internal', Authorization = 'Bearer theirs' }";
    let (gateway, key) = Gateway::selling(&api(&origin.url(), more));
    origin.await_hits(2);
    assert_eq!((origin.last().target(), gateway.call("", &key).status()), ("/up", 200));
}

#[test]
fn chosen_statuses_open_the_breaker() {
    let origin = Origin::start();
    let more = "breaker = { failures = 2, statuses = ['5xx', '429'] }";
    let (gateway, key) = Gateway::selling(&api(&origin.url(), more));
    for status in [500, 404, 503, 429] {
        assert_eq!(gateway.call(&format!("/status-{status}"), &key).verdict(), (status, ""));
    }
    assert_eq!(gateway.call("", &key).verdict(), (503, "upstream.circuit.open"));
    gateway.advance_clock(std::time::Duration::from_secs(10));
    assert_eq!([(); 2].map(|()| gateway.call("", &key).status()), [200; 2]);
}

#[test]
fn a_websocket_has_an_idle_time_of_its_own() {
    let origin = Origin::with(|exchange| {
        if exchange.request.target() != "/mute" {
            exchange.write(SWITCHING_HEAD)?;
        }
        exchange.hold();
        exchange.write("late")
    });
    let more = "websocket = true\ntimeout = '300ms'";
    let (gateway, key) = Gateway::selling(&api(&origin.url(), more));
    let mut patient = gateway.connect();
    assert_eq!(patient.send(&websocket(SHOP).key(&key)).unwrap().status(), 101);
    // Two timeouts pass while the first stays silent.
    for _ in 0..2 {
        let unanswered = gateway.send(websocket(&shop("/mute")).key(&key));
        assert_eq!(unanswered.verdict(), (504, "upstream.response.timeout"));
    }

    gateway.reload(&api(&origin.url(), "websocket = true\nwebsocket_idle = '300ms'"));
    let mut idle = gateway.connect();
    let switched = idle.send(&websocket(SHOP).key(&key)).unwrap();
    assert!(idle.is_closed());
    let line = gateway.log_of(&switched);
    assert_eq!([&line["status"], &line["reason"]], [&json!(101), &json!("request.websocket.idle")]);

    origin.release();
    let mut frame = [0; 4];
    std::io::Read::read_exact(&mut patient.0, &mut frame).unwrap();
    assert_eq!((&frame, gateway.charges().len()), (b"late", 2));
}
