//! Reading a request's method, query and JSON in every way that an upstream might.
//!
//! Upstreams differ in which of two parameters they heed, in what counts as true, and in whether case
//! matters. A condition fits for certain only if it is met as written, and nothing contradicts it.

use std::borrow::Cow;

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, Method};
use serde_json::Value;
use serde_json::value::RawValue;

use super::path::decode_repeatedly;
use super::pattern::Fit;
use super::{json_limit, multipart};
use crate::base::json::{Members, Pointer};
use crate::base::media;
use crate::base::text::fold_case;

/// Frameworks take these to replace the request's own method.
const OVERRIDES: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];
const OVERRIDE_PARAMETER: &str = "_method";
const FORM: &str = "application/x-www-form-urlencoded";
const JSON: &str = "application/json";
const TRUE_WORDS: [&str; 6] = ["true", "1", "yes", "on", "y", "t"];
const FALSE_WORDS: [&str; 6] = ["false", "0", "no", "off", "n", "f"];
/// Arrays within arrays, where an object was expected, are followed this far.
const BATCH_DEPTH_MAX: usize = 2;

#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    Query(String, String),
    Json(Pointer, Value),
}

/// The parts of a request that conditions look at.
pub struct Parameters<'a> {
    query: &'a str,
    /// The body, if it is sent as a form. Some frameworks merge it with the query.
    form: Cow<'a, str>,
    /// The same, if it comes in parts. `None` if those cannot be read.
    fields: Option<Vec<(String, String)>>,
    body: Body<'a>,
}

enum Body<'a> {
    /// It is empty, or no parser would take it for JSON.
    Other,
    /// With whether its media type says so too.
    Json(&'a RawValue, bool),
    /// It is compressed or malformed, and may yet mean something to the upstream.
    Unreadable,
}

pub fn fit_method(wanted: &[Method], method: &Method, headers: &HeaderMap, query: &str) -> Fit {
    let may_mean = |name: &[u8]| {
        let is =
            |method: &Method| method.as_str().as_bytes().eq_ignore_ascii_case(name.trim_ascii());
        wanted.iter().any(is) || (is(&Method::HEAD) && wanted.contains(&Method::GET))
    };
    let mut is_certain = wanted.contains(method);
    let mut is_possible = may_mean(method.as_str().as_bytes());
    let mut consider = |other: &[u8]| {
        is_certain &= other == method.as_str().as_bytes();
        is_possible |= other.split(|byte| *byte == b',').any(may_mean);
    };
    for (name, value) in headers {
        if name.as_str().contains("method")
            && OVERRIDES.iter().any(|it| is_alike(it, name.as_str()))
        {
            consider(value.as_bytes());
        }
    }
    for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
        if name.eq_ignore_ascii_case(OVERRIDE_PARAMETER) {
            consider(value.as_bytes());
        }
    }
    Fit::of(is_certain, is_possible)
}

/// The type that the body may be read as.
pub fn content_type(headers: &HeaderMap) -> &str {
    if headers.get_all(CONTENT_TYPE).iter().count() > 1 {
        // Upstreams differ in which of two such headers they heed, so it may be either.
        FORM
    } else if !media::is_identity(headers.get(CONTENT_ENCODING)) {
        JSON
    } else {
        media::content_type(headers)
    }
}

/// Whether some frameworks merge a body of this type with the query.
pub fn has_parameters(content_type: &str) -> bool {
    is_form(content_type) || multipart::is_declared(content_type) || is_json(content_type)
}

fn is_form(content_type: &str) -> bool {
    content_type.to_ascii_lowercase().contains(FORM)
}

fn is_json(content_type: &str) -> bool {
    media::essence(content_type).to_ascii_lowercase().ends_with("json")
}

/// Lenient parsers skip a byte order mark and comments, and detect UTF-16.
fn may_be_json(body: &[u8]) -> bool {
    let start = body.iter().find(|byte| byte.is_ascii_graphic());
    start.is_some_and(|byte| b"{[/#".contains(byte))
}

impl<'a> Parameters<'a> {
    pub fn new(query: &'a str, content_type: &str, body: &'a Bytes) -> Self {
        let form = if is_form(content_type) { String::from_utf8_lossy(body) } else { "".into() };
        let fields = match multipart::is_declared(content_type) {
            true => multipart::text_fields(content_type, body.clone()),
            false => Some(Vec::new()),
        };
        let is_declared = is_json(content_type);
        let body = match serde_json::from_slice(body) {
            Ok(json) if json_limit::check(body).is_ok() => Body::Json(json, is_declared),
            _ if may_be_json(body) || (is_declared && !body.is_empty()) => Body::Unreadable,
            _ => Body::Other,
        };
        Self { query, form, fields, body }
    }

    /// What the query and the form may say of `name`, as opposed to what they plainly say.
    fn readings(&self, wanted: &str) -> impl Iterator<Item = String> {
        let pairs = self.query.split(['&', ';']).chain(self.form.split(['&', ';']));
        let pairs = pairs.filter(|pair| !pair.is_empty()).map(|pair| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            (decode(name), value, true)
        });
        let fields = self.fields.iter().flatten().map(|(name, it)| (name.clone(), &**it, false));
        pairs.chain(fields).filter_map(move |(name, value, is_encoded)| {
            // PHP and Rails read `a[]`, `a[0]` and `a[b]` as parts of `a`.
            let mut parts = name.split(['[', ']']);
            (is_alike(&name, wanted) || parts.any(|part| is_alike(part, wanted)))
                .then(|| if is_encoded { decode(value) } else { value.into() })
        })
    }

    fn may_have(&self, name: &str, wanted: &str) -> bool {
        self.fields.is_none() || self.readings(name).any(|value| may_equal(&value, wanted))
    }

    /// Rails merges the members of a JSON body with the query.
    fn may_have_member(&self, name: &str, wanted: &str) -> bool {
        let Body::Json(json, true) = self.body else { return false };
        json.get().starts_with('{') && fit_json(json, &[name.into()], &wanted.into(), 0) > Fit::No
    }
}

impl Condition {
    pub fn fit(&self, request: &Parameters<'_>) -> Fit {
        match self {
            Self::Query(name, wanted) => {
                let pairs = url::form_urlencoded::parse(request.query.as_bytes());
                let exact = pairs.filter(|(it, value)| it == name && value == wanted).count();
                let is_certain = exact > 0 && exact == request.readings(name).count();
                let may_have =
                    || request.may_have(name, wanted) || request.may_have_member(name, wanted);
                Fit::of(is_certain, exact > 0 || may_have())
            }
            Self::Json(Pointer(steps), wanted) => {
                let in_body = match request.body {
                    Body::Other => Fit::No,
                    Body::Json(json, true) => fit_json(json, steps, wanted, 0),
                    Body::Json(json, false) => fit_json(json, steps, wanted, 0).min(Fit::Maybe),
                    Body::Unreadable => Fit::Maybe,
                };
                let name = steps.last().map_or("", String::as_str);
                let is_certain = in_body == Fit::Yes && request.readings(name).next().is_none();
                Fit::of(is_certain, in_body > Fit::No || request.may_have(name, &text_of(wanted)))
            }
        }
    }

    pub fn is_on_json(&self) -> bool {
        matches!(self, Self::Json(..))
    }
}

/// As a price list shows it: `depth=deep`, or `/options/depth=deep`.
impl std::fmt::Display for Condition {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Query(name, value) => write!(formatter, "{name}={value}"),
            Self::Json(pointer, value) => write!(formatter, "{pointer}={}", text_of(value)),
        }
    }
}

fn fit_json(json: &RawValue, steps: &[String], wanted: &Value, batch_depth: usize) -> Fit {
    let fitted = match (json.get().as_bytes().first(), steps) {
        // Any text or array is true to Python and JavaScript.
        (Some(b'[' | b'"'), []) if *wanted == true => Ok(Fit::Maybe),
        (Some(b'['), _) => fit_elements(json, steps, wanted, batch_depth),
        (Some(b'{'), [step, rest @ ..]) => fit_members(json, step, rest, wanted),
        (Some(b'{'), []) => Ok(Fit::of(false, *wanted == true)),
        (_, []) => serde_json::from_str(json.get()).map(|found| fit_scalar(&found, wanted)),
        _ => Ok(Fit::No),
    };
    fitted.unwrap_or(Fit::Maybe)
}

fn fit_members(
    object: &RawValue,
    step: &str,
    rest: &[String],
    wanted: &Value,
) -> serde_json::Result<Fit> {
    let Members(members) = serde_json::from_str(object.get())?;
    let alike = members.iter().filter(|(name, _)| is_alike(name, step));
    let fits: Vec<_> = alike.map(|(name, it)| (name, fit_json(it, rest, wanted, 0))).collect();
    let is_certain = matches!(fits[..], [(name, Fit::Yes)] if name == step);
    Ok(Fit::of(is_certain, fits.iter().any(|(_, fit)| *fit > Fit::No)))
}

fn fit_elements(
    array: &RawValue,
    steps: &[String],
    wanted: &Value,
    batch_depth: usize,
) -> serde_json::Result<Fit> {
    let elements: Vec<&RawValue> = serde_json::from_str(array.get())?;
    if let Some(index) = steps.first().and_then(|step| step.parse::<usize>().ok()) {
        return Ok(elements.get(index).map_or(Fit::No, |it| fit_json(it, &steps[1..], wanted, 0)));
    }
    let may_fit = |it: &&RawValue| fit_json(it, steps, wanted, batch_depth + 1) > Fit::No;
    Ok(Fit::of(false, batch_depth == BATCH_DEPTH_MAX || elements.iter().any(may_fit)))
}

fn fit_scalar(found: &Value, wanted: &Value) -> Fit {
    let (text, wanted_text) = (text_of(found), text_of(wanted));
    // The configuration keeps a decimal as text.
    let is_same_decimal = found.is_f64() && text == wanted_text;
    Fit::of(found == wanted || is_same_decimal, !found.is_null() && may_equal(&text, &wanted_text))
}

pub fn text_of(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

fn may_equal(value: &str, wanted: &str) -> bool {
    let (value, wanted) =
        (fold_case(value.trim()).collect::<String>(), fold_case(wanted).collect::<String>());
    let is_among = |words: [&str; 6], text: &str| words.contains(&text);
    let may_be = |item: &str| match wanted.as_str() {
        _ if item == wanted => true,
        // Many upstreams take anything for true that is not plainly false.
        "true" => !is_among(FALSE_WORDS, item),
        "false" => !is_among(TRUE_WORDS, item),
        word if is_among(TRUE_WORDS, word) && is_among(TRUE_WORDS, item) => true,
        word if is_among(FALSE_WORDS, word) && is_among(FALSE_WORDS, item) => true,
        number => number.parse().is_ok_and(|number| may_be_number(item, number)),
    };
    may_be(&value) || value.split([',', '\0']).map(str::trim).any(may_be)
}

/// A lenient parser drops a fraction, or whatever follows the digits.
fn may_be_number(text: &str, wanted: f64) -> bool {
    // Python reads the digits of every script.
    if text.chars().any(|it| it.is_numeric() && !it.is_ascii()) {
        return true;
    }
    let text = text.replace('_', "");
    let hexadecimal = text.strip_prefix("0x").and_then(|it| u32::from_str_radix(it, 16).ok());
    let end = text.find(|it: char| !(it.is_ascii_digit() || "+-.".contains(it)));
    let decimals = [&text, &text[..end.unwrap_or(text.len())]].map(|it| it.parse::<f64>().ok());
    let mut readings = decimals.into_iter().chain([hexadecimal.map(f64::from)]).flatten();
    readings.any(|number| number == wanted || number.trunc() == wanted)
}

fn decode(text: &str) -> String {
    String::from_utf8_lossy(&decode_repeatedly(text.replace('+', " ").as_bytes())).into_owned()
}

/// `search_depth`, `searchDepth` and `search.depth` can all be one name.
fn is_alike(name: &str, other: &str) -> bool {
    let is_letter = |it: &char| !it.is_whitespace() && !"_-.[]".contains(*it);
    let letters = |name| fold_case(name).take_while(|it| *it != '\0').filter(is_letter);
    letters(name).eq(letters(other))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::Fit::*;
    use super::*;

    #[test]
    fn a_query_fits_for_certain_only_as_written() {
        for (wanted, query, fit) in [
            ("deep", "q=x&max_depth=deep", Yes),
            ("deep", "max%5Fdepth=%64eep&max_depth=deep", Yes),
            ("deep", "q=max_depth%3Ddeep&depth=deep", No),
            ("deep", "max_depth=deeper", No),
            ("deep", "max_depth=basic&max_depth=deep", Maybe),
            ("deep", "max_depth=deep&maxDepth=basic", Maybe),
            ("deep", "MAX.depth=+Deep", Maybe),
            ("deep", "q=x;max_depth=deep", Maybe),
            ("deep", "max_depth[]=deep", Maybe),
            ("deep", "max[depth=deep", Maybe),
            ("deep", "max_depth=basic,deep", Maybe),
            ("deep", "max_depth=%2564eep", Maybe),
            ("true", "max_depth", Maybe),
            ("true", "max_depth=1", Maybe),
            ("true", "max_depth=False", No),
            ("1", "max_depth=yes", Maybe),
            ("1", "max_depth=2", No),
            ("100", "max_depth=0100.5", Maybe),
            ("100", "max_depth=1e2", Maybe),
            ("100", "max_depth=100px", Maybe),
            ("100", "max_depth=0x64", Maybe),
            ("100", "max_depth=١٠٠", Maybe),
            ("100", "max_depth=10", No),
        ] {
            let condition = Condition::Query("max_depth".into(), wanted.into());
            assert_eq!(
                condition.fit(&Parameters::new(query, "", &Bytes::new())),
                fit,
                "{wanted} in {query}"
            );
        }
    }

    #[test]
    fn a_body_may_stand_in_for_the_query_and_only_json_for_json() {
        let part = |name: &str| {
            format!("--b\r\nContent-Disposition: form-data; {name}\r\n\r\ndeep\r\n--b--\r\n")
        };
        let parts = "multipart/form-data; boundary=b";
        for (content_type, body, as_query, as_json) in [
            (FORM, "depth=deep".into(), Maybe, Maybe),
            (FORM, "url=x".into(), No, No),
            (parts, part("name=depth"), Maybe, Maybe),
            (parts, part("name*=utf-8''depth"), Maybe, Maybe),
            (parts, part("name=file; filename=a"), No, No),
            (JSON, r#"{"depth":"deep"}"#.into(), Maybe, Yes),
            (JSON, r#"{"depth":"basic"}"#.into(), No, No),
            ("application/pdf", "%PDF-1.7".into(), No, No),
            ("text/plain", "\u{feff}{}".into(), No, Maybe),
        ] {
            let body = Bytes::from(body);
            let request = Parameters::new("", content_type, &body);
            let query = Condition::Query("depth".into(), "deep".into()).fit(&request);
            let json = Condition::Json("/depth".parse().unwrap(), json!("deep")).fit(&request);
            assert_eq!((query, json), (as_query, as_json), "{body:?}");
        }
    }

    #[test]
    fn json_fits_for_certain_only_as_written() {
        for (wanted, body, fit) in [
            (json!("deep"), r#" {"a":{"search":"deep"}}"#, Yes),
            (json!("deep"), r#"{"\u0061":{"search":"d\u0065ep"}}"#, Yes),
            (json!("deep"), r#"{"search":"deep","a":{"x":{"search":"deep"}}}"#, No),
            (json!("deep"), "", No),
            (json!("deep"), r#"{"a":{"search":"basic","search":"deep"}}"#, Maybe),
            (json!("deep"), r#"{"a":{"search":"deep"},"a":{}}"#, Maybe),
            (json!("deep"), r#"{"A":{"ſearch":"DEEP"}}"#, Maybe),
            (json!("deep"), r#"[{"a":{"search":["deep"]}}]"#, Maybe),
            (json!("deep"), r#"{"a":{"search":"basic"},}"#, Maybe),
            (json!("deep"), r#"{"a":{"search":"basic"}}{"a":{"search":"deep"}}"#, Maybe),
            (json!(true), r#"{"a":{"search":true}}"#, Yes),
            (json!(true), r#"{"a":{"search":"yes"}}"#, Maybe),
            (json!(true), r#"{"a":{"search":"false"}}"#, Maybe),
            (json!(true), r#"{"a":{"search":false}}"#, No),
            (json!(true), r#"{"a":{"search":null}}"#, No),
            (json!(4), r#"{"a":{"search":4.0}}"#, Maybe),
            (json!(4), r#"{"a":{"search":"4"}}"#, Maybe),
            (json!("0.5"), r#"{"a":{"search":0.5}}"#, Yes),
        ] {
            let condition = Condition::Json("/a/search".parse().unwrap(), wanted);
            let found = condition.fit(&Parameters::new("", JSON, &Bytes::from(body)));
            assert_eq!(found, fit, "{condition} in {body}");
        }
    }

    #[test]
    fn a_method_is_in_doubt_once_anything_could_replace_it() {
        let overridden = HeaderMap::from_iter([(
            "x_http_method_override".parse().unwrap(),
            "post".parse().unwrap(),
        )]);
        for (wanted, method, headers, query, fit) in [
            (Method::GET, "GET", HeaderMap::new(), "method=POST", Yes),
            (Method::GET, "POST", HeaderMap::new(), "", No),
            (Method::GET, "HEAD", HeaderMap::new(), "", Maybe),
            (Method::POST, "post", HeaderMap::new(), "", Maybe),
            (Method::POST, "GET", overridden.clone(), "", Maybe),
            (Method::GET, "GET", overridden, "", Maybe),
            (Method::POST, "GET", HeaderMap::new(), "_method=POST", Maybe),
        ] {
            let found = fit_method(&[wanted], &method.parse().unwrap(), &headers, query);
            assert_eq!(found, fit, "{method} {headers:?} {query}");
        }
    }
}
