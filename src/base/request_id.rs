//! The id that ties a response to its log line. It never deduplicates anything.

use http::{HeaderMap, HeaderName, HeaderValue};

pub static X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const LENGTH_MAX: usize = 128;

/// Always printable ASCII.
#[derive(Clone)]
pub struct RequestId(HeaderValue);

impl RequestId {
    /// The caller's own if it is fit for a log, and otherwise a random UUID.
    pub fn of(request: &HeaderMap) -> Self {
        let printable =
            |id: &HeaderValue| id.as_bytes().iter().all(|byte| (b' '..=b'~').contains(byte));
        let offered = request
            .get(&X_REQUEST_ID)
            .filter(|id| (1..=LENGTH_MAX).contains(&id.len()) && printable(id));
        offered.cloned().map_or_else(Self::random, Self)
    }

    fn random() -> Self {
        let uuid =
            uuid::Builder::from_random_bytes(rand::random::<u128>().to_le_bytes()).into_uuid();
        let mut text = [0; uuid::fmt::Hyphenated::LENGTH];
        HeaderValue::from_str(uuid.hyphenated().encode_lower(&mut text))
            .map(Self)
            .unwrap_or_default()
    }

    pub fn as_str(&self) -> &str {
        self.0.to_str().unwrap_or_default()
    }

    pub fn header(&self) -> HeaderValue {
        self.0.clone()
    }
}

impl Default for RequestId {
    fn default() -> Self {
        Self(HeaderValue::from_static("unknown"))
    }
}
