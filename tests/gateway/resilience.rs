//! Balancing, health checks, breakers, retries and deadlines.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crate::support::*;

fn balanced(first: &str, second: &str, more: &str) -> String {
    format!("[[apis]]\nslug = 'shop'\nupstream = ['{first}', '{second}']\nprice = '0.01'\n{more}")
}

/// An origin that does `when_sick` for as long as the flag is set.
fn sickly(when_sick: fn(&mut Exchange<'_>) -> std::io::Result<()>) -> (Origin, Arc<AtomicBool>) {
    let sick = Arc::new(AtomicBool::new(false));
    let flag = sick.clone();
    (
        Origin::with(
            move |exchange| {
                if flag.load(SeqCst) { when_sick(exchange) } else { exchange.as_asked() }
            },
        ),
        sick,
    )
}

#[test]
fn calls_are_shared_among_the_targets_that_pass_their_check() {
    let [(first, first_sick), (second, second_sick)] =
        [(); 2].map(|()| sickly(|exchange| exchange.respond(500, "", "")));
    let check = "health_check = { path = '/health', interval = '50ms' }";
    let (gateway, key) = Gateway::selling(&balanced(&first.url(), &second.url(), check));
    let sold = |origin: &Origin| {
        origin.requests().iter().filter(|request| request.target() == "/goods").count()
    };
    let await_up = |count| {
        wait_until("the checks", || {
            gateway.metric(r#"tollgate_upstream_targets{api="shop",state="up"}"#) == Some(count)
        })
    };
    let buy_ten = || (0..10).for_each(|_| assert_eq!(gateway.call("/goods", &key).status(), 200));

    buy_ten();
    assert_eq!((sold(&first), sold(&second)), (5, 5));

    first_sick.store(true, SeqCst);
    await_up(1.0);
    buy_ten();
    assert_eq!((sold(&first), sold(&second)), (5, 15));

    second_sick.store(true, SeqCst);
    await_up(0.0);
    let refused = gateway.call("/goods", &key);
    assert_eq!(
        (refused.verdict(), refused.header("retry-after")),
        ((503, "upstream.unavailable"), Some("1"))
    );
    assert_eq!(gateway.admin_unsigned(get("/ready")).json()["apis_down"], json!(["shop"]));

    first_sick.store(false, SeqCst);
    await_up(1.0);
    buy_ten();
    assert_eq!(gateway.balance(), "0.70");
}

#[test]
fn a_breaker_opens_probes_once_and_closes() {
    let (origin, sick) = sickly(|exchange| exchange.close());
    let (gateway, key) =
        Gateway::selling(&api(&origin.url(), "breaker = { failures = 3, cooldown = '5m' }"));
    sick.store(true, SeqCst);
    assert_eq!([(); 4].map(|()| gateway.call("", &key).status()), [502, 502, 502, 503]);
    let refused = gateway.call("", &key);
    assert_eq!((refused.verdict(), origin.hits()), ((503, "upstream.circuit.open"), 3));

    gateway.advance_clock(Duration::from_secs(
        refused.header("retry-after").unwrap().parse().unwrap(),
    ));
    assert_eq!([(); 2].map(|()| gateway.call("", &key).status()), [502, 503]);

    sick.store(false, SeqCst);
    gateway.advance_clock(Duration::from_mins(5));
    let mut probe = gateway.connect();
    probe.write(get(&shop("/hold")).key(&key).bytes()).unwrap();
    origin.await_hits(5);
    assert_eq!(gateway.call("", &key).status(), 503, "only one probe at a time");
    origin.release();
    assert_eq!([probe.receive().unwrap().status(), gateway.call("", &key).status()], [200, 200]);
    assert_eq!(gateway.balance(), "0.98");
}

#[test]
fn a_post_moves_to_another_target_when_nothing_was_sent() {
    let (first, second) = (Origin::start(), Origin::start());
    let (gateway, key) =
        Gateway::selling(&balanced(&first.url(), &second.url(), "health_check.interval = '1h'"));
    wait_until("the only health check", || first.connections() > 0);
    let gone = first.address;
    drop(first);
    wait_until("the port to close", || Client::connect(gone).is_err());

    for _ in 0..4 {
        assert_eq!(gateway.send(post(SHOP, "order").key(&key)).text(), "order");
    }
    assert_eq!((second.hits(), gateway.balance().as_str()), (4, "0.96"));
    assert!(gateway.metric(r#"tollgate_upstream_retries_total{api="shop"}"#).unwrap() >= 2.0);
}

#[test]
fn once_sent_only_an_idempotent_request_is_tried_again() {
    let (broken, working) = (Origin::with(|exchange| exchange.close()), Origin::start());
    let (gateway, key) =
        Gateway::selling(&balanced(&broken.url(), &working.url(), "breaker.failures = 0"));
    let statuses = [(); 4].map(|()| gateway.send(post(SHOP, "order").key(&key)).status());
    assert_eq!((statuses, broken.hits(), working.hits()), ([502, 200, 502, 200], 2, 2));

    let retried = gateway.send(request("PUT", SHOP).body("state").key(&key));
    assert_eq!(
        (retried.text().as_str(), &gateway.log_of(&retried)["attempts"]),
        ("state", &json!(2))
    );
    let too_large_to_replay = request("PUT", SHOP).body([b'x'; 100_000]).key(&key);
    assert_eq!(gateway.send(too_large_to_replay).status(), 502);
    assert_eq!(gateway.balance(), "0.97");

    gateway.reload(&balanced(&broken.url(), &working.url(), "retries = 0"));
    assert_eq!(gateway.call("", &key).status(), 502);
}

#[test]
fn an_origin_that_closes_idle_connections_fails_no_post() {
    let origin = Origin::with(|exchange| {
        exchange.as_asked()?;
        exchange.close()
    });
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let mut client = gateway.connect();
    for sent in 1..=20 {
        assert_eq!(client.send(&post(SHOP, "order").key(&key)).unwrap().status(), 200);
        wait_until("the origin to close", || origin.closed() == sent);
    }
    assert_eq!((origin.hits(), gateway.balance().as_str()), (20, "0.80"));
}

#[test]
fn a_request_lost_on_a_kept_connection_is_repeated_only_if_that_is_safe() {
    for end in [
        |exchange: &mut Exchange<'_>| exchange.close(),
        |exchange: &mut Exchange<'_>| exchange.reset(),
    ] {
        let origin =
            Origin::with(
                move |exchange| {
                    if exchange.earlier == 0 { exchange.as_asked() } else { end(exchange) }
                },
            );
        let (gateway, key) =
            Gateway::selling(&api(&origin.url(), "keepalive = '1m'\nbreaker.failures = 1"));
        let (order, mut client) = (post(SHOP, "order").key(&key), gateway.connect());
        assert_eq!([(); 2].map(|()| client.send(&order).unwrap().status()), [200, 502]);
        assert_eq!(origin.hits(), 2, "the origin had read it, so it may have run");

        // From now on this origin gets a new connection for each POST.
        let mut client = gateway.connect();
        assert!((0..5).all(|_| client.send(&order).unwrap().status() == 200));
        assert!((0..4).all(|_| client.send(&get(SHOP).key(&key)).unwrap().status() == 200));
        assert_eq!(gateway.balance(), "0.90");
    }
}

#[test]
fn a_deadline_bounds_what_a_timeout_cannot() {
    let origin = Origin::with(|exchange| match exchange.request.target() {
        "/head" => exchange.write("HTTP/1.1 200 OK\r\nX-Slow: ").and_then(|()| exchange.drip(b"x")),
        "/chunks" => exchange.write(CHUNKED_HEAD).and_then(|()| exchange.drip(&chunk("x"))),
        "/unframed" => exchange.write("HTTP/1.0 200 OK\r\n\r\n").and_then(|()| exchange.drip(b"x")),
        _ => exchange.as_asked(),
    });
    let (gateway, key) = Gateway::selling(&api(&origin.url(), "deadline = '500ms'"));
    for path in ["/head", "/hold"] {
        assert_eq!(
            gateway.call(path, &key).verdict(),
            (504, "upstream.deadline.exceeded"),
            "{path}"
        );
    }
    for path in ["/chunks", "/unframed"] {
        assert!(
            gateway
                .connect()
                .send(&get(&shop(path)).key(&key).header("X-Request-Id", path))
                .is_err(),
            "{path}"
        );
        assert_eq!(gateway.await_log("request_id", path)["reason"], "upstream.deadline.exceeded");
    }
    assert_eq!(gateway.balance(), "1.00");
}

#[test]
fn an_upload_whose_deadline_passes_while_connecting_trips_no_breaker() {
    let silent = ClosedPort::new().listen();
    let upstream = format!("https://{}", silent.local_addr().unwrap());
    let limits = "deadline = '200ms'\nconnect_timeout = '1m'\nbreaker.failures = 1";
    let (gateway, key) = Gateway::selling(&api(&upstream, limits));
    for _ in 0..2 {
        let response = gateway.send(post(SHOP, "order").key(&key));
        assert_eq!(response.verdict(), (504, "upstream.deadline.exceeded"));
    }
}

#[test]
fn without_a_deadline_a_live_stream_outlasts_every_timeout() {
    let origin = Origin::with(|exchange| {
        exchange.write(CHUNKED_HEAD).and_then(|()| exchange.drip(&chunk("x")))
    });
    let clients = "clients.idle_timeout = '200ms'\nclients.timeout = '200ms'\n";
    let (gateway, key) =
        Gateway::selling(&format!("{clients}{}", api(&origin.url(), "timeout = '1s'")));
    let mut client = gateway.connect();
    client.begin(&get(SHOP).key(&key)).unwrap();
    gateway.advance_clock(Duration::from_hours(5));
    let mut received = 0;
    while received < 75 {
        received += client.next_chunk().unwrap().unwrap().len();
    }
}

#[test]
fn one_slow_api_cannot_take_every_slot() {
    let origin = Origin::start();
    let other =
        format!("[[apis]]\nslug = 'other'\nupstream = '{}'\nmax_in_flight = 2", origin.url());
    let (gateway, key) = Gateway::selling(&(api(&origin.url(), "max_in_flight = 2") + &other));
    let mut held = [(); 2].map(|()| gateway.connect());
    held.iter_mut().for_each(|client| client.write(get(&shop("/hold")).key(&key).bytes()).unwrap());
    origin.await_hits(2);

    let refused = gateway.call("", &key);
    assert_eq!(
        (refused.verdict(), refused.header("retry-after")),
        ((503, "upstream.saturated"), Some("1"))
    );
    assert_eq!(gateway.send(get("/v1/call/other").key(&key)).status(), 200);
    origin.release();
    assert!(held.iter_mut().all(|client| client.receive().unwrap().status() == 200));
    assert_eq!(held[0].send(&get(SHOP).key(&key)).unwrap().status(), 200);
}

#[test]
fn one_accounts_slow_requests_open_a_breaker_only_for_that_account() {
    let origin = Origin::start();
    let (gateway, key) =
        Gateway::selling(&api(&origin.url(), "timeout = '200ms'\nbreaker.failures = 3"));
    let others = ["second", "third", "fourth"].map(|name| gateway.customer(name, "1.00"));
    assert_eq!([(); 5].map(|()| gateway.call("/hold", &key).status()), [504, 504, 504, 503, 503]);
    assert_eq!(gateway.call("", &others[0]).status(), 200);

    assert_eq!(others.each_ref().map(|key| gateway.call("/hold", key).status()), [504; 3]);
    assert_eq!(gateway.call("", &key).verdict(), (503, "upstream.circuit.open"));
}
