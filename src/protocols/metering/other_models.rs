//! The models that a request names besides its own: fallbacks, advisors and those of tools.
//!
//! Each name is read in every spelling that a parser could accept, escapes, case and repeats included.

use serde_json::value::RawValue;

use crate::base::json::Members;
use crate::base::text::fold_case;
use crate::errors::{Failure, Reason};
use crate::protocols::json_limit;

const NAMES_MAX: usize = 64;
const DEPTH_MAX: usize = 6;

#[derive(Debug, Default, PartialEq)]
pub struct OtherModels {
    pub names: Vec<String>,
    /// Those of the requests within it, which must all be its own model.
    pub repeats: Vec<String>,
    /// One of its tools makes images, with a model of its own.
    pub has_image_tool: bool,
    pub names_a_tools_model: bool,
}

/// What a value is to the request.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// It is like the request itself, as `extra_body` is.
    Request,
    /// A name, a list of them, or a table from a model to its fallbacks.
    Names,
    Tools,
    /// One of a batch of Google's, and then the name in it.
    Inner,
    Repeat,
    /// It leads to Vertex AI's `modelName`.
    Routing,
}

impl OtherModels {
    pub fn read(request: &Members<'_>) -> Result<Self, Failure> {
        let mut found = Self::default();
        for (name, value) in &request.0 {
            if let Some(role) = role_of(Role::Request, &fold(name)).filter(|_| name != "model") {
                json_limit::check(value.get().as_bytes())?;
                found.visit(role, value, 1)?;
            }
        }
        Ok(found)
    }

    fn visit(&mut self, role: Role, value: &RawValue, depth: usize) -> Result<(), Failure> {
        if depth > DEPTH_MAX || self.names.len() >= NAMES_MAX && role == Role::Names {
            return Err(Failure::invalid(
                "body",
                "a request names at most 64 other models, plainly",
            ));
        }
        match value.get().as_bytes().first() {
            Some(b'"') if role == Role::Names => self.names.push(parse(value)?),
            Some(b'"') if role == Role::Repeat => {
                self.repeats.push(parse(value)?);
                self.repeats.dedup();
            }
            Some(b'[') => {
                for element in parse::<Vec<&RawValue>>(value)? {
                    self.visit(role, element, depth + 1)?;
                }
            }
            Some(b'{') => self.visit_members(role, &parse(value)?, depth)?,
            _ => {}
        }
        Ok(())
    }

    fn visit_members(
        &mut self,
        role: Role,
        Members(members): &Members<'_>,
        depth: usize,
    ) -> Result<(), Failure> {
        let has_model = members.iter().any(|(name, _)| fold(name) == "model");
        for (name, value) in members {
            let (name, is_text) = (fold(name), value.get().starts_with('"'));
            let inner = match (role, name.as_str()) {
                (Role::Names, _) if !has_model => Some(Role::Names),
                (Role::Tools, "type") if is_text => {
                    self.has_image_tool |=
                        fold(&parse::<String>(value)?).contains("imagegeneration");
                    None
                }
                // A function's own parameters may well have one called `model`, but not as text.
                (Role::Tools, "model") if !is_text => None,
                (role, name) => role_of(role, name),
            };
            self.names_a_tools_model |= role == Role::Tools && inner == Some(Role::Names);
            if let Some(inner) = inner {
                self.visit(inner, value, depth + 1)?;
            }
        }
        Ok(())
    }
}

/// Of a member, by its folded name.
fn role_of(within: Role, name: &str) -> Option<Role> {
    match name {
        "model" if within == Role::Inner => Some(Role::Repeat),
        "requests" | "generatecontentrequest" if within == Role::Request => Some(Role::Inner),
        "generationconfig" | "routingconfig" | "manualmode" => Some(Role::Routing),
        "modelname" if within == Role::Routing => Some(Role::Names),
        "model" | "models" | "fallback" | "fallbackmodel" | "fallbackmodels" => Some(Role::Names),
        _ if name.ends_with("fallbacks") || name.ends_with("fallbackdict") => Some(Role::Names),
        "modelid" | "deploymentid" | "preset" if within == Role::Request => Some(Role::Names),
        "tools" | "plugins" => Some(Role::Tools),
        "parameters" if within == Role::Tools => Some(Role::Tools),
        "extrabody" if within == Role::Request => Some(Role::Request),
        _ => None,
    }
}

/// A name without its case or separators.
fn fold(name: &str) -> String {
    fold_case(name).filter(|it| !matches!(it, '_' | '-')).collect()
}

fn parse<'a, T: serde::Deserialize<'a>>(value: &'a RawValue) -> Result<T, Reason> {
    serde_json::from_str(value.get()).map_err(|_| Reason::JsonInvalid)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_model_is_found_however_it_is_spelled() {
        for (body, names) in [
            (r#"{"model":"m","fallbacks":["a",{"model":"b","user":"x"},{"m":["c"]}]}"#, "a b c"),
            (r#"{"f\u0061llbackſ":"a","Models":["\u0062"],"models":[["c"]]}"#, "a b c"),
            (r#"{"context_window_fallbacks":[{"m":"a"}],"extra_body":{"model":"b"}}"#, "a b"),
            (r#"{"tools":[{"model":"a","MODEL":"b"},{"parameters":{"model":"c"}}]}"#, "a b c"),
            (r#"{"generationConfig":{"routingConfig":{"manualMode":{"modelName":"a"}}}}"#, "a"),
            (r#"{"context_window_fallback_dict":{"m":"a"},"preset":"b"}"#, "a b"),
            (r#"{"tools":[{"parameters":{"properties":{"model":{"type":"string"}}}}]}"#, ""),
            (r#"{"messages":[{"model":"a"}],"metadata":{"model":"b"},"models":null}"#, ""),
        ] {
            let found = OtherModels::read(&serde_json::from_str(body).unwrap()).unwrap();
            assert_eq!(found.names.join(" "), names, "{body}");
        }
    }
}
