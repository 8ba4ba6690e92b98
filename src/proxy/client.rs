//! The caller's address.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderMap, HeaderName};

use crate::domain::Network;

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// The nearest hop that is not a trusted proxy. Whatever lies beyond that, the caller wrote.
pub fn address(peer: IpAddr, request: &HeaderMap, trusted: &[Network]) -> IpAddr {
    let is_trusted = |address: IpAddr| trusted.iter().any(|network| network.0.contains(&address));
    if !is_trusted(peer) {
        return peer;
    }
    let lines = request.get_all(X_FORWARDED_FOR).into_iter().rev();
    let hops =
        lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b',')).map_while(parse_hop);
    let mut client = peer;
    for hop in hops {
        client = hop;
        if !is_trusted(hop) {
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
