//! Failures: one catalogue of reasons, and the dialects that put them on the wire.

mod catalogue;
mod dialects;
mod json_rpc;
pub mod manual;
mod proxy_status;
mod reply;
mod sdks;
pub mod transport;

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

pub use catalogue::{FailureSource, Reason};
pub use dialects::{Dialect, threescale};
use http::header::{ALLOW, RETRY_AFTER};
use http::{HeaderName, HeaderValue, Method};
use proxy_status::PROXY_STATUS;
pub use reply::Reply;
pub use sdks::Sdk;
use serde::Serialize;

const TOLLGATE_ERROR: HeaderName = HeaderName::from_static("tollgate-error");
/// For a dialect that says 429 where no time will help.
const RETRY_AFTER_UNKNOWN: Duration = Duration::from_mins(1);

/// One occurrence of a [`Reason`].
#[derive(Clone, Debug)]
pub struct Failure {
    pub reason: Reason,
    pub retry_after: Option<Duration>,
    extras: Option<Box<Extras>>,
}

#[derive(Clone, Debug, Default)]
struct Extras {
    message: Option<Cow<'static, str>>,
    details: Vec<Detail>,
    headers: Vec<(HeaderName, HeaderValue)>,
    cause: Option<String>,
    answer: Option<UpstreamAnswer>,
}

/// All that is kept of an upstream's error response when it is mapped.
#[derive(Clone, Debug)]
pub struct UpstreamAnswer {
    pub status: u16,
    pub code: Option<String>,
}

/// What is wrong with one field of a request.
#[derive(Clone, Debug, Serialize)]
pub struct Detail {
    pub field: String,
    pub message: String,
    pub code: &'static str,
}

impl Failure {
    pub fn invalid(field: impl Into<String>, message: impl fmt::Display) -> Self {
        let detail =
            Detail { field: field.into(), message: message.to_string(), code: "INVALID_VALUE" };
        Self::from(Reason::ValidationFailed).with_details(vec![detail])
    }

    pub fn method_not_allowed(allowed: &[Method]) -> Self {
        let allowed = allowed.iter().map(Method::as_str).collect::<Vec<_>>().join(", ");
        Self::from(Reason::MethodNotAllowed)
            .with_headers(allowed.try_into().map(|allowed| (ALLOW, allowed)))
    }

    /// A 503 for a shortage that passes in moments.
    pub fn briefly(reason: Reason) -> Self {
        Self::from(reason).retry_after(Duration::from_secs(1))
    }

    pub fn with_details(self, details: Vec<Detail>) -> Self {
        self.with(|it| it.details = details)
    }

    /// Replaces the catalogue's message. The caller sees it.
    pub fn saying(self, message: impl Into<Cow<'static, str>>) -> Self {
        self.with(|it| it.message = Some(message.into()))
    }

    /// For the log only: it may name hosts and other internals.
    pub fn because(self, cause: impl fmt::Display) -> Self {
        self.with(|it| it.cause = Some(cause.to_string()))
    }

    pub fn with_headers(
        self,
        headers: impl IntoIterator<Item = (impl Into<HeaderName>, HeaderValue)>,
    ) -> Self {
        self.with(|it| {
            it.headers.extend(headers.into_iter().map(|(name, value)| (name.into(), value)))
        })
    }

    pub fn retry_after(mut self, wait: Duration) -> Self {
        self.retry_after = Some(wait);
        self
    }

    pub fn message(&self) -> &str {
        let particular = self.extras.as_ref().and_then(|it| it.message.as_deref());
        particular.unwrap_or(self.reason.info().message)
    }

    pub fn details(&self) -> &[Detail] {
        self.extras.as_ref().map_or(&[], |it| &it.details)
    }

    pub fn cause(&self) -> Option<&str> {
        self.extras.as_ref()?.cause.as_deref()
    }

    pub fn answered(self, answer: UpstreamAnswer) -> Self {
        self.with(|it| it.answer = Some(answer))
    }

    pub fn upstream_answer(&self) -> Option<&UpstreamAnswer> {
        self.extras.as_ref()?.answer.as_ref()
    }

    pub fn render(&self, dialect: Dialect, request_id: &str) -> Reply {
        let mut reply = dialect.render(self, request_id);
        if dialect == Dialect::Openai {
            sdks::say_whether_to_retry(self, &mut reply);
        }
        let needs_wait = matches!(reply.status.as_u16(), 429 | 503);
        let wait = self.retry_after.or(needs_wait.then_some(RETRY_AFTER_UNKNOWN));
        reply.headers.insert(TOLLGATE_ERROR, HeaderValue::from_static(self.reason.info().name));
        reply.headers.insert(PROXY_STATUS, proxy_status::value(self));
        reply.headers.extend(wait.map(|wait| (RETRY_AFTER, whole_seconds(wait).max(1).into())));
        reply.headers.extend(self.extras.iter().flat_map(|it| it.headers.iter().cloned()));
        reply
    }

    fn with(mut self, change: impl FnOnce(&mut Extras)) -> Self {
        change(self.extras.get_or_insert_default());
        self
    }
}

/// Rounded up, so that waiting this long is always enough.
pub fn whole_seconds(wait: Duration) -> u64 {
    wait.as_secs().saturating_add((wait.subsec_nanos() > 0).into())
}

impl From<Reason> for Failure {
    fn from(reason: Reason) -> Self {
        Self { reason, retry_after: None, extras: None }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}", self.reason.info().name, self.cause().unwrap_or(self.message()))
    }
}

impl std::error::Error for Failure {}
