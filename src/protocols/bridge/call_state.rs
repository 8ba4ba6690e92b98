//! What a provider attaches to a tool call and wants back with it, such as Gemini's thought signature.
//!
//! It travels in the call's id, the one field that every client returns as it was, stored or not.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde_json::{Map, Value};

use crate::base::json::count_values;

const MARK: &str = "__state__";
const VALUES_MAX: usize = 32;

pub type State = Map<String, Value>;

pub fn of(call: &Value) -> State {
    let members = call.as_object().into_iter().flatten();
    let is_state = |(name, value): &(&String, &Value)| {
        !["index", "id", "type", "function"].contains(&name.as_str()) && !value.is_null()
    };
    members.filter(is_state).map(|(name, value)| (name.clone(), value.clone())).collect()
}

pub fn attach(id: &str, state: &State) -> String {
    let json = serde_json::to_vec(state).unwrap_or_default();
    if state.is_empty() || count_values(&json) > VALUES_MAX {
        return id.into();
    }
    format!("{id}{MARK}{}", BASE64_URL_SAFE_NO_PAD.encode(json))
}

/// The provider's own id, and its state.
pub fn detach(call_id: &str) -> (&str, State) {
    let parts = call_id.split_once(MARK).and_then(|(id, encoded)| {
        let json = BASE64_URL_SAFE_NO_PAD.decode(encoded).ok();
        let json = json.filter(|json| count_values(json) <= VALUES_MAX)?;
        Some((id, of(&serde_json::from_slice(&json).ok()?)))
    });
    parts.unwrap_or((call_id, State::new()))
}
