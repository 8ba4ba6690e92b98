//! One checked address of one target, and what is known of its health.

use std::hash::BuildHasher;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::header::{CONTENT_LENGTH, HOST};
use http::{HeaderMap, Method};
use openssl::ssl::SslRef;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::v1::client::HttpSession;
use pingora::protocols::{Digest, Stream};
use pingora::upstreams::peer::HttpPeer;
use pingora::{Error, ErrorType, Result};

use super::breaker::Breaker;
use super::{Rest, UpstreamSettings};
use crate::base::clock::millis;
use crate::config::Target;

/// After an origin closes an idle connection under a call, its POSTs use new connections for this
/// long.
const DISTRUST: Duration = Duration::from_mins(10);

pub struct Node {
    pub target: Target,
    pub address: SocketAddr,
    pub breaker: Breaker,
    pub healthy: AtomicBool,
    pub rest: Rest,
    peer: HttpPeer,
    distrusted_until_ms: AtomicU64,
}

/// Marks a TLS connection whose certificate names the IP address that was asked for.
struct AddressVerified;

impl Node {
    pub fn new(target: &Target, address: SocketAddr, settings: &UpstreamSettings) -> Self {
        let sni =
            if target.tls { target.host.trim_end_matches('.').to_owned() } else { String::new() };
        let mut peer = HttpPeer::new(address, target.tls, sni);
        // The pool ignores trust roots and idle times, so APIs that differ in them must not share it.
        let roots: Vec<_> =
            settings.ca.iter().flat_map(|ca| ca.iter()).map(|it| it.to_der().ok()).collect();
        peer.group_key =
            foldhash::quality::FixedState::default().hash_one((roots, settings.keepalive));

        peer.client_cert_key = settings.client_certificate.as_ref().map(|it| it.0.clone());

        let options = &mut peer.options;
        options.ca = settings.ca.clone();
        options.total_connection_timeout = Some(settings.connect_timeout);
        options.read_timeout = Some(settings.timeout);
        options.write_timeout = Some(settings.timeout);
        options.idle_timeout = Some(settings.keepalive);
        if let Some(ip) = target.ip().filter(|_| target.tls) {
            // Pingora matches only DNS names, so `is_verified` stands in for its check.
            options.verify_hostname = false;
            options.upstream_tls_handshake_complete_hook = Some(Arc::new(move |ssl| {
                names_address(ssl, ip).then(|| Arc::new(AddressVerified) as _)
            }));
        }
        Self {
            target: target.clone(),
            address,
            breaker: Breaker::new(settings.breaker.clone()),
            healthy: AtomicBool::new(true),
            rest: Rest::default(),
            peer,
            distrusted_until_ms: AtomicU64::new(0),
        }
    }

    /// With `fresh`, the peer belongs to a pool that is always empty.
    pub fn peer(&self, fresh: bool) -> Box<HttpPeer> {
        let mut peer = Box::new(self.peer.clone());
        if fresh {
            peer.group_key = !peer.group_key;
        }
        peer
    }

    /// Whether the connection's certificate is for this target. Ask before sending anything.
    pub fn is_verified(&self, connection: &Digest) -> bool {
        let tls = connection.ssl_digest.as_ref();
        self.peer.options.verify_hostname
            || tls.is_some_and(|tls| tls.extension.get::<AddressVerified>().is_some())
    }

    /// Sends a request of Tollgate's own on `stream`, and reads the final head of its answer.
    pub async fn request(
        &self,
        stream: Stream,
        method: Method,
        target: &str,
        headers: &HeaderMap,
        body: &[u8],
    ) -> Result<(HttpSession, Box<ResponseHeader>)> {
        let mut session = HttpSession::new(stream);
        if !self.is_verified(session.digest()) {
            return Error::e_explain(
                ErrorType::InvalidCert,
                "the certificate does not name the address",
            );
        }
        let mut request = RequestHeader::build(method, target.as_bytes(), None)?;
        request.insert_header(HOST, self.target.authority.clone())?;
        headers.iter().try_for_each(|(name, value)| request.insert_header(name.clone(), value))?;
        if request.method != Method::GET {
            request.insert_header(CONTENT_LENGTH, body.len())?;
        }
        session.write_request_header(request.into()).await?;
        session.write_body(body).await?;
        session.finish_body().await?;
        loop {
            match session.read_resp_header_parts().await {
                Ok(head) if head.status.is_informational() => {}
                Ok(head) => return Ok((session, head)),
                // The error would quote the answer, which may repeat the secret headers.
                Err(error) if error.etype == ErrorType::InvalidHTTPHeader => {
                    return Error::err(error.etype);
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// The origin closed a kept connection just as a call was sent on it.
    pub fn note_early_close(&self, now: Duration) {
        self.distrusted_until_ms.store(millis(now + DISTRUST), Relaxed);
    }

    pub fn closes_early(&self, now: Duration) -> bool {
        millis(now) < self.distrusted_until_ms.load(Relaxed)
    }

    pub fn is_healthy(&self) -> bool {
        self.healthy.load(Relaxed)
    }

    pub fn state(&self) -> &'static str {
        match (self.is_healthy(), self.breaker.is_open()) {
            (false, _) => "unhealthy",
            (true, true) => "tripped",
            (true, false) => "up",
        }
    }
}

fn names_address(ssl: &SslRef, address: IpAddr) -> bool {
    let names = ssl.peer_certificate().and_then(|certificate| certificate.subject_alt_names());
    names.iter().flatten().filter_map(|name| name.ipaddress()).any(|octets| match address {
        IpAddr::V4(address) => octets == address.octets(),
        IpAddr::V6(address) => octets == address.octets(),
    })
}
