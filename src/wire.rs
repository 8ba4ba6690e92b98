//! What only the kernel knows about a TCP connection.
#![allow(unsafe_code)]

use std::io;
use std::net::{Shutdown, TcpStream};
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

/// Bytes that were written and that the peer has not acknowledged yet.
pub fn unacknowledged(socket: BorrowedFd<'_>) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: this request writes one `int`, and on failure nothing.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
    bytes.try_into().unwrap_or(0)
}

/// A second handle on an upstream's socket. Being a duplicate, it can never come to mean some other connection.
pub struct Wire(TcpStream);

impl Wire {
    /// `fd` must be the descriptor that `connected_to_upstream` was just given.
    pub fn of(fd: RawFd) -> io::Result<Self> {
        // SAFETY: Pingora keeps the descriptor open for the whole of that hook.
        let borrowed = unsafe { BorrowedFd::borrow_raw(fd) };
        Ok(Self(borrowed.try_clone_to_owned()?.into()))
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
            let wire = Wire::of(client.as_raw_fd()).unwrap();
            let before = wire.acknowledged().unwrap();

            client.write_all(b"POST").unwrap();
            if let Some(mut origin) = origin {
                origin.read_exact(&mut [0; 4]).unwrap();
            }

            assert_eq!(client.read(&mut [0]).unwrap(), 0);
            assert_eq!(wire.acknowledged().unwrap() > before, origin_reads_it);
        }
    }
}
