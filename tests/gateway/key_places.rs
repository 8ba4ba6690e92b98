//! Keys outside the usual headers, and the caller's own credentials for the upstream.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::support::*;

const EVERYWHERE: &str = "key_in = ['header', 'query:api_key', 'basic', 'subprotocol']";

fn basic(login: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(login))
}

#[track_caller]
fn assert_kept_secret(key: &str, gateway: &Gateway, origin: &Origin) {
    assert!(!format!("{:?}{:?}", origin.requests(), gateway.process.lines()).contains(key));
}

#[test]
fn a_key_in_the_query_is_removed_and_the_rest_stays() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let ask = |query: &str| gateway.send(get(&shop(&query.replace("KEY", &key))));
    assert_eq!(ask("?api_key=KEY").verdict(), (401, "auth.key.missing"));

    gateway.reload(&api(&origin.url(), EVERYWHERE));
    for (query, forwarded) in [
        ("/a?api_key=KEY", "/a"),
        ("/a?b=%2f+c&api_key=KEY&&d&api_keys=1", "/a?b=%2f+c&&d&api_keys=1"),
        ("/a?api%5Fkey=&api_key=KEY&b=&api_key=KEY", "/a?b="),
    ] {
        let response = ask(query);
        assert_eq!((response.status(), origin.last().target()), (200, forwarded));
        gateway.log_of(&response);
    }
    assert_eq!(ask("?api_key=wrong").verdict(), (401, "auth.key.unknown"));
    assert_eq!(gateway.call(&format!("/a?api_key={key}"), &key).status(), 200);

    gateway.reload(&api(&origin.url(), "key_in = 'query:api_key'"));
    assert_eq!(gateway.call("", &key).verdict(), (401, "auth.key.missing"));
    assert_kept_secret(&key, &gateway, &origin);
    assert_eq!(gateway.balance(), "0.96");
}

#[test]
fn a_key_is_either_half_of_a_basic_login() {
    let origin = Origin::start();
    let more = format!("{EVERYWHERE}\npass_headers = ['Authorization']");
    let (gateway, key) = Gateway::selling(&api(&origin.url(), &more));
    for login in [format!("{key}:"), format!("api:{key}"), format!("{key}:x")] {
        assert_eq!(gateway.send(get(SHOP).header("Authorization", basic(&login))).status(), 200);
        assert_eq!(origin.last().header("authorization"), None);
    }
    let refusal = gateway.send(get(SHOP).header("Authorization", basic("api:wrong")));
    assert_eq!(refusal.verdict(), (401, "auth.key.unknown"));
    assert_eq!(refusal.header("www-authenticate"), Some("Basic realm=\"API\""));
}

#[test]
fn a_key_in_a_subprotocol_is_removed_and_a_browser_still_gets_a_choice() {
    let origin = Origin::with(|exchange| {
        let wants_chat = exchange.request.header("sec-websocket-protocol") == Some("chat, v2");
        let choice =
            if wants_chat { "\r\nSec-WebSocket-Protocol: chat\r\n\r\n" } else { "\r\n\r\n" };
        exchange.write(SWITCHING_HEAD.replace("\r\n\r\n", choice))
    });
    let (gateway, key) =
        Gateway::selling(&api(&origin.url(), &format!("{EVERYWHERE}\nwebsocket = true")));
    for (offered, chosen) in [(format!("chat, api-key.{key}, v2"), "chat"), (key.clone(), &key)] {
        let response = gateway.send(websocket(SHOP).header("Sec-WebSocket-Protocol", offered));
        assert_eq!(
            (response.status(), response.header("sec-websocket-protocol")),
            (101, Some(chosen))
        );
        gateway.log_of(&response);
    }
    assert_eq!(
        gateway.send(websocket(SHOP).header("Sec-WebSocket-Protocol", "chat")).status(),
        401
    );
    assert_kept_secret(&key, &gateway, &origin);
}

#[test]
fn passed_headers_carry_the_callers_credentials_and_never_ours() {
    let origin = Origin::start();
    let more = "pass_headers = ['Authorization', 'Cookie', 'X-Api-Key']";
    let (gateway, key) = Gateway::selling(&api(&origin.url(), more));
    let other = gateway.customer("globex", "0");
    let arriving = |request: Request| {
        assert_eq!(gateway.send(request).status(), 200);
        ["authorization", "cookie"].map(|name| origin.last().header(name).map(str::to_owned))
    };
    let theirs = get(SHOP).key(&key).bearer("theirs").header("Cookie", "session=1");
    assert_eq!(arriving(theirs), [Some("Bearer theirs".into()), Some("session=1".into())]);
    for ours in [
        get(SHOP).bearer(&key),
        get(SHOP).key(&key).bearer(&other).header("Cookie", format!("a=1; key={other}")),
        get(SHOP).key(&key).header("Authorization", basic(&format!("me:{other}"))),
    ] {
        assert_eq!(arriving(ours), [None, None]);
    }
    assert_kept_secret(&key, &gateway, &origin);
}
