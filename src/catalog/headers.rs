//! Headers that the operator adds to every request for an upstream, or lets through to it.

use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderName, HeaderValue};

/// What a `{placeholder}` in a value stands for.
#[derive(Clone, Copy, Debug)]
pub enum Fact {
    Account,
    Key,
    User,
    ClientIp,
}

pub(super) const PLACEHOLDERS: [(&str, Fact); 4] = [
    ("{account}", Fact::Account),
    ("{user}", Fact::User),
    ("{key}", Fact::Key),
    ("{client_ip}", Fact::ClientIp),
];

pub struct AddedHeader {
    pub name: HeaderName,
    /// The value up to the first placeholder.
    start: HeaderValue,
    /// Each placeholder, with the text that follows it.
    rest: Vec<(Fact, String)>,
}

/// A name in `pass_headers`.
pub fn passed_header(name: &str) -> Result<HeaderName, String> {
    let name: HeaderName = name.parse().map_err(|_| format!("`{name}` is not a header name"))?;
    match name.as_str() {
        "connection"
        | "expect"
        | "host"
        | "keep-alive"
        | "proxy-authorization"
        | "te"
        | "trailer"
        | "upgrade" => Err(format!("`{name}` is meant for Tollgate and cannot be passed")),
        _ => Ok(name),
    }
}

impl AddedHeader {
    pub fn new(name: &str, value: &str) -> Result<Self, String> {
        let name: HeaderName =
            name.parse().map_err(|_| format!("`{name}` is not a header name"))?;
        if [CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE].contains(&name) {
            return Err(format!("`{name}` frames the request and cannot be set"));
        }
        let unfit =
            |_| format!("the value of `{name}` has a line break or another control character");
        HeaderValue::from_str(value).map_err(unfit)?;

        let last_placeholder = |text: &str| {
            let found = PLACEHOLDERS
                .iter()
                .filter_map(|&(mark, fact)| Some((text.rfind(mark)?, mark, fact)));
            found.max_by_key(|(position, ..)| *position)
        };
        let (mut start, mut rest) = (value, Vec::new());
        while let Some((position, mark, fact)) = last_placeholder(start) {
            rest.insert(0, (fact, start[position + mark.len()..].to_owned()));
            start = &start[..position];
        }
        let mut start = HeaderValue::from_str(start).map_err(unfit)?;
        start.set_sensitive(true);
        Ok(Self { name, start, rest })
    }

    /// A fact that the caller lacks, such as an anonymous one's account, is left empty.
    pub fn value(&self, lookup: impl Fn(Fact) -> Option<String>) -> Option<HeaderValue> {
        if self.rest.is_empty() {
            return Some(self.start.clone());
        }
        let mut value = self.start.as_bytes().to_vec();
        for (fact, text) in &self.rest {
            value.extend(lookup(*fact).unwrap_or_default().bytes().chain(text.bytes()));
        }
        value.try_into().ok()
    }

    /// The header as a health check sends it.
    pub fn without_caller(&self) -> Option<(HeaderName, HeaderValue)> {
        let mut value = self.value(|_| None)?;
        value.set_sensitive(true);
        Some((self.name.clone(), value))
    }

    /// CGI, WSGI and PHP read `X_Account` and `X-Account` as the same header.
    pub fn is_forged_by(&self, other: &HeaderName) -> bool {
        let (ours, theirs) = (self.name.as_str(), other.as_str());
        let same =
            |(a, b): (u8, u8)| a == b || !(a.is_ascii_alphanumeric() || b.is_ascii_alphanumeric());
        ours.len() == theirs.len() && ours.bytes().zip(theirs.bytes()).all(same)
    }
}
