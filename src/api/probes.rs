//! `/health` and `/ready` on the public listener. They are for load balancers, and so for anyone, and
//! say nothing of why.

use http::Method;
use serde_json::json;

use crate::errors::{Failure, Reply};
use crate::incoming::Incoming;

pub const METHODS: [Method; 2] = [Method::GET, Method::HEAD];

pub fn health(request: &Incoming<'_>) -> Result<Reply, Failure> {
    request.require(&METHODS)?;
    Ok(Reply::json(200, &json!({ "status": "ok" })))
}

pub fn readiness(request: &Incoming<'_>) -> Result<Reply, Failure> {
    request.require(&METHODS)?;
    let (code, status) =
        if request.gateway.is_ready() { (200, "ready") } else { (503, "not ready") };
    Ok(Reply::json(code, &json!({ "status": status })))
}
