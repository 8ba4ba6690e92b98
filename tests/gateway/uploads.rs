//! Request bodies that are large, streamed or oddly cut, and upstreams that answer before they end.

use std::io::{self, Read, Write};

use crate::support::*;

const LARGE: usize = 15_000_000;

fn over_http_2(method: &str, key: &str) -> http::request::Builder {
    http::Request::builder()
        .method(method)
        .uri(format!("https://gateway.test{SHOP}"))
        .header("x-api-key", key)
}

/// Sends each piece of the body back twice, and reads no more until that has been taken.
fn doubling_origin() -> Origin {
    Origin::eager(|exchange| {
        let mut left: usize = exchange.request.header("content-length").unwrap().parse().unwrap();
        exchange.write(CHUNKED_HEAD)?;
        let mut piece = vec![0; 1 << 16];
        while left > 0 {
            let read @ 1.. = exchange.stream.read(&mut piece)? else { return exchange.close() };
            left -= read;
            exchange.write(chunk(piece[..read].repeat(2)))?;
        }
        exchange.write(chunk(""))
    })
}

/// Reads the answer while another thread sends the request.
fn send_while_reading(gateway: &Gateway, request: &Request) -> io::Result<Message> {
    let mut client = gateway.connect();
    let (mut writer, bytes) = (client.0.get_ref().try_clone()?, request.bytes());
    std::thread::spawn(move || writer.write_all(&bytes));
    client.receive()
}

#[test]
fn an_http_2_upload_reaches_the_upstream_whole_however_it_is_cut() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling_over_tls(&api(&origin.url(), ""));
    let (small, tiny) = (["twenty-seven bytes of data."; 300], ["x"; 5000]);
    let uploads: [&[&str]; 5] = [&["data", ""], &["a", "", "b", ""], &small, &tiny, &["data", ""]];
    for frames in uploads {
        let mut call = Http2Call::send(&gateway, over_http_2("POST", &key), frames, true, 1 << 16);
        assert_eq!(call.read(), (frames.concat().into_bytes(), true));
    }
    // A second last chunk would have been read as a request.
    let lines: Vec<_> = origin.requests().into_iter().map(|it| it.first_line).collect();
    assert_eq!(lines, ["POST / HTTP/1.1"; 5]);
    assert!(origin.connections() <= 2 && origin.closed() == 0);
}

#[test]
fn an_http_2_request_has_one_cookie_line_and_a_length_upstream() {
    let origin = Origin::start();
    let (gateway, key) =
        Gateway::selling_over_tls(&api(&origin.url(), "pass_headers = ['Cookie']"));
    for (method, frames, length) in
        [("POST", &[][..], Some("0")), ("PUT", &[""], Some("0")), ("GET", &[], None)]
    {
        let request = over_http_2(method, &key).header("cookie", "a=1").header("cookie", "b=2");
        Http2Call::send(&gateway, request, frames, true, 1 << 16).read();
        let sent = origin.last();
        assert_eq!(sent.all("cookie"), ["a=1; b=2"]);
        assert_eq!(
            (sent.header("content-length"), sent.header("transfer-encoding")),
            (length, None)
        );
    }
}

#[test]
fn an_upstream_that_answers_while_it_reads_is_relayed_whole_and_charged() {
    let origin = doubling_origin();
    let config = api(&origin.url(), "timeout = '10s'");
    let ((gateway, key), body) = (Gateway::selling(&config), vec![b'x'; LARGE]);
    let signed = Signer::issue(&gateway).sign(post(SHOP, &body), unix_now(), "a-nonce", &body);
    for request in [post(SHOP, &body).key(&key), signed] {
        assert_eq!(send_while_reading(&gateway, &request).unwrap().body.len(), 2 * LARGE);
    }
    assert_eq!(gateway.balance(), "0.98");

    let (gateway, key) = Gateway::selling_over_tls(&config);
    gateway.write("body", body);
    let (key, file) = (format!("X-Api-Key: {key}"), format!("@{}", gateway.path("body").display()));
    assert_eq!(gateway.curl(SHOP, &["-H", &key, "--data-binary", &file]).success(), "200 2");
    assert_eq!(gateway.balance(), "0.99");
}

#[test]
fn a_caller_that_reads_only_after_sending_is_not_kept_from_sending() {
    let listener = ClosedPort::new().listen();
    let (gateway, key) =
        Gateway::selling(&api(&format!("http://{}", listener.local_addr().unwrap()), ""));
    // As a server on an event loop does, it goes on reading while its answer waits.
    std::thread::spawn(move || {
        let (mut socket, _) = listener.accept()?;
        let mut reader = io::BufReader::new(socket.try_clone()?);
        let mut request = Message::read_head(&mut reader)?;
        write!(socket, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", 2 * LARGE)?;
        // It begins to read only once the answer has filled every buffer.
        let mut rest = &vec![b'y'; 2 * LARGE][..];
        socket.set_write_timeout(Some(std::time::Duration::from_millis(300)))?;
        while let Ok(written @ 1..) = socket.write(rest) {
            rest = &rest[written..];
        }
        std::thread::spawn(move || request.read_body(&mut reader));
        socket.set_write_timeout(None).and_then(|()| socket.write_all(rest))
    });
    let mut client = gateway.connect();
    client.0.get_ref().set_write_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(
        client.send(&post(SHOP, vec![b'x'; 2 * LARGE]).key(&key)).unwrap().body.len(),
        2 * LARGE
    );
}

#[test]
fn a_tunnel_carries_much_in_both_directions_at_once() {
    let origin = Origin::with(|exchange| {
        exchange.write(SWITCHING_HEAD)?;
        let mut piece = vec![0; 1 << 16];
        while let read @ 1.. = exchange.stream.read(&mut piece)? {
            exchange.write(piece[..read].repeat(2))?;
        }
        exchange.close()
    });
    let (gateway, key) = Gateway::selling(&api(&origin.url(), "websocket = true"));
    let mut client = gateway.connect();
    assert_eq!(client.begin(&websocket(SHOP).key(&key)).unwrap().status(), 101);
    let mut writer = client.0.get_ref().try_clone().unwrap();
    std::thread::spawn(move || writer.write_all(&vec![b'x'; LARGE]));
    client.0.read_exact(&mut vec![0; 2 * LARGE]).unwrap();
}

#[test]
fn an_early_refusal_of_a_large_body_reaches_the_caller() {
    let origin = Origin::eager(|exchange| {
        exchange.respond(413, "", "too large")?;
        exchange.hold();
        exchange.close()
    });
    let ((gateway, key), body) =
        (Gateway::selling(&api(&origin.url(), "timeout = '10s'")), vec![b'x'; LARGE]);
    let signed = Signer::issue(&gateway).sign(post(SHOP, &body), unix_now(), "a-nonce", &body);
    for request in [post(SHOP, &body).key(&key), signed] {
        let response = gateway.send(request);
        assert_eq!((response.verdict(), &*response.text()), ((413, ""), "too large"));
    }
    assert_eq!((origin.connections(), &*gateway.balance()), (2, "1.00"));
}

#[test]
fn a_body_that_the_upstream_leaves_unread_answers_no_other_call() {
    // It takes whatever follows a head for the next request.
    let origin = Origin::eager(|exchange| {
        if exchange.request.target() == "/hidden" {
            exchange.hold();
        }
        exchange.respond(200, "", exchange.request.target())
    });
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let mut client = gateway.connect();
    client.send(&get(&shop("/outer")).key(&key).body(get("/hidden").bytes())).unwrap();
    origin.await_hits(2);
    client.write(get(&shop("/next")).key(&key).bytes()).unwrap();
    wait_until("a second connection", || origin.connections() == 2);
    origin.release();
    assert_eq!(client.receive().unwrap().text(), "/next");
}
