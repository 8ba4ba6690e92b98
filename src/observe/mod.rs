//! Seeing what the gateway does: metrics, the access log and its own log.

mod access_log;
mod activity;
mod free_cuts;
pub mod metrics;
mod recent;

use std::sync::Arc;

pub use access_log::{AccessLog, Attempt, Context, FailureFields, LogLine, Sink};
pub use activity::{Activity, Chart, Range, Slot};
pub use free_cuts::FreeCuts;
pub use metrics::{ApiMetrics, AttemptMetrics, Counts};
pub use recent::{CallSummary, Recent, Recollection};

/// Where finished calls are recorded, besides the metrics.
pub struct Telemetry {
    pub access_log: Arc<AccessLog>,
    pub activity: Activity,
    pub free_cuts: FreeCuts,
    pub recent: Recent,
}

/// The gateway's own log: JSON lines on stderr. Writing one can block, so no worker ever does.
///
/// Pingora's `log` records are left out on purpose, because they quote raw requests.
pub fn start_logging() {
    let format = tracing_subscriber::fmt().json().flatten_event(true).with_target(false);
    let _ = format.log_internal_errors(false).with_writer(std::io::stderr).try_init();
    std::panic::set_hook(Box::new(|panic| tracing::error!(%panic, "panicked")));
}
