//! The portal's cookies. Each holds a random secret and nothing else.

use std::time::Duration;

use http::header::COOKIE;
use http::{HeaderMap, HeaderValue};

/// In the name of each, so that the proxy can keep them from upstreams.
const MARK: &str = "tollgate_portal";

pub struct Cookie {
    name: String,
    is_secure: bool,
}

impl Cookie {
    /// Over HTTPS, the `__Host-` prefix stops a sibling domain from planting one.
    pub fn new(purpose: &str, is_secure: bool) -> Self {
        let prefix = if is_secure { "__Host-" } else { "" };
        Self { name: format!("{prefix}{MARK}_{purpose}"), is_secure }
    }

    /// `None` also if there are two, since one of them was planted.
    pub fn read<'a>(&self, request: &'a HeaderMap) -> Option<&'a [u8]> {
        let mut values = request
            .get_all(COOKIE)
            .into_iter()
            .flat_map(pairs)
            .filter_map(|pair| pair.strip_prefix(self.name.as_bytes())?.strip_prefix(b"="));
        values.next().filter(|_| values.next().is_none())
    }

    /// The value of `Set-Cookie`.
    pub fn set(&self, secret: &str, lifetime: Duration) -> String {
        let (name, seconds) = (&self.name, lifetime.as_secs());
        let secure = if self.is_secure { "; Secure" } else { "" };
        format!("{name}={secret}; Max-Age={seconds}; Path=/; HttpOnly; SameSite=Strict{secure}")
    }

    pub fn clear(&self) -> String {
        self.set("", Duration::ZERO)
    }
}

pub fn pairs(header: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    header.as_bytes().split(|&byte| byte == b';').map(<[u8]>::trim_ascii)
}

pub fn is_portals(text: &[u8]) -> bool {
    memchr::memmem::find(text, MARK.as_bytes()).is_some()
}
