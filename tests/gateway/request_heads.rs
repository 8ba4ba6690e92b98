//! Request heads that cannot be parsed, or never end.

use crate::support::*;

#[test]
fn a_head_that_cannot_be_parsed_gets_a_named_refusal_and_a_log_line() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), "errors = 'problem'"));
    for (rest, logged) in
        [("/a?where={\"port\":\"Oban\"}", "/a"), ("?height>3", ""), ("/`a`", "/%60a%60")]
    {
        let refusal = gateway.send(get(&shop(rest)).key(&key));
        assert_eq!(refusal.verdict(), (400, "request.malformed"));
        assert_eq!(refusal.header("content-type"), Some("application/problem+json"));
        assert!(refusal.text().contains("percent-encoded"), "{}", refusal.text());
        assert_eq!(gateway.log_of(&refusal)["path"], shop(logged));
    }
    let call = get(SHOP).key(&key);
    for head in [
        b"\x16\x03\x01 hello\r\n\r\n".to_vec(),
        call.clone().header("Bad Name", 1).bytes(),
        call.clone().header("Content-Length", 1).header("Content-Length", 2).bytes(),
        (0..300).fold(call.clone(), |it, number| it.header("X-Many", number)).bytes(),
        call.clone().header("X-Long", "x".repeat(3 << 20)).bytes(),
    ] {
        let mut client = gateway.connect();
        assert_eq!(client.send(&call).unwrap().status(), 200);
        client.write(head).unwrap();
        let refusal = client.receive().unwrap();
        assert_eq!(refusal.verdict(), (400, "request.malformed"));
        assert_eq!(gateway.log_of(&refusal)["reason"], "request.malformed");
        assert!(client.is_closed());
    }
    assert!(!gateway.process.lines().concat().contains(&key));
    assert_eq!(origin.hits(), 5);
}

#[test]
fn unfinished_heads_share_a_bound_and_ordinary_calls_go_on() {
    let origin = Origin::start();
    let (gateway, key) =
        Gateway::selling(&format!("clients.header_timeout = '1m'\n{}", api(&origin.url(), "")));
    let long = get(SHOP).key(&key).header("X-Long", "x".repeat(1_000_000));
    let unfinished = long.bytes()[..1_000_000].to_vec();
    let mut clients: Vec<_> = (0..80).map(|_| gateway.connect()).collect();
    clients.iter_mut().for_each(|client| client.write(&unfinished).unwrap());
    // 68 of them fit in 64 MiB.
    wait_until("the excess to be refused", || {
        gateway.logged("reason", "request.buffer.full").len() >= 12
    });
    assert_eq!(gateway.call("", &key).status(), 200);

    drop(clients);
    wait_until("a long head to fit again", || gateway.send(long.clone()).status() == 200);
}
