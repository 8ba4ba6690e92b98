//! Which hosts and addresses Tollgate may connect to. Pure: nothing here touches the network.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use serde::Deserialize;

const fn v4(a: u8, b: u8, c: u8, prefix: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, 0), prefix)
}

const fn v6(a: u16, b: u16, prefix: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(a, b, 0, 0, 0, 0, 0, 0), prefix)
}

const NOT_PUBLIC_V4: [Ipv4Net; 10] = [
    v4(0, 0, 0, 8),
    v4(10, 0, 0, 8),
    v4(100, 64, 0, 10),
    v4(127, 0, 0, 8),
    v4(169, 254, 0, 16),
    v4(172, 16, 0, 12),
    v4(192, 0, 0, 24),
    v4(192, 168, 0, 16),
    v4(198, 18, 0, 15),
    v4(224, 0, 0, 3),
];
const GLOBAL_UNICAST: Ipv6Net = v6(0x2000, 0, 3);
const TEREDO: Ipv6Net = v6(0x2001, 0, 32);
const SIX_TO_FOUR: Ipv6Net = v6(0x2002, 0, 16);
const NAT64: Ipv6Net = v6(0x64, 0xff9b, 96);

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Allowlist(Vec<Rule>);

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
enum Rule {
    /// `*`: any host, at a public address.
    Public,
    /// A name or an address as the URL has it, wherever it leads.
    Host(String),
    /// `*.example.com`: that name and all below it, wherever they lead.
    Domain(String),
    /// Any host, at an address in this range.
    Range(IpNet),
}

impl Default for Allowlist {
    fn default() -> Self {
        let loopback = ["localhost", "127.0.0.1", "::1"].map(|host| Rule::Host(host.into()));
        Self([Rule::Public].into_iter().chain(loopback).collect())
    }
}

impl Allowlist {
    /// Whether some address would do. If not, the name is not even looked up.
    pub fn may_permit(&self, host: &str) -> bool {
        self.0.iter().any(|rule| matches!(rule, Rule::Public | Rule::Range(_)) || rule.names(host))
    }

    pub fn permits(&self, host: &str, address: IpAddr) -> bool {
        let address = address.to_canonical();
        self.0.iter().any(|rule| match rule {
            Rule::Public => is_public(address),
            Rule::Range(range) => range.contains(&address),
            Rule::Host(_) | Rule::Domain(_) => rule.names(host),
        })
    }
}

impl Rule {
    fn names(&self, host: &str) -> bool {
        let host = host.trim_end_matches('.');
        match self {
            Self::Host(name) => host == name,
            Self::Domain(domain) => {
                host.strip_suffix(domain).is_some_and(|it| it.is_empty() || it.ends_with('.'))
            }
            Self::Public | Self::Range(_) => false,
        }
    }
}

impl TryFrom<String> for Rule {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let name = |name: &str| match url::Host::parse(name.trim_end_matches('.')) {
            Ok(host) if !name.contains('*') => Ok(host.to_string()),
            _ => Err(format!(
                "`{text}` is not `*`, a host, `*.domain` or a CIDR range; it has no scheme or port"
            )),
        };
        if text == "*" {
            Ok(Self::Public)
        } else if let Ok(range) = text.parse() {
            Ok(Self::Range(range))
        } else if let Ok(address) = text.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(Self::Host(address.to_string()))
        } else if let Some(domain) = text.strip_prefix("*.") {
            name(domain).map(Self::Domain)
        } else {
            name(&text).map(Self::Host)
        }
    }
}

fn is_public(address: IpAddr) -> bool {
    let embedded = |bits: u128| is_public(Ipv4Addr::from_bits(bits as u32).into());
    match address {
        IpAddr::V4(address) => !NOT_PUBLIC_V4.iter().any(|range| range.contains(&address)),
        IpAddr::V6(address) if NAT64.contains(&address) => embedded(address.to_bits()),
        IpAddr::V6(address) if SIX_TO_FOUR.contains(&address) => embedded(address.to_bits() >> 80),
        IpAddr::V6(address) => GLOBAL_UNICAST.contains(&address) && !TEREDO.contains(&address),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn permits(rules: &[&str], host: &str, address: &str) -> bool {
        let list: Allowlist = serde_json::from_value(rules.into()).unwrap();
        list.permits(host, address.parse().unwrap())
    }

    #[test]
    fn the_wildcard_covers_public_addresses_only() {
        let inside = "0.0.0.0 0.255.255.255 10.0.0.1 100.64.0.0 100.127.255.255 127.0.0.1 169.254.169.254 172.16.0.0 \
            172.31.255.255 192.0.0.1 192.168.1.1 198.18.0.0 198.19.255.255 224.0.0.1 255.255.255.255 :: ::1 fc00::1 \
            fdff::1 fe80::1 ff02::1 ::ffff:127.0.0.1 ::10.0.0.1 64:ff9b::a00:1 2002:7f00:1:: 2001::1";
        for address in inside.split_whitespace() {
            assert!(!permits(&["*"], "api.example", address), "{address}");
        }
        let outside = "1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 \
            198.20.0.0 223.255.255.255 2001:db8::1 ::ffff:203.0.113.1 64:ff9b::cb00:7101";
        for address in outside.split_whitespace() {
            assert!(permits(&["*"], "api.example", address), "{address}");
        }
    }

    #[test]
    fn other_rules_cover_what_they_name() {
        for (rule, host, address, expected) in [
            ("127.0.0.1", "127.0.0.1", "127.0.0.1", true),
            ("127.0.0.1", "rebound.example", "127.0.0.1", false),
            ("[::1]", "::1", "::1", true),
            ("API.Example", "api.example.", "10.0.0.1", true),
            ("*.example", "example", "10.0.0.1", true),
            ("*.example", "a.b.example", "10.0.0.1", true),
            ("*.example", "badexample", "203.0.113.1", false),
            ("10.1.0.0/16", "any.example", "10.1.2.3", true),
            ("10.1.0.0/16", "any.example", "10.2.0.1", false),
        ] {
            assert_eq!(permits(&[rule], host, address), expected, "{rule} for {host} at {address}");
        }
    }
}
