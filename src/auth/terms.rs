//! What a key may do. The store keeps this as JSON.

use serde::{Deserialize, Serialize};

use crate::limits::Limits;

/// In `apis`, it stands for every API, present and future.
pub const EVERY_API: &str = "*";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct KeyTerms {
    /// By id, so that a key outlives a change of slug.
    pub apis: Vec<String>,
    #[serde(default)]
    pub limits: Limits,
}

impl KeyTerms {
    pub fn grants(&self, api_id: &str) -> bool {
        self.apis.iter().any(|api| api == api_id || api == EVERY_API)
    }
}
