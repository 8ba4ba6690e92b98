//! Proxying a call. `hooks` is the table of its steps, and `docs/architecture.md` maps the folders.

mod admit;
mod answer;
mod forward;
mod hooks;
mod kinds;
mod relay;

pub use relay::{Http2, serve_http1};
