//! Upstreams by name and over HTTPS, and the allowlist. Every name here leads to loopback.

use std::net::{Ipv4Addr, TcpListener};

use crate::support::*;

const LOOPBACK: Answer = Answer::Address(Ipv4Addr::LOCALHOST);

#[test]
fn a_name_is_followed_as_it_changes_and_outlasts_a_resolver_failure() {
    let (dns, first) = (NameServer::start(), Origin::start());
    let (port, moved) = (first.address.port(), Ipv4Addr::new(127, 0, 0, 2));
    let second = Origin::at(TcpListener::bind((moved, port)).unwrap());
    dns.set("shop.test", LOOPBACK);
    let gateway = Gateway::start(
        &(dns.config("['shop.test']") + &api(&format!("http://shop.test:{port}"), "")),
    );
    let key = gateway.customer("acme", "100");
    assert_eq!(gateway.call("", &key).status(), 200);
    assert_eq!(first.last().header("host").unwrap(), format!("shop.test:{port}"));

    dns.set("shop.test", Answer::Address(moved));
    wait_until("calls to move", || gateway.call("", &key).status() == 200 && second.hits() > 0);

    dns.set("shop.test", Answer::ServerFailure);
    gateway.await_log("reason", "upstream.dns.failed");
    let queries = dns.queries();
    wait_until("another lookup", || dns.queries() > queries);
    assert_eq!(gateway.call("", &key).status(), 200);
}

#[test]
fn a_name_that_does_not_resolve_harms_only_its_own_api() {
    let (dns, origin) = (NameServer::start(), Origin::start());
    dns.set("mute.test", Answer::Silence);
    let named = |name| {
        format!(
            "[[apis]]\nslug = '{name}'\nupstream = 'http://{name}.test:{}'\nprice = 0.01\n",
            origin.address.port()
        )
    };
    let config = dns.config("['*.test', '127.0.0.1']")
        + &api(&origin.url(), "")
        + &named("lost")
        + &named("mute");
    let (gateway, key) = Gateway::selling(&config);

    assert_eq!(gateway.call("", &key).status(), 200);
    for name in ["lost", "mute"] {
        let response = gateway.send(get(&format!("/v1/call/{name}")).key(&key));
        assert_eq!(
            (response.verdict(), &response.json()["code"]),
            ((502, "upstream.dns.failed"), &json!("BAD_GATEWAY"))
        );
    }
    assert_eq!(gateway.balance(), "0.99");

    dns.set("lost.test", LOOPBACK);
    wait_until("the name to be found", || {
        gateway.send(get("/v1/call/lost").key(&key)).status() == 200
    });
}

#[test]
fn a_blocked_target_is_named_in_the_log_and_not_to_the_caller() {
    let (dns, origin) = (NameServer::start(), Origin::start());
    dns.set("inside.test", LOOPBACK);
    for (allow, host) in [
        ("['*']", "127.0.0.1"),
        ("['*', '127.0.0.1']", "inside.test"),
        ("['other.test']", "inside.test"),
    ] {
        let upstream = format!("http://{host}:{}", origin.address.port());
        let (gateway, key) = Gateway::selling(&format!(
            "access_log = 'off'\n{}{}",
            dns.config(allow),
            api(&upstream, "")
        ));
        let response = gateway.call("", &key);
        let (id, message) =
            (response.header("x-request-id"), "Configured upstream target is not allowed.");
        assert_eq!(response.status(), 502);
        assert_eq!(
            response.json(),
            json!({ "code": "UPSTREAM_TARGET_BLOCKED", "message": message, "requestId": id })
        );
        assert!(gateway.log_of(&response)["cause"].as_str().unwrap().contains(host));
        assert_eq!(gateway.balance(), "1.00");
        assert_eq!(gateway.call("", &gateway.customer("penniless", "0")).status(), 402);
    }
    assert_eq!(origin.connections(), 0);
}

#[test]
fn https_upstreams_are_verified() {
    let (dns, authority) = (NameServer::start(), Identity::authority());
    ["shop.test", "other.test"].iter().for_each(|name| dns.set(name, LOOPBACK));
    let by_name = Origin::tls(authority.issue("shop.test").acceptor());
    let by_address = Origin::tls(authority.issue("127.0.0.1").acceptor());
    let cases = [
        ("shop.test", &by_name, "ca = 'ca.pem'", (200, "")),
        // The trusted connection above is in the pool, and must not be borrowed.
        ("shop.test", &by_name, "", (502, "upstream.tls.failed")),
        ("other.test", &by_name, "ca = 'ca.pem'", (502, "upstream.tls.failed")),
        ("127.0.0.1", &by_address, "ca = 'ca.pem'", (200, "")),
        ("127.0.0.1", &by_name, "ca = 'ca.pem'", (502, "upstream.tls.failed")),
        ("127.0.0.1", &by_address, "", (502, "upstream.tls.failed")),
    ];
    let mut config = dns.config("['127.0.0.0/8']");
    for (index, (host, origin, ca, _)) in cases.iter().enumerate() {
        config += &format!(
            "[[apis]]\nslug = 'a{index}'\nupstream = 'https://{host}:{}'\n{ca}\n",
            origin.address.port()
        );
    }
    let site = Site::new(&config);
    site.write("ca.pem", authority.certificate_pem());
    let gateway = site.serve();
    let (key, mut client) = (gateway.customer("acme", "0"), gateway.connect());
    for (index, (.., verdict)) in cases.iter().enumerate() {
        let response = client.send(&get(&format!("/v1/call/a{index}")).key(&key)).unwrap();
        assert_eq!(response.verdict(), *verdict, "case {index}");
        if response.status() != 200 {
            client = gateway.connect();
        }
    }
    assert_eq!((by_name.hits(), by_address.hits()), (1, 1));
}
