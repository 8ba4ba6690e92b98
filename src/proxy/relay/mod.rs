//! Moving bytes. A loop for each version of HTTP reads requests and runs the hooks, and one exchange
//! carries every admitted call to its upstream and back. None of them decides anything.

mod duplex;
mod exchange;
mod framing;
mod http1;
mod http2;
mod unreadable;
mod upload;

pub use http1::serve_http1;
pub use http2::Http2;
