//! Fitting a refusal to the SDK of a model's provider, so that it shows the message and does not retry
//! in vain. The dialect's own fields stay, unless they are another provider's.

use std::time::Duration;

use http::header::RETRY_AFTER;
use http::{HeaderName, HeaderValue, StatusCode};
use serde_json::{Map, Value, json};

use super::dialects::full_message;
use super::{Dialect, Failure, Reason, Reply, whole_seconds};

const SHOULD_RETRY: HeaderName = HeaderName::from_static("x-should-retry");
/// Told to wait longer than this, some SDKs try again at once, and others sleep for days.
const WAIT_MAX: Duration = Duration::from_mins(1);
const WAIT_UNKNOWN: Duration = Duration::from_hours(24);

#[derive(Clone, Copy, PartialEq)]
pub enum Sdk {
    /// It calls OpenAI's or Anthropic's routes, and does not say what it is.
    Unknown,
    /// OpenAI's, Anthropic's or Vercel's. They read `error.message`.
    OpenAi,
    Google,
    /// Amazon's, Cohere's or Ollama's.
    Other,
}

impl Sdk {
    pub fn adapt(self, reply: &mut Reply, failure: &Failure, dialect: Dialect) {
        say_whether_to_retry(failure, reply);
        let is_foreign = dialect == Dialect::Openai && matches!(self, Self::Google | Self::Other);
        // Only OpenAI's SDKs take a 429 for final, and they do not call these routes.
        if is_foreign && reply.status == StatusCode::TOO_MANY_REQUESTS && is_final(failure) {
            reply.status = match failure.reason {
                Reason::BalanceInsufficient => StatusCode::PAYMENT_REQUIRED,
                _ => StatusCode::FORBIDDEN,
            };
            reply.headers.remove(RETRY_AFTER);
        }
        let Ok(mut body) = serde_json::from_slice::<Map<_, _>>(&reply.body) else { return };
        let message = Value::from(full_message(failure));
        match self {
            Self::Google if is_foreign || !body.contains_key("error") => {
                body.insert("error".into(), googles(reply.status, message, failure))
            }
            Self::OpenAi if !body.contains_key("error") => {
                let error = json!({ "type": failure.reason.info().name, "message": message });
                body.insert("error".into(), error)
            }
            Self::Other if is_foreign => body.insert("message".into(), message),
            _ => return,
        };
        reply.body = Value::from(body).to_string().into();
    }
}

pub fn say_whether_to_retry(failure: &Failure, reply: &mut Reply) {
    if is_final(failure) {
        reply.headers.insert(SHOULD_RETRY, HeaderValue::from_static("false"));
    }
}

fn is_final(failure: &Failure) -> bool {
    !failure.reason.info().retry || failure.retry_after.is_some_and(|wait| wait > WAIT_MAX)
}

/// The Gemini CLI ignores `Retry-After`, and gives up if `retryDelay` is over five minutes.
fn googles(status: StatusCode, message: Value, failure: &Failure) -> Value {
    let name = match status.as_u16() {
        401 => "UNAUTHENTICATED",
        402 | 403 => "PERMISSION_DENIED",
        404 => "NOT_FOUND",
        429 => "RESOURCE_EXHAUSTED",
        500.. => "UNAVAILABLE",
        _ => "INVALID_ARGUMENT",
    };
    let mut error = json!({ "code": status.as_u16(), "message": message, "status": name });
    let wait = failure.retry_after.or(is_final(failure).then_some(WAIT_UNKNOWN));
    if let Some(wait) = wait.filter(|_| status == StatusCode::TOO_MANY_REQUESTS) {
        let delay = format!("{}s", whole_seconds(wait));
        error["details"] =
            json!([{ "@type": "type.googleapis.com/google.rpc.RetryInfo", "retryDelay": delay }]);
    }
    error
}
