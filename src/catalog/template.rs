//! `upstream_path`: a path and query with placeholders, in place of the caller's path.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use url::form_urlencoded;

use super::headers::{Fact, PLACEHOLDERS};
use crate::errors::{Failure, Reason};
use crate::protocols::path::Readings;

const MODEL: &str = "{model}";
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(Debug)]
pub struct PathTemplate(Vec<Part>);

#[derive(Debug)]
enum Part {
    Text(String),
    /// The fact is `None` for the model.
    Placeholder(&'static str, Option<Fact>),
}

/// A path, which starts with `/`, and its query.
pub struct RenderedPath {
    pub path: String,
    pub query: Option<String>,
}

impl PathTemplate {
    pub fn parse(text: &str, has_models: bool) -> Result<Self, &'static str> {
        let marks = PLACEHOLDERS.map(|(mark, fact)| (mark, Some(fact)));
        let (mut parts, mut rest) = (Vec::new(), text);
        while let Some(at) = rest.find('{') {
            let mut known = marks.into_iter().chain(has_models.then_some((MODEL, None)));
            let (mark, fact) = known.find(|(mark, _)| rest[at..].starts_with(mark)).ok_or(
                "the placeholders are {account}, {key}, {user}, {client_ip} and, with [[apis.models]], {model}",
            )?;
            parts.extend([Part::Text(rest[..at].into()), Part::Placeholder(mark, fact)]);
            rest = &rest[at + mark.len()..];
        }
        parts.push(Part::Text(rest.into()));
        let template = Self(parts);
        let example = template.fill(|_| Some("x".into())).unwrap_or_default();
        let is_plain = |c: char| c.is_ascii_graphic() && !"#}\"<>`\\".contains(c);
        let path = example.split('?').next().and_then(Readings::of);
        (example.starts_with('/') && example.chars().all(is_plain) && path.is_some())
            .then_some(template)
            .ok_or("a path starts with `/`, is percent-encoded, and has no `..` or `#`")
    }

    /// Without the query, and with a letter for each placeholder.
    pub fn example_path(&self) -> String {
        let example = self.fill(|_| Some("x".into())).unwrap_or_default();
        example.split('?').next().unwrap_or_default().into()
    }

    /// The caller's query follows the template's, less the parameters that the template sets.
    pub fn render(
        &self,
        lookup: impl Fn(Option<Fact>) -> Option<String>,
        callers_query: Option<&str>,
    ) -> Result<RenderedPath, Failure> {
        let filled = self.fill(lookup)?;
        let (path, own) = filled.split_once('?').unwrap_or((&filled, ""));
        let name_of = |pair: &str| {
            let (name, _) = form_urlencoded::parse(pair.as_bytes()).next().unwrap_or_default();
            name.to_ascii_lowercase()
        };
        let is_ours = |pair: &str| own.split('&').any(|ours| name_of(ours) == name_of(pair));
        // Some servers also split a query at `;`.
        let kept = callers_query.into_iter().flat_map(|query| query.split('&'));
        let kept = kept.filter(|pair| own.is_empty() || !pair.split(';').any(is_ours));
        let pairs: Vec<_> = [own].into_iter().chain(kept).filter(|it| !it.is_empty()).collect();
        Ok(RenderedPath { path: path.into(), query: (!pairs.is_empty()).then(|| pairs.join("&")) })
    }

    fn fill(&self, lookup: impl Fn(Option<Fact>) -> Option<String>) -> Result<String, Failure> {
        let mut filled = String::new();
        for part in &self.0 {
            match part {
                Part::Text(text) => filled.push_str(text),
                Part::Placeholder(mark, fact) => {
                    let value = lookup(*fact).filter(|it| is_usable(it)).ok_or_else(|| {
                        Failure::from(Reason::TemplateValueMissing)
                            .saying(format!("This call has no usable value for {mark}"))
                    })?;
                    filled.extend(utf8_percent_encode(&value, RESERVED));
                }
            }
        }
        Ok(filled)
    }
}

/// No encoding keeps every upstream from reading `..` or `a/../b` as a way out of the segment.
fn is_usable(value: &str) -> bool {
    !value.trim_matches('.').is_empty() && Readings::of(&format!("/{value}")).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn render(template: &str, user: &str, query: Option<&str>) -> Option<String> {
        let lookup = |fact| Some(if let Some(Fact::User) = fact { user } else { "org/m:1" }.into());
        let rendered = PathTemplate::parse(template, true).unwrap().render(lookup, query).ok()?;
        Some(
            [Some(rendered.path), rendered.query]
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join("?"),
        )
    }

    #[test]
    fn each_value_is_one_segment_and_the_caller_cannot_override_the_query() {
        for (template, user, query, expected) in [
            ("/d/{model}/x", "", None, Some("/d/org%2Fm%3A1/x")),
            ("/u/{user}", "a b?c#é", Some("q=1&"), Some("/u/a%20b%3Fc%23%C3%A9?q=1")),
            ("/x?v=2&u={user}", "a&v=3", Some("%56=9&w=1&a=1;v=8"), Some("/x?v=2&u=a%26v%3D3&w=1")),
            ("/u/{user}/x", "", None, None),
            ("/u/{user}/x", ".", None, None),
            ("/u/{user}/x", "..", None, None),
            ("/u/{user}/x", "../admin", None, None),
        ] {
            assert_eq!(render(template, user, query).as_deref(), expected, "{template} {user}");
        }
    }

    #[test]
    fn a_template_that_is_no_path_is_refused() {
        for template in ["", "x", "/a b", "/{modle}", "/{user", "/a}", "/../x", "/a#b", "{user}/x"]
        {
            assert!(PathTemplate::parse(template, true).is_err(), "{template}");
        }
        assert!(PathTemplate::parse("/{model}", false).is_err());
    }
}
