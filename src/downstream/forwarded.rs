//! The caller's address, when it comes through a trusted proxy.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderMap, HeaderName};

use crate::config::ClientsConfig;

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// The nearest hop before the trusted `peer` that is not trusted itself. Whatever lies beyond that
/// hop, the caller wrote.
pub fn address(peer: IpAddr, request: &HeaderMap, clients: &ClientsConfig) -> IpAddr {
    let lines = request.get_all(X_FORWARDED_FOR).into_iter().rev();
    let hops =
        lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b',')).map_while(parse_hop);
    let mut client = peer;
    for hop in hops {
        client = hop;
        if !clients.trusts(hop) {
            break;
        }
    }
    client
}

fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(hop).ok()?.trim();
    let address =
        text.parse().or_else(|_| text.parse::<SocketAddr>().map(|with_port| with_port.ip()));
    address.ok().map(|address| address.to_canonical())
}
