//! A failure as a JSON-RPC error, for MCP clients.

use http::StatusCode;
use serde_json::json;
use serde_json::value::RawValue;

use super::{Dialect, Failure, Reason, Reply, whole_seconds};

const PARSE_ERROR: i32 = -32700;
const INVALID_REQUEST: i32 = -32600;
const INVALID_PARAMS: i32 = -32602;
const HEADER_MISMATCH: i32 = -32020;

impl Failure {
    /// `id` is the request's, if it has one. A refusal for balance, rate or scope then has the status 200,
    /// which is the only one that every official client survives.
    pub fn render_json_rpc(&self, id: Option<&RawValue>, request_id: &str) -> Reply {
        let info = self.reason.info();
        let code = match self.reason {
            Reason::JsonInvalid => PARSE_ERROR,
            Reason::RpcInvalid => INVALID_REQUEST,
            Reason::RpcHeaderMismatch => HEADER_MISMATCH,
            Reason::TaskUnknown => INVALID_PARAMS,
            _ => info.status.into(),
        };
        let mut data = json!({ "reason": info.name, "request_id": request_id });
        let advice = match self.retry_after.map(|wait| whole_seconds(wait).max(1)) {
            Some(seconds) => {
                data["retry_after"] = seconds.into();
                format!("Try again in {seconds} s.")
            }
            None => info.remedy.to_owned(),
        };
        let error = json!({ "code": code, "message": format!("{}. {advice}", self.message()), "data": data });
        let body = format!(
            r#"{{"jsonrpc":"2.0","id":{},"error":{error}}}"#,
            id.map_or("null", RawValue::get)
        );

        // The default dialect has the catalogue's own statuses, and JSON for a body.
        let mut reply = Reply { body: body.into(), ..self.render(Dialect::default(), request_id) };
        let is_refusal = matches!(info.status, 402 | 403 | 429)
            || matches!(self.reason, Reason::TaskUnknown | Reason::InvocationCancelled);
        if is_refusal && id.is_some() {
            reply.status = StatusCode::OK;
        }
        reply
    }
}
