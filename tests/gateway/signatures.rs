//! Signed requests.

use std::time::Duration;

use crate::support::*;

impl Signer {
    fn signed(&self, nonce: &str, body: &[u8]) -> Request {
        self.sign(request("POST", SHOP), unix_now(), nonce, body).body(body)
    }
}

fn signed_shop() -> (Gateway, Signer, Origin) {
    let origin = Origin::start();
    let (gateway, _) = Gateway::selling(&api(&origin.url(), "auth = 'signed'"));
    let signer = Signer::issue(&gateway);
    (gateway, signer, origin)
}

#[test]
fn a_signature_covers_the_bytes_as_sent_or_their_canonical_json() {
    let (gateway, signer, origin) = signed_shop();
    assert_eq!(gateway.send(signer.sign(get(SHOP), unix_now(), "empty", b"")).status(), 200);
    assert_eq!(origin.last().header("x-signature"), None);

    let large: Vec<u8> = (0..10 << 20).map(|it: u32| (it % 251) as u8).collect();
    assert!(gateway.send(signer.signed("large", &large)).body == large);
    assert!(
        gateway
            .send(
                signer
                    .sign(request("POST", SHOP), unix_now(), "chunked", &large)
                    .chunked(&large, 70_000)
            )
            .body
            == large
    );

    let (body, now) = (
        r#"{ "z": [1.5, {"b": null, "a": 1e-07}], "é": "😀\u007f \/ \"\n", "a": {} }"#,
        unix_now().to_string(),
    );
    let signature = run(python("clients/sign.py")
        .args([&signer.key, &signer.secret, &now, "canonical", body])
        .env("PYTHONUTF8", "1"))
    .success();
    let send = |body: &str| {
        let request = post(SHOP, body)
            .key(&signer.key)
            .header("X-Timestamp", &now)
            .header("X-Nonce", "canonical");
        gateway.send(request.header("X-Signature", signature.trim()))
    };
    assert_eq!(
        send(&body.replacen('{', r#"{"a": "smuggled", "#, 1)).verdict(),
        (401, "auth.signature.invalid")
    );
    assert_eq!(send(body).text(), body);
}

#[test]
fn each_way_of_signing_wrongly_has_its_own_reason() {
    let (gateway, signer, origin) = signed_shop();
    let at = |offset: i64| {
        signer.sign(get(SHOP), unix_now().strict_add_signed(offset), &offset.to_string(), b"")
    };
    for (request, reason) in [
        (get(SHOP).key(&gateway.key_with(json!({}))), "auth.signature.missing"),
        (get(SHOP).key(&signer.key), "auth.signature.missing"),
        (get("/v1/account").key(&signer.key), "auth.signature.missing"),
        (signer.signed(&"n".repeat(129), b""), "auth.signature.missing"),
        (at(-310), "auth.signature.stale"),
        (at(330), "auth.signature.stale"),
        (
            signer.sign(request("POST", SHOP), unix_now(), "tampered", b"pay 1").body("pay 9"),
            "auth.signature.invalid",
        ),
    ] {
        assert_eq!(gateway.send(request).verdict(), (401, reason));
    }
    assert_eq!(origin.hits(), 0);
    assert_eq!(
        [at(-270), at(290), signer.signed("tampered", b"")]
            .map(|request| gateway.send(request).status()),
        [200; 3]
    );
}

#[test]
fn a_nonce_stays_spent_while_its_timestamp_is_valid_even_across_a_crash() {
    let (gateway, signer, _origin) = signed_shop();
    let early = signer.sign(get(SHOP), unix_now() + 290, "once", b"");
    assert_eq!(count(&race(10, |_| gateway.send(early.clone()).status()), 200), 1);

    let gateway = gateway.kill().serve();
    gateway.advance_clock(Duration::from_secs(500));
    assert_eq!(gateway.send(early.clone()).verdict(), (401, "auth.signature.replayed"));
    gateway.advance_clock(Duration::from_secs(100));
    assert_eq!(gateway.send(early).verdict(), (401, "auth.signature.stale"));
    assert_eq!(gateway.balance(), "0.99");
}

#[test]
fn five_bad_signatures_in_a_row_freeze_the_key_until_it_is_thawed() {
    let (gateway, signer, _origin) = signed_shop();
    let forged = Signer { key: signer.key.clone(), secret: "guess".into() }.signed("forged", b"");
    let forge = |times| {
        (0..times).for_each(|_| {
            assert_eq!(gateway.send(forged.clone()).verdict(), (401, "auth.signature.invalid"))
        })
    };
    forge(4);
    assert_eq!(gateway.send(signer.signed("resets the count", b"")).status(), 200);
    forge(5);

    let gateway = gateway.kill().serve();
    assert_eq!(gateway.send(signer.signed("frozen", b"")).verdict(), (401, "auth.key.frozen"));
    gateway.admin_ok("/admin/keys/key_2/thaw", json!({}));
    assert_eq!(gateway.send(signer.signed("thawed", b"")).status(), 200);
    assert!(!gateway.admin(get("/admin/keys")).text().contains(&signer.secret));
}

#[test]
fn a_key_without_its_secret_cannot_hold_its_accounts_buffer() {
    let origin = Origin::start();
    let config = api(&origin.url(), "max_body_bytes = 100000");
    let (gateway, _) = Gateway::selling(&format!("clients.buffer_bytes = 200000\n{config}"));
    let (signer, body) = (Signer::issue(&gateway), vec![b'x'; 90_000]);
    let thief = Signer { key: signer.key.clone(), secret: "a guess".into() };
    let forged = thief.sign(post(SHOP, &body), unix_now(), "forged", &body).bytes();
    let mut squatter = gateway.connect();
    squatter.write(&forged[..forged.len() - 1]).unwrap();

    // Whichever body is counted first, the owner's get through until the squatter's is evicted.
    let mut nonces = 0..;
    squatter.0.get_ref().set_nonblocking(true).unwrap();
    wait_until("the squatter to be refused", || {
        let nonce = nonces.next().unwrap().to_string();
        let signed = signer.sign(post(SHOP, &body), unix_now(), &nonce, &body);
        assert_eq!(gateway.send(signed).status(), 200);
        squatter.0.get_ref().peek(&mut [0]).is_ok()
    });
    squatter.0.get_ref().set_nonblocking(false).unwrap();
    assert_eq!(squatter.receive().unwrap().verdict(), (503, "request.buffer.full"));
}
