//! Answers that an HTTP/2 client, here curl, must be able to read.

use crate::support::*;

#[test]
fn a_refusal_that_comes_during_an_upload_reaches_curl() {
    let origin = Origin::eager(|exchange| {
        let status = exchange.request.target().rsplit('/').next().unwrap().parse().unwrap();
        exchange.respond(status, "Connection: close\r\n", "early")?;
        match exchange.request.target().starts_with("/close") {
            true => exchange.close(),
            false => exchange.read_until_silent(PATIENCE),
        }
    });
    let small =
        format!("[[apis]]\nslug = 'small'\nupstream = '{}'\nmax_body_bytes = 10", origin.url());
    let (gateway, key) = Gateway::selling_over_tls(&api(&origin.url(), &small));
    let broke = gateway.customer("broke", "0");
    for bytes in [100_000, 3_000_000] {
        gateway.write("body", vec![b'x'; bytes]);
        let body = format!("@{}", gateway.path("body").display());
        for (path, key, status) in [
            (SHOP, &*broke, 402),
            (SHOP, "wrong", 401),
            ("/v1/call/small", &key, 413),
            ("/v1/call/shop/413", &key, 413),
            ("/v1/call/shop/close/413", &key, 413),
        ] {
            for attempt in 0..3 {
                let ran = gateway
                    .curl(path, &["-H", &format!("X-Api-Key: {key}"), "--data-binary", &body]);
                assert_eq!(
                    (ran.ok, ran.output),
                    (true, format!("{status} 2")),
                    "{path} {bytes} {attempt}"
                );
            }
        }
    }
}

#[test]
fn a_loosely_framed_response_is_mended_for_http_2() {
    const ANSWERS: [(u16, &str); 6] = [
        (200, "Content-Length: 2\r\nContent-Length: 2\r\n\r\nok"),
        (200, "Content-Length: 2, 2\r\n\r\nok"),
        (200, "Content-Length: 0, 0\r\n\r\n"),
        (200, "Content-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n"),
        (204, "Content-Length: 2\r\n\r\n"),
        (204, "Transfer-Encoding: chunked\r\n\r\n"),
    ];
    let origin = Origin::with(|exchange| {
        let (status, rest) = ANSWERS[exchange.request.target()[1..].parse::<usize>().unwrap()];
        exchange.write(format!("HTTP/1.1 {status} Fine\r\n{rest}"))
    });
    let (gateway, key) = Gateway::selling_over_tls(&api(&origin.url(), ""));
    for (index, (status, rest)) in ANSWERS.iter().enumerate() {
        for (option, version) in [("--http2", "2"), ("--http1.1", "1.1")] {
            let ran = gateway
                .curl(&shop(&format!("/{index}")), &[option, "-H", &format!("X-Api-Key: {key}")]);
            assert_eq!((ran.ok, ran.output), (true, format!("{status} {version}")), "{rest}");
        }
    }
    assert_eq!(gateway.charges().len(), 2 * ANSWERS.len());
}
