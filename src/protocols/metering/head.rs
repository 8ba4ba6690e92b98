//! Refusing a request whose head asks for an answer without its usage, or from another model.

use http::request::Parts;

use crate::errors::Failure;
use crate::protocols::path::decode_repeatedly;

const NO_USAGE: &str = "it could leave the usage out of the answer, so it cannot be sold";

/// Google's APIs let a caller choose an answer's fields and format, and others take a header for
/// answering later.
pub fn check_keeps_usage(head: &Parts, is_googles: bool) -> Result<(), Failure> {
    for (name, value) in &head.headers {
        let hides_usage = match name.as_str().replace('_', "-").as_str() {
            "x-goog-fieldmask" | "x-dashscope-async" => true,
            // With these, Azure runs another model than the one that is named.
            "azureml-model-deployment" | "x-ms-model-mesh-model-name" => {
                let why = "name the model in the body or the path";
                return Err(Failure::invalid(format!("headers.{name}"), why));
            }
            "prefer" => String::from_utf8_lossy(value.as_bytes()).to_lowercase().contains("async"),
            _ => false,
        };
        if hides_usage {
            return Err(Failure::invalid(format!("headers.{name}"), NO_USAGE));
        }
    }
    for pair in head.uri.query().unwrap_or_default().split(['&', ';']) {
        let pair = String::from_utf8_lossy(&decode_repeatedly(pair.as_bytes())).to_lowercase();
        let (name, value) = pair.split_once('=').unwrap_or((&pair, ""));
        let hides_usage = match name.trim_start_matches('$') {
            "alt" => is_googles && !matches!(value, "json" | "sse"),
            "fields" | "callback" => is_googles,
            "apiversion" | "key" | "prettyprint" | ".xgafv" => false,
            // Others of its system parameters stand in for headers and the method.
            _ => name.starts_with('$'),
        };
        if hides_usage {
            let name = crate::base::text::clip(name, 32);
            return Err(Failure::invalid(format!("query.{name}"), NO_USAGE));
        }
    }
    Ok(())
}
