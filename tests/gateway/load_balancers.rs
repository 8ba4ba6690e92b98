//! What a load balancer in front of the gateway needs: probes, and the PROXY protocol.

use crate::support::*;

const V2_SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";

#[test]
fn probes_give_a_bare_status_unless_an_api_has_their_path() {
    let (origin, mut redis) = (Origin::start(), Redis::new());
    let store = format!("store.redis = '{}'\nstore.redis_down = 'refuse'\n", redis.url());
    let (gateway, key) = Gateway::selling(&(store.clone() + &api(&origin.url(), "")));
    let probe = |path| {
        let response = gateway.send(get(path));
        (response.status(), response.json())
    };
    assert_eq!(probe("/ready"), (200, json!({ "status": "ready" })));
    assert_eq!(gateway.send(request("HEAD", "/health")).status(), 200);
    redis.stop();
    wait_until("readiness to fail", || probe("/ready") == (503, json!({ "status": "not ready" })));
    assert_eq!(probe("/health"), (200, json!({ "status": "ok" })));

    gateway.reload(&(store + &api(&origin.url(), "path_prefix = '/'")));
    assert_eq!(gateway.send(get("/health")).status(), 401);
    assert_eq!(gateway.send(get("/ready").key(&key)).text(), "ok");
}

#[test]
fn a_proxy_header_names_the_caller_only_from_a_trusted_proxy() {
    let config =
        |trusted| format!("clients.proxy_protocol = true\nclients.trusted_proxies = [{trusted}]");
    let gateway = Gateway::start(&config("'127.0.0.1/32'"));
    let send = |pieces: &[&[u8]]| {
        let mut client = gateway.connect();
        pieces.iter().try_for_each(|piece| client.write(piece))?;
        client.receive()
    };
    let call = get("/health").header("X-Forwarded-For", "198.51.100.1").bytes();
    let v1 = b"PROXY TCP4 203.0.113.7 192.0.2.1 5000 443\r\n";
    let v2_with_extension =
        b"\x21\x11\0\x10\xcb\0\x71\x08\xc0\0\x02\x01\x13\x88\x01\xbb\x04\0\x01\0";
    for (header, client) in [
        (v1.to_vec(), "203.0.113.7"),
        (b"PROXY TCP6 2001:db8::7 2001:db8::1 5000 443\r\n".to_vec(), "2001:db8::7"),
        ([V2_SIGNATURE, v2_with_extension].concat(), "203.0.113.8"),
        // These name no one, so the balancer is the peer, and its `X-Forwarded-For` counts.
        (b"PROXY UNKNOWN\r\n".to_vec(), "198.51.100.1"),
        ([V2_SIGNATURE, b"\x20\0\0\0"].concat(), "198.51.100.1"),
    ] {
        let whole = [&header[..], &call].concat();
        for pieces in [vec![&whole[..]], whole.chunks(3).collect()] {
            assert_eq!(gateway.log_of(&send(&pieces).unwrap())["client"], client);
        }
    }
    for bad in [
        &b""[..],
        b"PROXY TCP4 nonsense\r\n",
        &[b'P'; 200],
        &[V2_SIGNATURE, b"\x21\x11\xff\xff"].concat(),
    ] {
        assert!(send(&[bad, &call]).is_err());
    }

    gateway.reload(&config("'192.0.2.0/24'"));
    assert_eq!(send(&[v1, &call]).unwrap().verdict(), (400, "request.malformed"));
    assert_eq!(gateway.log_of(&send(&[&call]).unwrap())["client"], "127.0.0.1");
    assert!(Site::new(&config("")).run(&["check"]).failure().contains("needs `trusted_proxies`"));
}

#[test]
fn a_proxy_header_comes_before_tls() {
    let config = "clients.proxy_protocol = true\nclients.trusted_proxies = ['127.0.0.1/32']";
    let (gateway, _) = Gateway::selling_over_tls(config);
    assert_eq!(gateway.curl("/health", &["--haproxy-protocol"]).success(), "200 2");
}
