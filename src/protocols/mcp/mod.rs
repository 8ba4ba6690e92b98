//! The Model Context Protocol over Streamable HTTP: what a message asks for, and what came of it.

mod answer;
pub mod events;
mod message;
mod open_requests;
mod sessions;
mod ticket;
pub mod uri;

pub use answer::{AnswerWatch, Verdict};
use http::HeaderName;
pub use message::{Message, NAME_BYTES_MAX, Subject};
pub use open_requests::{OpenRequest, OpenRequests, RequestGuard};
pub use sessions::{Owner, Sessions};
pub use ticket::{Sale, Ticket, request_key, session_tag};

pub const SESSION_ID: HeaderName = HeaderName::from_static("mcp-session-id");
pub const PROTOCOL_VERSION: HeaderName = HeaderName::from_static("mcp-protocol-version");
pub const LAST_EVENT_ID: HeaderName = HeaderName::from_static("last-event-id");
pub const METHOD: HeaderName = HeaderName::from_static("mcp-method");
pub const NAME: HeaderName = HeaderName::from_static("mcp-name");

/// For an API without `max_body_bytes`.
pub const MESSAGE_BYTES_MAX: u64 = 4 * 1024 * 1024;
