//! Names and network ranges, which check themselves as they are read.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize};

/// A name that is safe in a URL, a header and a metric label.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(pub String);

impl TryFrom<String> for Name {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        let valid = text.len() <= 64
            && text.chars().all(allowed)
            && !text.starts_with('.')
            && !text.is_empty();
        valid.then_some(Self(text)).ok_or(
            "a name is 1 to 64 letters, digits, `-`, `_` or `.`, and does not start with `.`",
        )
    }
}

/// What amounts are in: a code such as `USD`, or a word such as `credits`. It is only a label.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Currency(pub String);

impl TryFrom<String> for Currency {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.chars().all(|c| c.is_ascii_alphabetic()).then_some(text.len()) {
            Some(3) => Ok(Self(text.to_ascii_uppercase())),
            Some(1..=12) => Ok(Self(text)),
            _ => Err("a currency is 1 to 12 letters, such as \"USD\""),
        }
    }
}

/// What people call a key. It is free text, and need not be unique.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct KeyName(String);

impl TryFrom<String> for KeyName {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let valid =
            (1..=64).contains(&text.trim().chars().count()) && !text.contains(char::is_control);
        valid
            .then(|| Self(text.trim().into()))
            .ok_or("a key's name is 1 to 64 characters, with no control character")
    }
}

/// One address, or a range in CIDR notation.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Network(pub IpNet);

impl<'de> Deserialize<'de> for Network {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network
            .map(Self)
            .map_err(|_| D::Error::custom(format!("`{text}` is not an IP address or a CIDR range")))
    }
}
