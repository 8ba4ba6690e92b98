//! Stellar RPC, as much of it as settling needs. It blocks.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

use super::Chain;
use crate::base::outbound;

const REPLY_BYTES_MAX: u64 = 4 * 1024 * 1024;

/// Its text goes to the log, and holds none of what the node sent.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ChainError {
    #[error("the RPC node did not answer in time")]
    Timeout,
    #[error("the vault refused with error #{0}")]
    Contract(u32),
    #[error("the simulation failed outside the vault's own code")]
    Trapped,
    #[error("the transaction needs a fee of {0} stroops, which is above `max_fee`")]
    FeeTooHigh(u64),
    #[error("{0}")]
    Other(String),
}

impl From<stellar_xdr::Error> for ChainError {
    fn from(error: stellar_xdr::Error) -> Self {
        Self::Other(format!("bad XDR: {error}"))
    }
}

#[derive(Deserialize)]
pub struct Network {
    pub passphrase: String,
}

#[derive(Deserialize)]
pub struct LedgerEntries {
    pub entries: Option<Vec<Xdr>>,
}

#[derive(Deserialize)]
pub struct Xdr {
    pub xdr: String,
    pub auth: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Simulation {
    pub latest_ledger: u32,
    pub error: Option<String>,
    pub results: Option<Vec<Xdr>>,
    pub transaction_data: Option<String>,
    #[serde(default, deserialize_with = "number")]
    pub min_resource_fee: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Sent {
    pub status: String,
    pub error_result_xdr: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Lookup {
    pub status: Status,
    pub result_xdr: Option<String>,
    pub latest_ledger: u32,
    #[serde(deserialize_with = "number")]
    pub latest_ledger_close_time: u64,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Status {
    Success,
    Failed,
    NotFound,
}

/// 64-bit numbers come as strings from most versions of the node.
fn number<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    let value = Value::deserialize(deserializer)?;
    value
        .as_u64()
        .or_else(|| value.as_str()?.parse().ok())
        .ok_or_else(|| serde::de::Error::custom("expected a number"))
}

impl Chain {
    pub fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        params: Option<Value>,
    ) -> Result<T, ChainError> {
        let mut call = json!({ "jsonrpc": "2.0", "id": 1, "method": method });
        if let Some(params) = params {
            call["params"] = params;
        }
        let request = outbound::agent()
            .post(self.rpc_url.as_str())
            .config()
            .timeout_global(Some(self.rpc_timeout))
            .build();
        let reply = request.content_type("application/json").send(call.to_string());
        let text = reply.and_then(|mut reply| {
            reply.body_mut().with_config().limit(REPLY_BYTES_MAX).read_to_vec()
        });
        let text = text.map_err(|error| match error {
            ureq::Error::Timeout(_) => ChainError::Timeout,
            error => ChainError::Other(format!("{method}: {error}")),
        })?;
        let mut reply: Value = serde_json::from_slice(&text).unwrap_or_default();
        if let Some(code) = reply["error"]["code"].as_i64() {
            return Err(ChainError::Other(format!("{method}: JSON-RPC error {code}")));
        }
        let result = reply
            .get_mut("result")
            .map(Value::take)
            .and_then(|result| serde_json::from_value(result).ok());
        result.ok_or_else(|| ChainError::Other(format!("{method}: the reply is not Stellar RPC")))
    }
}
