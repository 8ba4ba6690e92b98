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

#[test]
fn a_name_may_have_underscores() {
    let (dns, origin) = (NameServer::start(), Origin::start());
    for name in ["tide_tables", "_tides.my_stack.test"] {
        dns.set(name, LOOPBACK);
        let upstream = format!("http://{name}:{}", origin.address.port());
        let (gateway, key) =
            Gateway::selling(&(dns.config("['127.0.0.0/8']") + &api(&upstream, "")));
        assert_eq!(gateway.call("", &key).status(), 200, "{name}");
    }
}

#[test]
fn check_says_what_to_allow_for_a_blocked_upstream() {
    let dns = NameServer::start();
    dns.set("shop.test", LOOPBACK);
    for (allow, host, is_blocked) in [
        ("['*']", "shop.test", true),
        ("['*']", "127.0.0.2", true),
        ("['other.test']", "shop.test", true),
        ("['shop.test']", "shop.test", false),
        ("['127.0.0.0/8']", "127.0.0.2", false),
    ] {
        let site = Site::new(&(dns.config(allow) + &api(&format!("http://{host}:9"), "")));
        let output = site.run(&["check"]).success();
        let advice = format!("upstreams.allow; add \"{host}\" there");
        assert_eq!(
            [output.contains("warning"), output.contains(&advice)],
            [is_blocked; 2],
            "{output}"
        );
    }
}

#[test]
fn an_upstream_can_ask_for_a_client_certificate() {
    let (authority, stranger) = (Identity::authority(), Identity::authority());
    let origin = Origin::tls(authority.issue("127.0.0.1").acceptor_of_clients(&authority));
    let config =
        |more: &str| api(&format!("https://{}", origin.address), &format!("ca = 'ca.pem'\n{more}"));
    let site = Site::new(&config("breaker.failures = 0"));
    site.write("ca.pem", authority.certificate_pem());
    let gateway = site.serve();
    let key = gateway.customer("acme", "1.00");
    let verdicts = |expected| {
        for request in
            [get(SHOP), post(SHOP, "whole"), request("POST", SHOP).chunked(b"in chunks", 2)]
        {
            let response = gateway.send(request.key(&key));
            assert_eq!(response.verdict(), expected, "{}", gateway.log_of(&response));
        }
    };
    verdicts((502, "upstream.tls.failed"));
    for (issuer, expected) in [(&stranger, (502, "upstream.tls.failed")), (&authority, (200, ""))] {
        let client = issuer.issue("gateway.test");
        gateway.write("client.pem", client.certificate_pem());
        gateway.write("client.key", client.key_pem());
        gateway.reload(&config(
            "breaker.failures = 0\nclient_cert = 'client.pem'\nclient_key = 'client.key'",
        ));
        verdicts(expected);
    }
    assert_eq!(gateway.balance(), "0.97");
}
