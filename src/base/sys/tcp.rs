//! What only the kernel knows about a TCP connection.

use std::io;
use std::net::{Shutdown, TcpStream};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, RawFd};

/// Bytes that were written and that the peer has not acknowledged yet.
pub fn unacknowledged(socket: BorrowedFd<'_>) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: this request writes one `int`, and on failure nothing.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
    bytes.try_into().unwrap_or(0)
}

/// A second handle on an upstream's socket. It is a duplicate, so it can never come to mean another
/// connection, as a bare descriptor number can.
pub struct TcpHandle(TcpStream);

impl TcpHandle {
    /// Pingora's hooks get only a descriptor's number. This fails unless that number is a socket that
    /// is connected to `peer_port`.
    pub fn duplicate(fd: RawFd, peer_port: u16) -> io::Result<Self> {
        // SAFETY: the kernel checks the number, and a descriptor that it returns is new and ours alone.
        let stream = match unsafe { libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, 0) } {
            ..0 => return Err(io::Error::last_os_error()),
            new => unsafe { TcpStream::from_raw_fd(new) },
        };
        match stream.peer_addr() {
            Ok(actual) if actual.port() == peer_port => Ok(Self(stream)),
            // A connection that the peer has just reset has no address, and nothing to harm.
            Err(error) if error.kind() == io::ErrorKind::NotConnected => Ok(Self(stream)),
            Ok(_) => Err(io::Error::other("the descriptor is not the upstream's socket")),
            Err(error) => Err(error),
        }
    }

    /// Makes every read and write on the connection end at once.
    pub fn cut(&self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }

    /// How many bytes the peer's kernel has acknowledged in the life of the connection.
    #[cfg(target_os = "linux")]
    pub fn acknowledged(&self) -> Option<u64> {
        let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
        // SAFETY: all zeros is a valid `tcp_info`, and the kernel writes at most `length` bytes to it.
        let (status, info) = unsafe {
            let mut info: libc::tcp_info = std::mem::zeroed();
            let into = (&raw mut info).cast();
            (
                libc::getsockopt(
                    self.0.as_raw_fd(),
                    libc::IPPROTO_TCP,
                    libc::TCP_INFO,
                    into,
                    &mut length,
                ),
                info,
            )
        };
        // A connected socket has at least its SYN acknowledged, so zero means the kernel does not say.
        (status == 0 && info.tcpi_bytes_acked > 0).then_some(info.tcpi_bytes_acked)
    }

    #[cfg(not(target_os = "linux"))]
    pub fn acknowledged(&self) -> Option<u64> {
        None
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::{Read, Write};
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_close_acknowledges_a_request_only_if_it_arrived() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        for origin_reads_it in [false, true] {
            let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            let origin = Some(listener.accept().unwrap().0).filter(|_| origin_reads_it);
            let port = listener.local_addr().unwrap().port();
            assert!(TcpHandle::duplicate(client.as_raw_fd(), !port).is_err());
            let handle = TcpHandle::duplicate(client.as_raw_fd(), port).unwrap();
            let before = handle.acknowledged().unwrap();

            client.write_all(b"POST").unwrap();
            if let Some(mut origin) = origin {
                origin.read_exact(&mut [0; 4]).unwrap();
            }

            assert_eq!(client.read(&mut [0]).unwrap(), 0);
            assert_eq!(handle.acknowledged().unwrap() > before, origin_reads_it);
        }
    }
}
