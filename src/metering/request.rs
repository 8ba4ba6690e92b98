//! What a request asks of a model, in any of the four wire formats.

use serde::de::DeserializeOwned;

use crate::errors::{Failure, Reason};
use crate::json::Members;

const OUTPUT_CAPS: [&str; 3] = ["max_tokens", "max_completion_tokens", "max_output_tokens"];
const COPIES: [&str; 2] = ["n", "best_of"];

#[derive(Debug, PartialEq)]
pub struct Order {
    pub model: String,
    pub output_cap: Option<u64>,
    /// How many completions are made, each up to the cap.
    pub copies: u64,
}

impl Order {
    pub fn read(body: &[u8]) -> Result<Self, Failure> {
        let members: Members<'_> = serde_json::from_slice(body).map_err(|_| Reason::JsonInvalid)?;
        let model = field(&members, "model", "a string")?.filter(|name: &String| !name.is_empty());
        if field(&members, "background", "true or false")? == Some(true) {
            return Err(Failure::invalid(
                "body.background",
                "a background response reports no usage, so it cannot be sold",
            ));
        }
        // Upstreams differ in which of these they heed, so the largest is the bound.
        let largest = |names: &[&str]| {
            names.iter().try_fold(None, |largest: Option<u64>, name| {
                Ok::<_, Failure>(largest.max(field(&members, name, "a whole number")?))
            })
        };
        Ok(Self {
            model: model.ok_or(Reason::ModelMissing)?,
            // Some take a cap of zero to mean none.
            output_cap: largest(&OUTPUT_CAPS)?.filter(|&cap| cap > 0),
            copies: largest(&COPIES)?.unwrap_or(1).max(1),
        })
    }
}

/// A field that sets the price must read the same here and upstream. Parsers disagree about
/// repeated names, and Go's ignores their case, so either is refused.
fn field<T: DeserializeOwned>(
    members: &Members<'_>,
    name: &str,
    kind: &str,
) -> Result<Option<T>, Failure> {
    let invalid = |message: String| Failure::invalid(format!("body.{name}"), message);
    let folded = |c: char| c.to_uppercase().flat_map(char::to_lowercase);
    let mut alike =
        members.0.iter().filter(|(other, _)| other.chars().flat_map(folded).eq(name.chars()));
    match (alike.next(), alike.next()) {
        (None, _) => Ok(None),
        (Some((exact, value)), None) if exact == name => {
            serde_json::from_str(value.get()).map_err(|_| invalid(format!("expected {kind}")))
        }
        _ => Err(invalid("expected once, in lower case".into())),
    }
}
