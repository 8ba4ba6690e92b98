//! The body of `POST /api/billing/deduct`, checked field by field in the contract's order.

use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use serde_json::Value;

use crate::domain::Money;
use crate::errors::{Failure, Reason};

const FIELD_BYTES_MAX: usize = 255;

pub struct DeductRequest {
    pub request_id: String,
    pub api: String,
    pub endpoint: String,
    pub key: String,
    pub amount: Money,
    pub idempotency_key: Option<String>,
}

impl DeductRequest {
    pub fn read(headers: &HeaderMap, body: &[u8]) -> Result<Self, Failure> {
        let media_type = headers
            .get(CONTENT_TYPE)
            .and_then(|value| value.as_bytes().split(|&byte| byte == b';').next());
        if media_type.is_some_and(|it| !it.trim_ascii().eq_ignore_ascii_case(b"application/json"))
            || headers.contains_key(CONTENT_ENCODING)
        {
            return Err(Reason::EncodingUnsupported.into());
        }
        let body: Value = serde_json::from_slice(body).map_err(|_| Reason::JsonInvalid)?;
        let required = |name: &str| {
            text(name, body[name].as_str(), "is required and must be a non-empty string")
        };
        let (request_id, api, endpoint, key) = (
            required("requestId")?,
            required("apiId")?,
            required("endpointId")?,
            required("apiKeyId")?,
        );

        let amount = body["amountUsdc"]
            .as_str()
            .ok_or_else(|| bad("amountUsdc is required and must be a string".into()))?;
        let amount = match amount.trim().parse() {
            Ok(amount) if amount > Money::ZERO => amount,
            Err(crate::domain::MoneyError::TooPrecise) => {
                return Err(bad(
                    "amountUsdc must be a positive number with at most 7 decimal places".into(),
                ));
            }
            _ => return Err(bad("amountUsdc must be a positive number".into())),
        };

        let optional =
            |value| text("idempotencyKey", value, "must be a non-empty string when provided");
        let in_body =
            body.get("idempotencyKey").map(|value| optional(value.as_str())).transpose()?;
        let in_header = headers
            .get("idempotency-key")
            .filter(|value| !value.is_empty())
            .map(|value| optional(value.to_str().ok()));
        Ok(Self {
            request_id,
            api,
            endpoint,
            key,
            amount,
            idempotency_key: in_header.transpose()?.or(in_body),
        })
    }

    /// The same for two requests exactly when they ask for the same thing.
    pub fn fingerprint(&self) -> String {
        serde_json::json!([self.request_id, self.api, self.endpoint, self.key, self.amount])
            .to_string()
    }
}

fn text(name: &str, value: Option<&str>, rule: &str) -> Result<String, Failure> {
    match value.map(str::trim).filter(|text| !text.is_empty()) {
        None => Err(bad(format!("{name} {rule}"))),
        Some(text) if text.len() > FIELD_BYTES_MAX || text.contains(char::is_control) => Err(bad(
            format!("{name} must be at most {FIELD_BYTES_MAX} bytes, with no control character"),
        )),
        Some(text) => Ok(text.to_owned()),
    }
}

pub fn bad(message: String) -> Failure {
    Failure::from(Reason::BillingFieldInvalid).saying(message)
}
