//! Settings that check themselves while they are read, so that an error has their line.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use http::{Method, StatusCode};
use serde::de::{self, Error as _, IntoDeserializer, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

/// Any value that is written as text and parsed with `FromStr`.
#[derive(Clone, Debug, PartialEq)]
pub struct Parsed<T>(pub T);

impl<'de, T: FromStr<Err: fmt::Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map(Self).map_err(D::Error::custom)
    }
}

/// A length of time such as `"30s"` or `"1h 30m"`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span(pub Duration);

impl Span {
    /// Longer than anyone means, and short enough that adding it to a time cannot overflow.
    const MAX: Duration = Duration::from_hours(24 * 36_525);

    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer).unwrap_or_default();
        match humantime::parse_duration(&text) {
            Ok(duration) if !duration.is_zero() && duration <= Self::MAX => Ok(Self(duration)),
            _ => Err(D::Error::custom(
                "expected a time above zero with its unit, such as \"30s\" or \"5m\"",
            )),
        }
    }
}

/// An address to listen on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Listen(pub SocketAddr);

impl<'de> Deserialize<'de> for Listen {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer).unwrap_or_default();
        let address = text.replacen("localhost:", "127.0.0.1:", 1).parse();
        address.map(Self).map_err(|_| {
            D::Error::custom("expected an IP address and a port, such as \"127.0.0.1:3000\"")
        })
    }
}

/// Text that is never printed, not even in an error about it.
#[derive(Clone, PartialEq)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("<secret>")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match String::deserialize(deserializer) {
            Ok(text) if !text.trim().is_empty() => Ok(Self(text.trim().to_owned())),
            _ => Err(D::Error::custom("expected a quoted string that is not empty")),
        }
    }
}

/// An `http` or `https` URL. It may hold a token, so it is kept like a secret.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Secret")]
pub struct WebUrl(Secret);

impl WebUrl {
    pub fn as_str(&self) -> &str {
        self.0.expose()
    }
}

impl TryFrom<Secret> for WebUrl {
    type Error = &'static str;

    fn try_from(text: Secret) -> Result<Self, Self::Error> {
        let valid = text
            .expose()
            .parse::<http::Uri>()
            .is_ok_and(|url| matches!(url.scheme_str(), Some("http" | "https")));
        valid.then_some(Self(text)).ok_or("expected a URL that starts with http:// or https://")
    }
}

/// One string, or a list of at least one.
#[derive(Clone, Debug, PartialEq)]
pub struct OneOrMany<T>(pub Vec<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OneOrMany<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self(Vec::new()))
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for OneOrMany<T> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a string or a list of strings")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self, E> {
        T::deserialize(text.into_deserializer()).map(|one| Self(vec![one]))
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(item) = items.next_element()? {
            self.0.push(item);
        }
        if self.0.is_empty() { Err(A::Error::custom("the list is empty")) } else { Ok(self) }
    }
}

impl OneOrMany<Parsed<Method>> {
    pub fn in_upper_case(&self) -> Vec<Method> {
        self.0.iter().filter_map(|it| it.0.as_str().to_ascii_uppercase().parse().ok()).collect()
    }
}

/// A status such as `404`, or a class such as `2xx`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StatusRange(u16, u16);

impl StatusRange {
    pub const SUCCESS: Self = Self(200, 299);

    pub fn is_of_errors(self) -> bool {
        self.0 >= 400
    }

    pub fn contains(self, status: StatusCode) -> bool {
        (self.0..=self.1).contains(&status.as_u16())
    }
}

impl FromStr for StatusRange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bound = |digits: &str| {
            text.replace("xx", digits).parse().ok().filter(|it| (200..600).contains(it))
        };
        let (first, last) = bound("00")
            .zip(bound("99"))
            .ok_or("expected a status or a class, such as \"404\" or \"2xx\"")?;
        Ok(Self(first, last))
    }
}

/// `*`, or a scheme, host and port as a browser sends them.
#[derive(Clone, Debug, PartialEq)]
pub struct Origin(pub String);

impl FromStr for Origin {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match url::Url::parse(text) {
            Ok(url) if url.origin().is_tuple() && url.path() == "/" => {
                Ok(Self(url.origin().ascii_serialization()))
            }
            _ if text == "*" => Ok(Self(text.to_owned())),
            _ => Err("expected \"*\" or an origin without a path, such as \"https://app.example\""),
        }
    }
}
