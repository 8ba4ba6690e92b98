//! The PROXY protocol's header, in which a TCP load balancer names the caller.

use std::io;
use std::net::IpAddr;
use std::sync::Once;
use std::time::Duration;

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

const V1_BYTES_MAX: usize = 107;
/// Its signature, command, address family and length.
const V2_FIXED_BYTES: usize = 16;
const V2_BYTES_MAX: usize = 4096;

/// The caller whom `balancer` names.
pub async fn caller(
    stream: &mut TcpStream,
    balancer: IpAddr,
    timeout: Duration,
) -> io::Result<IpAddr> {
    let source = tokio::time::timeout(timeout, read_source(stream)).await?;
    if source.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::InvalidData) {
        static WARNED: Once = Once::new();
        WARNED.call_once(|| {
            tracing::warn!(%balancer, "closing connections from trusted proxies that lack a PROXY header")
        });
    }
    Ok(source?.unwrap_or(balancer))
}

/// Reads the header and not a byte more. `None` if the balancer speaks for itself, as in a health check.
async fn read_source(stream: &mut TcpStream) -> io::Result<Option<IpAddr>> {
    let mut header = vec![stream.read_u8().await?];
    let source = match header[0] {
        b'P' => read_v1(stream, &mut header).await?,
        b'\r' => read_v2(stream, &mut header).await?,
        _ => return Err(invalid()),
    };
    Ok(source.map(|address| address.to_canonical()))
}

async fn read_v1(stream: &mut TcpStream, header: &mut Vec<u8>) -> io::Result<Option<IpAddr>> {
    let mut piece = [0; V1_BYTES_MAX];
    while !header.ends_with(b"\n") && header.len() < V1_BYTES_MAX {
        let arrived = stream.peek(&mut piece).await?;
        let ours = memchr::memchr(b'\n', &piece[..arrived]).map_or(arrived.max(1), |at| at + 1);
        stream.read_exact(&mut piece[..ours]).await?;
        header.extend(&piece[..ours]);
    }
    Ok(match v1::Header::try_from(&header[..]).map_err(|_| invalid())?.addresses {
        v1::Addresses::Tcp4(it) => Some(it.source_address.into()),
        v1::Addresses::Tcp6(it) => Some(it.source_address.into()),
        v1::Addresses::Unknown => None,
    })
}

async fn read_v2(stream: &mut TcpStream, header: &mut Vec<u8>) -> io::Result<Option<IpAddr>> {
    header.resize(V2_FIXED_BYTES, 0);
    stream.read_exact(&mut header[1..]).await?;
    let length = V2_FIXED_BYTES + usize::from(u16::from_be_bytes([header[14], header[15]]));
    if !header.starts_with(v2::PROTOCOL_PREFIX) || length > V2_BYTES_MAX {
        return Err(invalid());
    }
    header.resize(length, 0);
    stream.read_exact(&mut header[V2_FIXED_BYTES..]).await?;
    let parsed = v2::Header::try_from(&header[..]).map_err(|_| invalid())?;
    Ok(match (parsed.command, parsed.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(it)) => Some(it.source_address.into()),
        (v2::Command::Proxy, v2::Addresses::IPv6(it)) => Some(it.source_address.into()),
        _ => None,
    })
}

fn invalid() -> io::Error {
    io::ErrorKind::InvalidData.into()
}
