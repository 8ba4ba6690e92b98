//! Billing by the token. `llm` in the support module gives the prices.

use std::io::Write;
use std::time::Duration;

use crate::support::*;

fn chat(key: &str, mut fields: Value) -> Request {
    fields.as_object_mut().unwrap().entry("model").or_insert(json!("small"));
    post(CHAT, fields.to_string()).bearer(key)
}

/// Streams two words and waits, then reports 10 tokens in and 50 out.
fn pausing() -> Origin {
    Origin::with(|exchange| {
        exchange.write(
            [
                CHUNKED_HEAD.as_bytes(),
                &chunk(event(&chat_delta("twelve bytes")) + &event(&chat_delta("a"))),
            ]
            .concat(),
        )?;
        exchange.hold();
        exchange.write(
            [
                chunk(event(&json!({ "usage": { "prompt_tokens": 10, "completion_tokens": 50 } }))),
                chunk(""),
            ]
            .concat(),
        )
    })
}

#[test]
fn what_cannot_be_priced_is_refused_before_it_goes_upstream() {
    let provider = Origin::start();
    let (gateway, key) = Gateway::selling(&llm(
        &provider.url(),
        "websocket = true\n[[apis.endpoints]]\npath = '/v1/files'\nmetered = false",
    ));
    let narrow = gateway.key_with(json!({ "scopes": { "models": ["small"] } }));
    let raw = |body: &str| post(CHAT, body).key(&key);
    for (request, verdict) in [
        (raw(""), (400, "request.json.invalid")),
        (
            get(CHAT).key(&key).header("Connection", "Upgrade").header("Upgrade", "websocket"),
            (400, "request.json.invalid"),
        ),
        (
            (get(CHAT).key(&key).header("Connection", "Upgrade").header("Upgrade", "websocket"))
                .body(r#"{"model":"small","max_tokens":1}"#),
            (400, "request.json.invalid"),
        ),
        (get("/v1/call/llm/v1/models/large").key(&narrow), (400, "request.model.unknown")),
        (get("/v1/call/llm/v1/models/small").key(&narrow), (200, "")),
        (raw("[1]"), (400, "request.json.invalid")),
        (raw("{}"), (400, "request.model.missing")),
        (request("DELETE", CHAT).key(&key).body("{}"), (400, "request.model.missing")),
        (post("/v1/call/llm//v1/files", "file").key(&key), (400, "request.json.invalid")),
        (raw(r#"{"model":"huge"}"#), (400, "request.model.unknown")),
        (raw(r#"{"model":"small","model":"large"}"#), (400, "request.validation.failed")),
        (raw(r#"{"model":"small","MODEL":"large"}"#), (400, "request.validation.failed")),
        (
            raw(r#"{"model":"small","max_tokens":1,"max_toKenſ":9999}"#),
            (400, "request.validation.failed"),
        ),
        (chat(&key, json!({ "max_tokens": -1 })), (400, "request.validation.failed")),
        (chat(&key, json!({ "background": true })), (400, "request.validation.failed")),
        (
            chat(&key, json!({})).header("Content-Encoding", "gzip"),
            (415, "request.encoding.unsupported"),
        ),
        (chat(&narrow, json!({ "model": "large" })), (403, "access.model.denied")),
        (
            chat(&key, json!({ "max_tokens": u64::MAX, "n": u64::MAX })),
            (402, "billing.balance.insufficient"),
        ),
    ] {
        assert_eq!(gateway.send(request).verdict(), verdict);
    }
    assert_eq!((provider.hits(), gateway.balance().as_str()), (0, "1.00"));

    assert_eq!(gateway.send(post("/v1/call/llm/v1/files", "file").key(&key)).text(), "file");
    let listed = gateway.send(get("/v1/call/llm/v1/models").key(&narrow)).json();
    assert_eq!(
        (listed["data"].as_array().unwrap().len(), &listed["data"][0]["id"]),
        (1, &json!("small"))
    );
}

#[test]
fn the_bound_is_reserved_and_the_report_is_charged() {
    let provider = pausing();
    let (gateway, key) = Gateway::selling(&llm(&provider.url(), "price = 0.01"));
    let mut client = gateway.connect();
    client
        .begin(&post(CHAT, r#"{"model":"small","max_completion_tokens":100,"n":2}"#).key(&key))
        .unwrap();
    assert!(
        client.next_chunk().unwrap().unwrap().contains("twelve bytes"),
        "the stream is not held back"
    );
    // 51 bytes at the dearest input price, 200 output tokens, and the call itself.
    assert_eq!(gateway.account("acme")["reserved"], "0.012102");

    provider.release();
    while client.next_chunk().unwrap().is_some() {}
    assert_eq!(gateway.balance(), "0.98949");
    let usage = &gateway.list("/admin/usage?", "usage")[0];
    assert_eq!((&usage["input_tokens"], &usage["output_tokens"]), (&json!(10), &json!(50)));
}

#[test]
fn hanging_up_or_a_missing_report_costs_an_estimate() {
    let provider = pausing();
    let (gateway, key) = Gateway::selling(&llm(&provider.url(), ""));
    let mut client = gateway.connect();
    let head = client.begin(&chat(&key, json!({}))).unwrap();
    client.next_chunk().unwrap();
    drop(client);
    assert_eq!(gateway.log_of(&head)["tokens"]["output"], 4);
    let estimate = |entry: &Value| {
        json!([
            entry["estimated"],
            entry["tokens"]["input"],
            entry["tokens"]["output"],
            entry["amount"]
        ])
    };
    assert_eq!(estimate(&gateway.charges()[0]), json!([true, 5, 4, "-0.000045"]));

    let silent = Origin::provider();
    gateway.reload(&llm(&silent.url(), ""));
    gateway.send(chat(&key, json!({ "stream": true })));
    assert_eq!(estimate(&gateway.charges()[0]), json!([true, 8, 4, "-0.000048"]));
    gateway.send(chat(&key, json!({ "stream": true, "max_output_tokens": 1 })));
    assert_eq!(
        gateway.charges()[0]["tokens"]["output"],
        4,
        "a cap that the upstream ignores is no discount"
    );

    gateway.reload(&llm(&provider.url(), "deadline = '300ms'"));
    assert!(gateway.connect().send(&chat(&key, json!({}))).is_err());
    wait_until("what beat the deadline to be charged", || gateway.charges().len() == 4);
}

#[test]
fn a_stream_that_the_provider_breaks_off_is_free() {
    let provider = Origin::start();
    let (gateway, key) = Gateway::selling(&llm(&provider.url(), ""));
    let call = |path| post(&format!("/v1/call/llm/{path}"), r#"{"model":"small"}"#).key(&key);
    assert_eq!(gateway.send(call("status-429")).verdict(), (429, ""));
    assert!(gateway.connect().send(&call("cut-chunks")).is_err());
    assert_eq!(gateway.balance(), "1.00");
}

#[test]
fn usage_above_the_bound_takes_what_the_balance_has_and_records_the_rest() {
    let provider = Origin::obliging();
    let (gateway, key) = Gateway::selling(&llm(&provider.url(), ""));
    let using = |output: u64| {
        gateway.send(chat(&key, json!({ "max_tokens": 1, "report": { "prompt_tokens": 0, "completion_tokens": output } }))).status()
    };
    let latest =
        || gateway.charges().first().map(|entry| json!([entry["amount"], entry["uncollected"]]));

    assert_eq!((using(40_000), latest()), (200, Some(json!(["-0.40", "0.00"]))));
    assert_eq!([using(100_000), using(1)], [200, 402]);
    assert_eq!((latest(), gateway.balance().as_str()), (Some(json!(["-0.60", "0.40"])), "0.00"));
    gateway.verify();
}

#[test]
fn two_hundred_racing_streams_cannot_overdraw() {
    let provider = pausing();
    let gateway = Gateway::start(&llm(&provider.url(), ""));
    // Each reserves 33 bytes × 20 + 50 × 100 = 5,660 units, and uses 5,100.
    let key = gateway.customer("acme", "0.0114");
    let mut streams = race(200, |_| {
        let mut client = gateway.connect();
        (client.begin(&chat(&key, json!({ "max_tokens": 50 }))).unwrap(), client)
    });
    assert_eq!(streams.iter().filter(|(head, _)| head.status() == 200).count(), 20);
    provider.release();
    streams.iter_mut().for_each(|(head, client)| head.read_body(&mut client.0).unwrap());
    assert_eq!(gateway.balance(), "0.0012");
    gateway.verify();
}

#[test]
fn compressed_responses_pass_untouched_and_are_still_read() {
    fn compress(encoding: &str, text: &[u8]) -> Vec<u8> {
        let (mut out, level) = (Vec::new(), flate2::Compression::default());
        match encoding {
            "gzip" => flate2::write::GzEncoder::new(&mut out, level).write_all(text),
            "deflate" => flate2::write::ZlibEncoder::new(&mut out, level).write_all(text),
            "br" => brotli::CompressorWriter::new(&mut out, 4096, 5, 22).write_all(text),
            "zstd" => zstd::stream::copy_encode(text, &mut out, 3),
            _ => out.write_all(&[0xff; 40]),
        }
        .unwrap();
        out
    }
    let text = event(&chat_delta(&"many words ".repeat(20_000)))
        + &event(&json!({ "usage": { "prompt_tokens": 3, "completion_tokens": 2 } }));
    let served = text.clone();
    let provider = Origin::with(move |exchange| {
        let encoding = exchange.request.header("accept-encoding").unwrap();
        exchange.write(format!(
            "HTTP/1.1 200 OK\r\nContent-Encoding: {encoding}\r\nTransfer-Encoding: chunked\r\n\r\n"
        ))?;
        compress(encoding, served.as_bytes())
            .chunks(5)
            .chain([&b""[..]])
            .try_for_each(|piece| exchange.write(chunk(piece)))
    });
    let (gateway, key) = Gateway::selling(&llm(&provider.url(), ""));
    for (encoding, output) in
        [("gzip", 2), ("deflate", 2), ("br", 2), ("zstd", 2), ("unheard-of", 40)]
    {
        assert_eq!(
            gateway.send(chat(&key, json!({})).header("Accept-Encoding", encoding)).body,
            compress(encoding, text.as_bytes())
        );
        assert_eq!(gateway.charges()[0]["tokens"]["output"], output, "{encoding}");
    }
}

#[test]
fn bodies_of_ten_mebibytes_are_inspected_and_passed_on_whole() {
    let provider =
        Origin::with(|exchange| exchange.respond_json(&json!({ "usage": { "total_tokens": 1 } })));
    let (gateway, key) = Gateway::selling(&llm(&provider.url(), ""));
    for size in [100, 65_536, 65_537, 200_000, 10 << 20] {
        let body = format!(r#"{{"input":"{}","model":"small"}}"#, "x".repeat(size - 28));
        let (upload, mut client) = (request("POST", CHAT).key(&key), gateway.connect());
        for request in [
            upload.clone().body(&body),
            upload.clone().body(&body),
            upload.chunked(body.as_bytes(), 50_001),
        ] {
            assert_eq!(client.send(&request).unwrap().status(), 200, "{size}");
            assert!(provider.last().body == body.as_bytes(), "{size}");
        }
    }
    let too_large = request("POST", CHAT).key(&key).chunked(&vec![b' '; (16 << 20) + 1], 1 << 20);
    assert_eq!(gateway.send(too_large).status(), 413);

    let mut client = gateway.connect();
    let expecting = request("POST", CHAT)
        .key(&key)
        .header("Expect", "100-continue")
        .header("Content-Length", 17);
    assert_eq!(client.send(&expecting).unwrap().status(), 100);
    client.write(r#"{"model":"small"}"#).unwrap();
    assert_eq!(client.receive().unwrap().status(), 200);
}

#[test]
fn large_bodies_are_passed_on_whole_over_http_2_with_a_length_or_without() {
    let (provider, authority) = (Origin::obliging(), Identity::authority());
    let site = Site::new(&format!(
        "[tls]\ncert = 'cert.pem'\nkey = 'key.pem'\n{}",
        llm(&provider.url(), "")
    ));
    site.install_certificate(&authority);
    let gateway = site.serve();
    let (key, client) = (gateway.customer("acme", "1"), authority.trusting().build().unwrap());
    for size in [10, 3 << 20] {
        let body =
            json!({ "model": "small", "input": "x".repeat(size), "report": { "total_tokens": 1 } })
                .to_string();
        for sent in
            [body.clone().into(), reqwest::blocking::Body::new(std::io::Cursor::new(body.clone()))]
        {
            let response = client
                .post(format!("https://{}{CHAT}", gateway.address))
                .bearer_auth(&key)
                .body(sent)
                .send()
                .unwrap();
            assert_eq!(
                (response.version(), response.status().as_u16()),
                (reqwest::Version::HTTP_2, 200)
            );
            assert!(provider.last().body == body.as_bytes());
        }
    }
}

#[test]
fn buffered_bodies_share_one_bound_and_one_account_gets_half() {
    let provider = Origin::with(|exchange| {
        exchange.hold();
        exchange.respond(200, "", "{}")
    });
    let (gateway, key) = Gateway::selling(&format!(
        "clients.buffer_bytes = 250000\n{}",
        llm(&provider.url(), "max_body_bytes = 110000")
    ));
    let large = |key: &str| chat(key, json!({ "input": "x".repeat(100_000) }));
    let (mut first, mut second) = (gateway.connect(), gateway.connect());
    first.write(large(&key).bytes()).unwrap();
    provider.await_hits(1);
    assert_eq!(gateway.send(large(&key)).verdict(), (503, "request.buffer.full"));
    second.write(large(&gateway.customer("second", "1")).bytes()).unwrap();
    provider.await_hits(2);
    assert_eq!(
        gateway.send(large(&gateway.customer("third", "1"))).verdict(),
        (503, "request.buffer.full")
    );
    provider.release();
    assert_eq!(
        [first.receive().unwrap(), second.receive().unwrap(), gateway.send(large(&key))]
            .map(|it| it.status()),
        [200; 3]
    );
}

#[test]
fn token_limits_hold_the_bound_and_keep_only_what_was_used() {
    let provider = Origin::obliging();
    let (gateway, _) = Gateway::selling(&llm(&provider.url(), ""));
    // The bound is 87 bytes and 100 tokens; 150 are used.
    let call = |key: &str| {
        gateway.send(chat(key, json!({ "max_tokens": 100, "report": { "prompt_tokens": 60, "completion_tokens": 90 } })))
    };
    gateway.start_of_next_month();
    for (limit, verdict) in [
        ("tpm", (429, "limit.tpm")),
        ("tpd", (429, "limit.tpd")),
        ("daily_tokens", (429, "quota.tokens.period")),
        ("monthly_tokens", (429, "quota.tokens.period")),
        ("lifetime_tokens", (403, "quota.tokens.lifetime")),
    ] {
        let key = gateway.key_with(json!({ "limits": { limit: 490 } }));
        assert_eq!([(); 3].map(|()| call(&key).status()), [200; 3], "{limit}");
        let refusal = call(&key);
        assert_eq!(refusal.verdict(), verdict);
        match verdict {
            (429, _) => gateway.obey(&refusal),
            _ => gateway.advance_clock(Duration::from_hours(24 * 400)),
        }
        assert_eq!(call(&key).status(), if verdict.0 == 429 { 200 } else { 403 }, "{limit}");
    }
    assert_eq!(
        call(&gateway.key_with(json!({ "limits": { "tpm": 100 } }))).verdict(),
        (400, "request.tokens.over_rate")
    );
}
