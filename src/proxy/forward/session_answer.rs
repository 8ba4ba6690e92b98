//! What is known of the answer to a message in an MCP session, whose results wait until they are paid for.

use std::sync::Arc;

use crate::protocols::mcp::OpenRequest;
use crate::protocols::mcp::events::Splitter;

#[derive(Default)]
pub struct SessionAnswer {
    /// The tag of the session.
    pub session: String,
    /// `None` for a `GET`, or a notification.
    pub request: Option<Arc<OpenRequest>>,
    pub splitter: Splitter,
    pub is_event_stream: bool,
    /// An event had an id, so the caller can ask for the stream again.
    pub is_resumable: bool,
}
