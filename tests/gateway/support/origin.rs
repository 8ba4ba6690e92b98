//! An upstream that records what it gets and can misbehave on request.

use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::Duration;

use openssl::ssl::SslAcceptor;
use rustix::net::{AddressFamily, SocketType};

use super::{Message, PATIENCE, chunk, wait_until};

pub const CHUNKED_HEAD: &str =
    "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n";

pub trait Duplex: Read + Write {}
impl<T: Read + Write> Duplex for T {}

/// A connection whose reads begin with what came along with the request's head.
struct Buffered<'a, S>(&'a mut BufReader<S>);

impl<S: Read> Read for Buffered<'_, S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl<S: Write> Write for Buffered<'_, S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.get_mut().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.get_mut().flush()
    }
}

/// One request, and the means to answer it. An error from a handler closes the connection.
pub struct Exchange<'a> {
    pub request: &'a Message,
    /// How many requests this connection has carried before.
    pub earlier: usize,
    pub stream: &'a mut dyn Duplex,
    socket: &'a TcpStream,
    shared: &'a Shared,
}

type Handler = dyn Fn(&mut Exchange<'_>) -> io::Result<()> + Send + Sync;

#[derive(Default)]
struct Shared {
    requests: Mutex<Vec<Message>>,
    connections: AtomicUsize,
    closed: AtomicUsize,
    released: Mutex<bool>,
    release: Condvar,
    stopped: AtomicBool,
    skips_bodies: AtomicBool,
}

pub struct Origin {
    pub address: SocketAddr,
    shared: Arc<Shared>,
}

impl Exchange<'_> {
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.stream.write_all(bytes.as_ref())
    }

    pub fn respond(
        &mut self,
        status: u16,
        headers: &str,
        body: impl AsRef<[u8]>,
    ) -> io::Result<()> {
        let head = format!(
            "HTTP/1.1 {status} Whatever\r\n{headers}Content-Length: {}\r\n\r\n",
            body.as_ref().len()
        );
        let body = if self.request.first_line.starts_with("HEAD ") { &[] } else { body.as_ref() };
        self.write([head.as_bytes(), body].concat())
    }

    pub fn close(&self) -> io::Result<()> {
        Err(io::ErrorKind::ConnectionAborted.into())
    }

    pub fn reset(&self) -> io::Result<()> {
        rustix::net::sockopt::set_socket_linger(self.socket, Some(Duration::ZERO))?;
        self.close()
    }

    /// Waits for [`Origin::release`].
    pub fn hold(&self) {
        let released = self.shared.released.lock().unwrap();
        drop(self.shared.release.wait_timeout_while(released, PATIENCE, |released| !*released));
    }

    /// Writes a byte at a time, too quickly for any read timeout, until the peer has gone.
    pub fn drip(&mut self, piece: &[u8]) -> io::Result<()> {
        for _ in 0..PATIENCE.as_millis() / 20 {
            self.write(piece)?;
            thread::sleep(Duration::from_millis(20));
        }
        self.close()
    }

    /// Like a server with a read timeout: closes once the peer has been silent for `timeout`.
    pub fn read_until_silent(&mut self, timeout: Duration) -> io::Result<()> {
        self.socket.set_read_timeout(Some(timeout))?;
        while self.stream.read(&mut [0; 4096])? > 0 {}
        self.close()
    }

    /// Like a server with a write timeout: sends chunks until one has waited for `timeout`.
    pub fn write_until_blocked(&mut self, timeout: Duration) -> io::Result<()> {
        self.socket.set_write_timeout(Some(timeout))?;
        let piece = chunk([b'x'; 1 << 16]);
        (0..4096).try_for_each(|_| self.write(&piece)).and(self.close())
    }

    /// Behaves as the last segment of the path says, and otherwise echoes the body or says `ok`.
    pub fn as_asked(&mut self) -> io::Result<()> {
        let request = self.request;
        match request.target().rsplit('/').next().unwrap() {
            "hold" => {
                self.hold();
                self.respond(200, "", "ok")
            }
            "stream" => {
                self.write([CHUNKED_HEAD.as_bytes(), &chunk("data: 1\n\n")].concat())?;
                self.hold();
                self.write([chunk("data: 2\n\n"), chunk("")].concat())
            }
            "close" => self.close(),
            "reset" => self.reset(),
            "garbage" => self.write("SSH-2.0-hunter2\r\n\r\n"),
            "cut-length" => {
                self.write("HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nhalf").and(self.close())
            }
            "cut-chunks" => {
                self.write([CHUNKED_HEAD.as_bytes(), &chunk("half")].concat()).and(self.close())
            }
            "unframed" => self.write("HTTP/1.0 200 OK\r\n\r\nto the end").and(self.close()),
            "no-content" => self.write("HTTP/1.1 204 No Content\r\n\r\n"),
            "empty" => self.respond(200, "", ""),
            last => match last.strip_prefix("status-") {
                Some(status) => self.respond(
                    status.parse().unwrap(),
                    "Location: /elsewhere\r\n",
                    "from upstream",
                ),
                None if request.body.is_empty() => self.respond(200, "", "ok"),
                None => self.respond(200, "", &request.body),
            },
        }
    }
}

impl Origin {
    pub fn start() -> Self {
        Self::with(|exchange| exchange.as_asked())
    }

    pub fn with(
        handler: impl Fn(&mut Exchange<'_>) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self::on(ClosedPort::new().listen(), None, Arc::new(handler))
    }

    /// Like [`Self::start`], but it answers a request's `X-Cost` with the same header.
    pub fn reporting() -> Self {
        Self::with(|exchange| match exchange.request.header("x-cost") {
            Some(units) => exchange.respond(200, &format!("X-Cost: {units}\r\n"), "ok"),
            None => exchange.as_asked(),
        })
    }

    /// Calls `handler` as soon as a request's head has come, and never reads its body.
    pub fn eager(
        handler: impl Fn(&mut Exchange<'_>) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let origin = Self::with(handler);
        origin.shared.skips_bodies.store(true, SeqCst);
        origin
    }

    pub fn at(listener: TcpListener) -> Self {
        Self::on(listener, None, Arc::new(|exchange| exchange.as_asked()))
    }

    pub fn tls(acceptor: SslAcceptor) -> Self {
        Self::tls_with(acceptor, |exchange| exchange.as_asked())
    }

    pub fn tls_with(
        acceptor: SslAcceptor,
        handler: impl Fn(&mut Exchange<'_>) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self::on(ClosedPort::new().listen(), Some(acceptor), Arc::new(handler))
    }

    fn on(listener: TcpListener, tls: Option<SslAcceptor>, handler: Arc<Handler>) -> Self {
        let origin = Self { address: listener.local_addr().unwrap(), shared: Arc::default() };
        let shared = origin.shared.clone();
        thread::spawn(move || {
            for socket in listener.incoming().flatten().take_while(|_| !shared.stopped.load(SeqCst))
            {
                let (shared, handler, tls) = (shared.clone(), handler.clone(), tls.clone());
                shared.connections.fetch_add(1, SeqCst);
                thread::spawn(move || {
                    let _ = match tls.map(|tls| tls.accept(&socket)) {
                        Some(Ok(stream)) => serve(stream, &socket, &shared, &*handler),
                        Some(Err(_)) => Ok(()),
                        None => serve(&socket, &socket, &shared, &*handler),
                    };
                    drop(socket);
                    shared.closed.fetch_add(1, SeqCst);
                });
            }
        });
        origin
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn requests(&self) -> Vec<Message> {
        self.shared.requests.lock().unwrap().clone()
    }

    pub fn last(&self) -> Message {
        self.shared.requests.lock().unwrap().last().expect("nothing reached the origin").clone()
    }

    pub fn hits(&self) -> usize {
        self.shared.requests.lock().unwrap().len()
    }

    pub fn connections(&self) -> usize {
        self.shared.connections.load(SeqCst)
    }

    pub fn closed(&self) -> usize {
        self.shared.closed.load(SeqCst)
    }

    #[track_caller]
    pub fn await_hits(&self, hits: usize) {
        wait_until("requests to reach the origin", || self.hits() >= hits);
    }

    /// Lets every held response go, now and from now on.
    pub fn release(&self) {
        *self.shared.released.lock().unwrap() = true;
        self.shared.release.notify_all();
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.release();
        self.shared.stopped.store(true, SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}

fn serve(
    stream: impl Duplex,
    socket: &TcpStream,
    shared: &Shared,
    handler: &Handler,
) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let mut stream = BufReader::new(stream);
    for earlier in 0.. {
        let mut request = Message::read_head(&mut stream)?;
        if !shared.skips_bodies.load(SeqCst) {
            request.read_body(&mut stream)?;
        }
        shared.requests.lock().unwrap().push(request.clone());
        handler(&mut Exchange {
            request: &request,
            earlier,
            stream: &mut Buffered(&mut stream),
            socket,
            shared,
        })?;
    }
    Ok(())
}

/// A port that refuses connections, and that no other test can take meanwhile.
pub struct ClosedPort {
    pub address: SocketAddr,
    socket: OwnedFd,
}

impl ClosedPort {
    pub fn new() -> Self {
        let socket = rustix::net::socket_with(
            AddressFamily::INET,
            SocketType::STREAM,
            rustix::net::SocketFlags::CLOEXEC,
            None,
        )
        .unwrap();
        rustix::net::bind(&socket, &SocketAddr::from(([127, 0, 0, 1], 0))).unwrap();
        Self { address: rustix::net::getsockname(&socket).unwrap().try_into().unwrap(), socket }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn listen(self) -> TcpListener {
        rustix::net::listen(&self.socket, 1024).unwrap();
        self.socket.into()
    }
}
