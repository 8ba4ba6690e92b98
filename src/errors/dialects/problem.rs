//! Problem details (RFC 9457), straight from the catalogue.

use serde_json::json;

use super::Spelling;
use crate::errors::{Failure, Reason, Reply};

pub fn render(failure: &Failure, (status, name): Spelling, request_id: &str) -> Reply {
    let mut problem = json!({
        "type": format!("urn:tollgate:error:{name}"),
        "title": failure.reason.info().message,
        "status": status,
        "detail": failure.message(),
        "code": name,
        "request_id": request_id,
    });
    if !failure.details().is_empty() {
        problem["errors"] = json!(failure.details());
    }
    Reply::new(status, "application/problem+json", problem.to_string())
}

pub fn spelling(reason: Reason) -> Option<Spelling> {
    use Reason::*;
    (!matches!(reason, only_3scale!() | only_callora!()))
        .then(|| (reason.info().status, reason.info().name))
}
