//! HTTP/1 spelled out, because a real client would tidy up the very things under test.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::{PATIENCE, Value};

/// A request or a response.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub first_line: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Message {
    pub fn read_head(stream: &mut impl BufRead) -> io::Result<Self> {
        let mut message = Self { first_line: read_line(stream)?, ..Self::default() };
        while let Some((name, value)) = read_line(stream)?.split_once(':') {
            message.headers.push((name.to_lowercase(), value.trim().to_owned()));
        }
        Ok(message)
    }

    /// Fails if the body is cut short.
    pub fn read_body(&mut self, stream: &mut impl BufRead) -> io::Result<()> {
        if self.header("transfer-encoding").is_some() {
            while let Some(chunk) = read_chunk(stream)? {
                self.body.extend(chunk);
            }
        } else if let Some(length) = self.header("content-length") {
            self.body = vec![0; length.parse().unwrap()];
            stream.read_exact(&mut self.body)?;
        } else if self.first_line.starts_with("HTTP/")
            && !matches!(self.status(), 100..200 | 204 | 304)
        {
            stream.read_to_end(&mut self.body)?;
        }
        Ok(())
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.all(name).first().copied()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        self.headers.iter().filter(|(it, _)| it == name).map(|(_, value)| value.as_str()).collect()
    }

    pub fn target(&self) -> &str {
        self.first_line.split(' ').nth(1).unwrap()
    }

    pub fn status(&self) -> u16 {
        self.target().parse().unwrap()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body)
            .unwrap_or_else(|_| panic!("not JSON: {}\n{}", self.first_line, self.text()))
    }

    /// The status, with the reason if Tollgate made the response.
    pub fn verdict(&self) -> (u16, &str) {
        (self.status(), self.header("tollgate-error").unwrap_or_default())
    }
}

fn read_line(stream: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    stream.read_line(&mut line)?;
    line.strip_suffix("\r\n").map(str::to_owned).ok_or(io::ErrorKind::UnexpectedEof.into())
}

pub fn read_chunk(stream: &mut impl BufRead) -> io::Result<Option<Vec<u8>>> {
    let mut chunk =
        vec![0; usize::from_str_radix(&read_line(stream)?, 16).map_err(io::Error::other)?];
    stream.read_exact(&mut chunk)?;
    read_line(stream)?;
    Ok(Some(chunk).filter(|chunk| !chunk.is_empty()))
}

pub fn chunk(data: impl AsRef<[u8]>) -> Vec<u8> {
    [format!("{:x}\r\n", data.as_ref().len()).as_bytes(), data.as_ref(), b"\r\n"].concat()
}

#[derive(Clone)]
pub struct Request {
    line: String,
    headers: String,
    body: Vec<u8>,
}

pub fn get(target: &str) -> Request {
    request("GET", target)
}

pub const SWITCHING_HEAD: &str =
    "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\r\n";

pub fn websocket(target: &str) -> Request {
    get(target).header("Connection", "Upgrade").header("Upgrade", "websocket")
}

pub fn post(target: &str, body: impl AsRef<[u8]>) -> Request {
    request("POST", target).body(body)
}

pub fn request(method: &str, target: &str) -> Request {
    Request {
        line: format!("{method} {target} HTTP/1.1"),
        headers: "Host: gateway.test\r\n".into(),
        body: Vec::new(),
    }
}

impl Request {
    pub fn header(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.headers += &format!("{name}: {value}\r\n");
        self
    }

    pub fn key(self, key: &str) -> Self {
        self.header("X-Api-Key", key)
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("Authorization", format!("Bearer {token}"))
    }

    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        Self { body: body.as_ref().to_vec(), ..self }.header("Content-Length", body.as_ref().len())
    }

    pub fn chunked(self, body: &[u8], chunk_bytes: usize) -> Self {
        let body = body.chunks(chunk_bytes).map(chunk).chain([chunk("")]).flatten().collect();
        Self { body, ..self }.header("Transfer-Encoding", "chunked")
    }

    pub fn http_10(self) -> Self {
        Self { line: self.line.replace("HTTP/1.1", "HTTP/1.0"), ..self }
    }

    pub fn bytes(&self) -> Vec<u8> {
        [format!("{}\r\n{}\r\n", self.line, self.headers).as_bytes(), &self.body].concat()
    }
}

pub struct Client(pub BufReader<TcpStream>);

impl Client {
    pub fn connect(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_nodelay(true)?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.0.get_mut().write_all(bytes.as_ref())
    }

    /// Sends the request and reads only the head of the answer.
    pub fn begin(&mut self, request: &Request) -> io::Result<Message> {
        self.write(request.bytes())?;
        Message::read_head(&mut self.0)
    }

    pub fn send(&mut self, request: &Request) -> io::Result<Message> {
        let mut response = self.begin(request)?;
        if !request.line.starts_with("HEAD ") {
            response.read_body(&mut self.0)?;
        }
        Ok(response)
    }

    pub fn receive(&mut self) -> io::Result<Message> {
        let mut response = Message::read_head(&mut self.0)?;
        response.read_body(&mut self.0).map(|()| response)
    }

    pub fn next_chunk(&mut self) -> io::Result<Option<String>> {
        Ok(read_chunk(&mut self.0)?.map(|chunk| String::from_utf8(chunk).unwrap()))
    }

    /// Waits for the other side to close, and says whether it did.
    pub fn is_closed(&mut self) -> bool {
        match self.0.read_to_end(&mut Vec::new()) {
            Ok(_) => true,
            Err(error) => error.kind() == io::ErrorKind::ConnectionReset,
        }
    }
}
