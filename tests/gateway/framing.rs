//! However a request is framed, it is treated alike, and one connection may carry any mix of them.

use crate::support::*;

#[test]
fn common_and_uncommon_calls_share_a_connection() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let (large, mut client) = (vec![b'x'; 300_000], gateway.connect());
    let calls = [
        (get(SHOP), &b"ok"[..]),
        (post(SHOP, "whole"), b"whole"),
        (request("POST", SHOP).chunked(b"in chunks", 2), b"in chunks"),
        (post(SHOP, ""), b"ok"),
        (post(SHOP, &large), &large),
        (get(&shop("/unframed")), b"to the end"),
        (request("HEAD", &shop("/empty")), b""),
    ];
    for (request, expected) in calls.iter().chain(calls.iter().rev()) {
        let response = client.send(&request.clone().key(&key)).unwrap();
        assert!(response.status() == 200 && response.body == *expected, "{:?}", response.headers);
    }
    assert_eq!(gateway.charges().len(), 2 * calls.len());
}

#[test]
fn a_body_that_follows_its_head_is_forwarded_as_it_arrives() {
    let origin = Origin::eager(|exchange| exchange.respond(200, "", "early"));
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let (bytes, mut client) = (post(SHOP, "first,last").key(&key).bytes(), gateway.connect());
    client.write(bytes.strip_suffix(b"last").unwrap()).unwrap();
    assert_eq!(client.receive().unwrap().text(), "early");
}

#[test]
fn a_body_is_never_read_as_the_next_request() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let inner = get(&shop("/inner")).key(&key).bytes();
    for outer in [post(SHOP, &inner).key(&key), post(SHOP, &inner).key("wrong")] {
        let mut client = gateway.connect();
        client.send(&outer).unwrap();
        // A refusal may close the connection instead.
        if let Ok(next) = client.send(&post(SHOP, "next").key(&key)) {
            assert_eq!(next.text(), "next");
        }
    }
    assert!(origin.requests().iter().all(|request| request.target() != "/inner"));
    assert_eq!(origin.requests()[0].body, inner);
}

#[test]
fn a_whole_body_and_a_streamed_one_are_treated_alike() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let names = |message: &Message| {
        let mut names: Vec<_> = message.headers.iter().map(|(name, _)| name.clone()).collect();
        names.retain(|name| !["content-length", "transfer-encoding"].contains(&name.as_str()));
        names.sort();
        names
    };
    let head = request("POST", &shop("/a%2Fb?c=d"))
        .key(&key)
        .header("Connection", "keep-alive, X-Hop")
        .header("X-Hop", "1")
        .header("TE", "trailers")
        .header("X-Kept", "1");
    let [whole, chunked] = [head.clone().body("same"), head.chunked(b"same", 1)].map(|request| {
        let (response, sent) = (gateway.send(request), origin.last());
        (names(&response), response.body, names(&sent), sent.first_line, sent.body)
    });
    assert_eq!(whole, chunked);
}

#[test]
fn an_odd_answer_ends_alike_whatever_the_request_was() {
    const OK: &str = "HTTP/1.1 200 OK\r\n";
    let answers = [
        (
            format!(
                "HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 102 Busy\r\n\r\n{OK}Content-Length: 2\r\n\r\nok"
            ),
            200,
        ),
        (
            format!(
                "HTTP/1.1 100 Continue\r\nContent-Length: 9\r\n\r\n{OK}Content-Length: 2\r\n\r\nok"
            ),
            200,
        ),
        (format!("{OK}Content-Length: 2\r\n\r\nokHTTP/1.1 400 Stray\r\n\r\n"), 200),
        (format!("{OK}Transfer-Encoding: identity\r\n\r\nok"), 200),
        (format!("{OK}Transfer-Encoding: CHUNKED\r\n\r\n2;x=y\r\nok\r\n0\r\nLate: 1\r\n\r\n"), 200),
        (format!("{OK}X-Folded: a\r\n b\r\nContent-Length: 2\r\n\r\nok"), 200),
        ("HTTP/1.0 200\r\n\r\nok".into(), 200),
        (format!("{OK}Transfer-Encoding: gzip\r\n\r\nok"), 502),
        (format!("{OK}Transfer-Encoding: gzip, chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n"), 502),
        (format!("{OK}Content-Length: 2\r\nContent-Length: 3\r\n\r\nok"), 502),
        (format!("{OK}Content-Length: -2\r\n\r\nok"), 502),
        (SWITCHING_HEAD.into(), 502),
    ];
    let given = answers.clone();
    let origin = Origin::with(move |exchange| {
        let (answer, _) = &given[exchange.request.target()[1..].parse::<usize>().unwrap()];
        exchange.write(answer).and(exchange.close())
    });
    let (gateway, key) = Gateway::selling_over_tls(&api(&origin.url(), "breaker.failures = 1000"));
    gateway.write("body", vec![b'x'; 100_000]);
    let (key, body) = (format!("X-Api-Key: {key}"), format!("@{}", gateway.path("body").display()));
    let requests: [&[&str]; 6] = [
        &["--http1.1"],
        &["--http1.1", "-H", "Transfer-Encoding: chunked", "-d", "small"],
        &["--http1.1", "-H", "Upgrade: h2c", "--data-binary", &body],
        &["--http1.0", "--no-alpn"],
        &["--http2"],
        &["--http2", "--data-binary", &body],
    ];
    for (index, (answer, status)) in answers.iter().enumerate() {
        for options in requests {
            let ran = gateway.curl(&shop(&format!("/{index}")), &[options, &["-H", &key]].concat());
            assert!(
                ran.ok && ran.output.starts_with(&format!("{status} ")),
                "{answer:?} {options:?}: {}",
                ran.output
            );
        }
    }
    gateway.balance();
    let served = answers.iter().filter(|(_, status)| *status == 200).count();
    assert_eq!(gateway.charges().len(), served * requests.len());
}

#[test]
fn connect_is_refused_and_the_old_switch_still_loads() {
    let origin = Origin::start();
    let config = format!("clients.fast_path = false\n{}", api(&origin.url(), "path_prefix = '/'"));
    let (gateway, key) = Gateway::selling(&config);
    assert_eq!(gateway.send(request("CONNECT", "gateway.test:80").key(&key)).status() / 100, 4);
    assert_eq!(gateway.send(request("CONNECT", SHOP).key(&key)).status(), 405);
    assert_eq!((origin.hits(), gateway.call("", &key).status()), (0, 200));
}
