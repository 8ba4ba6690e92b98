//! A caller pays for the cuts that it causes, and the upstream's failures stay free.

use std::io::Read;
use std::time::Duration;

use crate::support::*;

/// How long these origins wait for a peer. It is well above what the gateway takes for a stall.
const ORIGIN_PATIENCE: Duration = Duration::from_millis(1500);

/// Gives all its output at once, and then waits for the end of the request.
fn duplex_origin() -> Origin {
    Origin::eager(|exchange| {
        exchange.write([CHUNKED_HEAD.as_bytes(), &chunk("all the output")].concat())?;
        match exchange.request.target() {
            "/crash" => exchange.close(),
            "/impatient" => exchange.read_until_silent(ORIGIN_PATIENCE),
            _ => exchange.read_until_silent(PATIENCE),
        }
    })
}

/// Sends a chunked request without its last chunk, and reads the output.
fn withhold_last_chunk(gateway: &Gateway, path: &str, key: &str) -> Client {
    let mut client = gateway.connect();
    let head = request("POST", &shop(path)).key(key).header("Transfer-Encoding", "chunked");
    client.write([head.bytes(), chunk("all the data")].concat()).unwrap();
    assert_eq!(Message::read_head(&mut client.0).unwrap().status(), 200);
    assert_eq!(client.next_chunk().unwrap().unwrap(), "all the output");
    client
}

/// The API's settings, the path, and the balance afterwards.
const UNFINISHED_UPLOADS: [(&str, &str, &str); 4] = [
    ("timeout = '400ms'", "", "0.99"),
    ("deadline = '400ms'", "", "0.99"),
    ("", "/impatient", "0.99"),
    ("", "/crash", "1.00"),
];

#[test]
fn withholding_the_last_chunk_is_charged_unless_the_origin_crashes() {
    for (settings, path, balance) in UNFINISHED_UPLOADS {
        let origin = duplex_origin();
        let (gateway, key) = Gateway::selling(&api(&origin.url(), settings));
        assert!(withhold_last_chunk(&gateway, path, &key).next_chunk().is_err());
        assert_eq!(gateway.balance(), balance, "{settings}{path}");
    }
}

#[test]
fn leaving_an_http_2_upload_open_is_charged_unless_the_origin_crashes() {
    for (settings, path, balance) in UNFINISHED_UPLOADS {
        // Over HTTP/2 a head can be lost with its stream, so this origin breaks only when told to.
        let origin = Origin::eager(move |exchange| {
            exchange.write([CHUNKED_HEAD.as_bytes(), &chunk("all the output")].concat())?;
            match path {
                "/crash" => exchange.hold(),
                "/impatient" => exchange.read_until_silent(ORIGIN_PATIENCE)?,
                _ => exchange.read_until_silent(PATIENCE)?,
            }
            exchange.close()
        });
        let (gateway, key) = Gateway::selling_over_tls(&api(&origin.url(), settings));
        let mut call = Http2Call::post(&gateway, (SHOP, &key), "all the data", false, 1 << 16);
        origin.release();
        assert!(!call.read().1);
        assert_eq!(gateway.balance(), balance, "{settings}{path}");
    }
}

#[test]
fn breaking_the_upload_after_the_output_is_charged() {
    let origin = duplex_origin();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), "max_body_bytes = 100"));
    for rest in [b"not a chunk\r\n".to_vec(), chunk([b'x'; 200])] {
        let mut client = withhold_last_chunk(&gateway, "", &key);
        client.write(rest).unwrap();
        assert!(client.is_closed());
    }
    assert_eq!(gateway.balance(), "0.98");
}

#[test]
fn an_http_2_window_kept_shut_until_the_deadline_is_charged() {
    let origin = Origin::with(|exchange| {
        exchange.write(CHUNKED_HEAD).and_then(|()| exchange.drip(&chunk("a word ")))
    });
    let (gateway, key) = Gateway::selling_over_tls(&api(&origin.url(), "deadline = '600ms'"));
    let mut call = Http2Call::post(&gateway, (SHOP, &key), "", true, 1);
    wait_until("the deadline", || origin.closed() == 1);
    assert!(call.read().0.starts_with(b"a"));
    assert_eq!(gateway.balance(), "0.99");

    let mut prompt = Http2Call::post(&gateway, (SHOP, &key), "", true, 1 << 16);
    assert!(!prompt.read().1);
    assert_eq!(gateway.balance(), "0.99", "here only the origin was slow");
}

#[test]
fn resetting_an_http_2_stream_after_its_head_is_charged() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling_over_tls(&api(&origin.url(), ""));
    let mut call = Http2Call::post(&gateway, (&shop("/stream"), &key), "", true, 1);
    call.upload.send_reset(h2::Reason::INTERNAL_ERROR);
    assert!(!call.read().1);
    drop(call);
    assert_eq!(gateway.balance(), "0.99");
}

#[test]
fn not_reading_until_the_origin_gives_up_is_charged_flat_or_metered() {
    let origin = Origin::with(|exchange| {
        exchange.write(CHUNKED_HEAD).and_then(|()| exchange.write_until_blocked(ORIGIN_PATIENCE))
    });
    let config = api(&origin.url(), "") + &llm(&origin.url(), "");
    let ((plain, plain_key), (secure, secure_key)) =
        (Gateway::selling(&config), Gateway::selling_over_tls(&config));
    let body = r#"{"model":"small"}"#;
    let calls = [SHOP, CHAT].map(|path| {
        let mut client = plain.connect();
        client.begin(&post(path, body).key(&plain_key)).unwrap();
        (client, Http2Call::post(&secure, (path, &secure_key), body, true, 1 << 16))
    });
    wait_until("the origin to give up", || origin.closed() == 4);
    for (mut client, mut call) in calls {
        assert!(std::io::copy(&mut client.0, &mut std::io::sink()).unwrap() > 1 << 16);
        assert!(call.read().0.len() > 1 << 16);
    }
    for gateway in [plain, secure] {
        gateway.balance();
        assert_eq!(gateway.charges().len(), 2);
    }
}

#[test]
fn a_large_response_that_the_origin_leaves_unfinished_is_free() {
    const BYTES: u64 = 16 << 20;
    let origin = Origin::with(|exchange| {
        exchange.write(format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", BYTES + 1))?;
        exchange.write(vec![b'x'; BYTES as usize])?;
        exchange.hold();
        exchange.close()
    });
    let (gateway, key) = Gateway::selling(&api(&origin.url(), "deadline = '3s'"));
    let mut client = gateway.connect();
    client.begin(&get(SHOP).key(&key)).unwrap();
    std::io::copy(&mut client.0.by_ref().take(BYTES), &mut std::io::sink()).unwrap();
    assert!(client.is_closed());
    assert_eq!(gateway.balance(), "1.00");
}

#[test]
fn a_call_that_its_caller_holds_open_until_a_stop_is_charged() {
    let origin = duplex_origin();
    let config = format!("drain_timeout = '1s'\n{}", api(&origin.url(), ""));
    let (gateway, key) = Gateway::selling(&config);
    let _client = withhold_last_chunk(&gateway, "", &key);
    assert_eq!(gateway.stop().serve().balance(), "0.99");
}

#[test]
fn asking_for_a_range_does_not_dodge_a_billable_200() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), "billable = ['200']"));
    for status in ["/status-206", "/status-202"] {
        gateway.call(status, &key);
    }
    assert_eq!(gateway.balance(), "0.99");
}

#[test]
fn a_signed_body_is_metered_whatever_its_method_framing_and_size() {
    let provider = Origin::with(|exchange| {
        exchange
            .respond_json(&json!({ "usage": { "prompt_tokens": 1000, "completion_tokens": 0 } }))
    });
    let (gateway, _) = Gateway::selling(&llm(&provider.url(), "unlisted = 'pass'"));
    let signer = Signer::issue(&gateway);
    gateway.patch("/admin/keys/key_2", json!({ "scopes": { "models": ["small"] } }));
    for (method, size) in [("PUT", 100), ("PUT", 100_000), ("GET", 100_000), ("DELETE", 100_000)] {
        for (model, status) in [("small", 200), ("large", 403)] {
            let body = json!({ "model": model, "input": "x".repeat(size) }).to_string();
            let nonce = format!("{method}-{size}-{model}");
            let signed = signer.sign(request(method, CHAT), unix_now(), &nonce, body.as_bytes());
            let response = gateway.send(signed.chunked(body.as_bytes(), 4096));
            assert_eq!(response.status(), status, "{nonce}");
        }
    }
    assert_eq!(gateway.balance(), "0.996");
}

#[test]
fn a_steady_reader_does_not_pay_for_a_response_that_the_origin_breaks_off() {
    const SENT: usize = 7 << 20;
    let origin = Origin::with(|exchange| {
        exchange.write(format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", 2 * SENT))?;
        exchange.write(vec![b'x'; SENT]).and(exchange.close())
    });
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let mut client = gateway.connect();
    let head = client.begin(&get(SHOP).key(&key)).unwrap();
    // About 1 MB a second.
    while client.0.by_ref().take(20_000).read_to_end(&mut Vec::new()).unwrap() > 0 {
        std::thread::sleep(Duration::from_millis(20));
    }
    assert_eq!(gateway.balance(), "1.00");

    assert_eq!(gateway.log_of(&head)["free_cut"], true);
    assert_eq!(gateway.metric("tollgate_free_cuts_total{api=\"shop\"}"), Some(1.0));
    assert_eq!(gateway.account("acme")["free_cuts"], 1);
    let gateway = gateway.stop().serve();
    assert_eq!(gateway.account("acme")["free_cuts"], 1);
    gateway.advance_clock(Duration::from_hours(31 * 24));
    wait_until("the count to expire", || gateway.account("acme")["free_cuts"] == 0);
}

#[test]
fn using_up_the_deadline_before_the_answer_is_charged() {
    let origin = Origin::with(|exchange| {
        exchange.write([CHUNKED_HEAD.as_bytes(), &chunk("all ten rows")].concat())?;
        exchange.hold();
        exchange.close()
    });
    let (gateway, key) = Gateway::selling(&api(&origin.url(), "deadline = '3s'"));
    let signed = Signer::issue(&gateway).sign(post(SHOP, "query"), unix_now(), "a-nonce", b"query");
    let calls =
        [(post(SHOP, "query").key(&key), 2000), (signed, 2000), (post(SHOP, "query").key(&key), 0)];
    let charges = race(calls.len(), |index| {
        let ((request, held_ms), mut client) = (&calls[index], gateway.connect());
        client.write(request.bytes().strip_suffix(b"y").unwrap()).unwrap();
        std::thread::sleep(Duration::from_millis(*held_ms));
        client.write("y").unwrap();
        let head = Message::read_head(&mut client.0).unwrap();
        assert_eq!(client.next_chunk().unwrap().unwrap(), "all ten rows");
        gateway.log_of(&head)["charge"].clone()
    });
    assert_eq!(charges, ["0.01", "0.01", "0.00"]);
}

#[test]
fn a_model_that_gives_no_output_until_the_deadline_is_free() {
    let opening = json!({ "type": "message_start", "message": { "usage": { "input_tokens": 9, "output_tokens": 1 } } });
    let role = json!({ "choices": [{ "delta": { "role": "assistant", "content": "" } }] });
    let beginnings = [
        String::new(),
        ": ping\n\n".into(),
        event(&opening),
        event(&role),
        event(&chat_delta("Hi")),
    ];
    let provider = Origin::with(|exchange| {
        exchange.write(CHUNKED_HEAD)?;
        let beginning = exchange.request.json()["beginning"].as_str().unwrap().to_owned();
        if !beginning.is_empty() {
            exchange.write(chunk(beginning))?;
        }
        exchange.hold();
        exchange.close()
    });
    let (gateway, key) = Gateway::selling(&llm(&provider.url(), "deadline = '2s'"));
    let are_free = race(beginnings.len(), |index| {
        let body = json!({ "model": "small", "stream": true, "beginning": beginnings[index] });
        let mut client = gateway.connect();
        let head = client.begin(&post(CHAT, body.to_string()).key(&key)).unwrap();
        assert_eq!(head.status(), 200);
        gateway.log_of(&head)["charge"] == "0.00"
    });
    assert_eq!(are_free, [true, true, true, true, false]);
}

#[test]
fn a_reader_that_takes_a_burst_and_then_works_through_it_does_not_pay_for_a_broken_response() {
    const SENT: usize = 30 << 20;
    let origin = Origin::with(|exchange| {
        exchange.write(format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", 2 * SENT))?;
        exchange.write(vec![b'x'; SENT]).and(exchange.close())
    });
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let mut client = gateway.connect();
    client.begin(&get(SHOP).key(&key)).unwrap();
    client.0.read_exact(&mut vec![0; 2 << 20]).unwrap();
    std::thread::sleep(Duration::from_secs(2));
    assert!(client.is_closed());
    assert_eq!(gateway.balance(), "1.00");
}
