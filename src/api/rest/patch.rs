//! JSON merge patches.

use std::marker::PhantomData;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

pub type Fields = Map<String, Value>;

/// Changes to a `T`, for [`patched`].
#[derive(Deserialize)]
#[serde(transparent, bound = "")]
pub struct Patch<T>(pub Fields, #[serde(skip)] PhantomData<T>);

/// A JSON merge patch (RFC 7396): objects merge, null removes, and anything else replaces.
pub fn patched(terms: &impl Serialize, patch: &Fields) -> Fields {
    let Ok(Value::Object(mut fields)) = serde_json::to_value(terms) else {
        return patched(&Fields::new(), patch);
    };
    for (name, change) in patch {
        match (fields.remove(name), change) {
            (_, Value::Null) => None,
            (old, Value::Object(change)) => {
                fields.insert(name.clone(), patched(&old, change).into())
            }
            (_, other) => fields.insert(name.clone(), other.clone()),
        };
    }
    fields
}
