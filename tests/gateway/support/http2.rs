//! An HTTP/2 caller that decides for itself when to send and when to open its window.

use std::pin::Pin;
use std::process::Command;

use bytes::Bytes;
use openssl::ssl::{SslConnector, SslMethod, SslVerifyMode};
use tokio::runtime::Runtime;

use super::{Gateway, Identity, PATIENCE, Ran, Site, run};

/// One request on a connection of its own.
pub struct Http2Call {
    pub upload: h2::SendStream<Bytes>,
    response: h2::RecvStream,
    runtime: Runtime,
}

impl Gateway {
    /// Like [`Gateway::selling`], with TLS and so with HTTP/2.
    pub fn selling_over_tls(config: &str) -> (Self, String) {
        let site = Site::new(&format!("tls.cert = 'cert.pem'\ntls.key = 'key.pem'\n{config}"));
        site.install_certificate(&Identity::authority());
        let gateway = site.serve();
        let key = gateway.customer("acme", "1.00");
        (gateway, key)
    }

    /// Calls over TLS. The output is the status and the version of HTTP, such as `200 2`.
    pub fn curl(&self, path: &str, options: &[&str]) -> Ran {
        let mut curl = Command::new("curl");
        curl.args(["-q", "-sSk", "--noproxy", "*", "-m", "20", "-o", "/dev/null"]).args(options);
        curl.args(["-w", "%{http_code} %{http_version}"]);
        run(curl.arg(format!("https://{}{path}", self.address)))
    }
}

impl Http2Call {
    /// POSTs `body`, and returns once the response's head has come. The stream's window is
    /// `window` bytes, and opens further only as [`Self::read`] is called.
    pub fn post(
        gateway: &Gateway,
        (path, key): (&str, &str),
        body: &str,
        ends_upload: bool,
        window: u32,
    ) -> Self {
        let request = http::Request::post(format!("https://gateway.test{path}"))
            .header("x-api-key", key)
            .header("x-request-id", path);
        Self::send(gateway, request, &[body], ends_upload, window)
    }

    /// Likewise, with a DATA frame for each of `frames`. With none, the head ends the request.
    pub fn send(
        gateway: &Gateway,
        request: http::request::Builder,
        frames: &[&str],
        ends_upload: bool,
        window: u32,
    ) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let (upload, response) = runtime.block_on(async {
            let mut tls = SslConnector::builder(SslMethod::tls_client()).unwrap();
            tls.set_verify(SslVerifyMode::NONE);
            tls.set_alpn_protos(b"\x02h2").unwrap();
            let session = tls.build().configure().unwrap().into_ssl("127.0.0.1").unwrap();
            let socket = tokio::net::TcpStream::connect(gateway.address).await.unwrap();
            let mut stream = tokio_openssl::SslStream::new(session, socket).unwrap();
            Pin::new(&mut stream).connect().await.unwrap();

            let handshake =
                h2::client::Builder::new().initial_window_size(window).handshake(stream);
            let (mut client, connection) = handshake.await.unwrap();
            tokio::spawn(connection);
            let (head, mut upload) =
                client.send_request(request.body(()).unwrap(), frames.is_empty()).unwrap();
            for (frame, count) in frames.iter().zip(1..) {
                upload
                    .send_data(frame.to_string().into(), ends_upload && count == frames.len())
                    .unwrap();
            }
            let head = tokio::time::timeout(PATIENCE, head).await.unwrap().unwrap();
            assert_eq!(head.status(), 200);
            (upload, head.into_body())
        });
        Self { upload, response, runtime }
    }

    /// All that the response brings, and whether it ended in order.
    pub fn read(&mut self) -> (Vec<u8>, bool) {
        self.runtime.block_on(async {
            let mut body = Vec::new();
            loop {
                match tokio::time::timeout(PATIENCE, self.response.data()).await.unwrap() {
                    Some(Ok(piece)) => {
                        let _ = self.response.flow_control().release_capacity(piece.len());
                        body.extend(piece);
                    }
                    end => return (body, end.is_none()),
                }
            }
        })
    }
}
