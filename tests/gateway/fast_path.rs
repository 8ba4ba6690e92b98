//! One connection may carry calls for the fast path and for the general loop, in any order.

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
fn a_caller_cannot_tell_the_two_loops_apart() {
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
