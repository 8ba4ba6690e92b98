//! What the path of a request says: which model it names, and what it asks of that model.

use std::ops::Range;

use percent_encoding::percent_decode;

use crate::errors::Reason;
use crate::protocols::path::Readings;

/// What a model is asked to do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Task {
    Generate,
    /// Embed, rerank and the like, which have no output tokens.
    Read,
    /// Count a prompt's tokens, which uses none.
    Count,
}

/// The endings of paths that generate no text, in lower case.
const TASKS: [(&str, Task); 14] = [
    ("/embeddings", Task::Read),
    ("/embed", Task::Read),
    ("/rerank", Task::Read),
    ("/moderations", Task::Read),
    ("/audio/speech", Task::Read),
    (":embedcontent", Task::Read),
    (":batchembedcontents", Task::Read),
    (":predict", Task::Read),
    ("/cachedcontents", Task::Read),
    (":computetokens", Task::Count),
    ("/count-tokens", Task::Count),
    (":counttokens", Task::Count),
    ("/count_tokens", Task::Count),
    ("/input_tokens", Task::Count),
];

pub fn task(path: &Readings<'_>) -> Task {
    let strict = path.strict.to_ascii_lowercase();
    let ends_in =
        |end: &str| strict.ends_with(end.as_bytes()) && path.loose.ends_with(end.as_bytes());
    TASKS.iter().find(|(end, _)| ends_in(end)).map_or(Task::Generate, |(_, task)| *task)
}

/// The model that the path names, as Azure's, Google's and Bedrock's do. A path that upstreams
/// could read as naming different ones is refused.
pub fn model_in(path: &Readings<'_>) -> Result<Option<String>, Reason> {
    let decoded = |text| percent_decode(text).decode_utf8_lossy().into_owned();
    let (strict, loose) = (&path.strict, &path.loose);
    match (&names(strict)[..], &names(loose)[..]) {
        ([], []) => Ok(None),
        ([one], [other]) => {
            let name = decoded(&strict[one.clone()]);
            let agrees = name.as_bytes().eq_ignore_ascii_case(&loose[other.clone()]);
            agrees.then_some(Some(name)).ok_or(Reason::PathInvalid)
        }
        _ => Err(Reason::PathInvalid),
    }
}

/// Where a path that [`model_in`] accepts has the name.
pub fn model_at(path: &[u8]) -> Option<Range<usize>> {
    names(path).into_iter().next()
}

/// The model that a provider's longer name for it ends in, such as `models/m` or a Bedrock ARN.
pub fn short_name(name: &str) -> Option<&str> {
    let (kind, short) = name.rsplit_once('/')?;
    let is_googles = kind == "models" || kind.ends_with("publishers/google/models");
    let is_bedrocks = kind.starts_with("arn:")
        && (kind.ends_with(":foundation-model") || kind.ends_with(":inference-profile"));
    (is_googles || is_bedrocks).then_some(short)
}

fn names(path: &[u8]) -> Vec<Range<usize>> {
    let slashes: Vec<_> = memchr::memchr_iter(b'/', path).chain([path.len()]).collect();
    let named = slashes.windows(3).filter_map(|at| {
        let (kind, name) = (&path[at[0] + 1..at[1]], at[1] + 1..at[2]);
        let is_arn = path[name.clone()].get(..3).is_some_and(|it| it.eq_ignore_ascii_case(b"arn"));
        match &*kind.to_ascii_lowercase() {
            b"models" | b"tunedmodels" => {
                memchr::memrchr(b':', &path[name.clone()]).map(|end| name.start..name.start + end)
            }
            _ if name.end == path.len() => None,
            // An ARN has slashes of its own, and so runs up to the action.
            b"model" if is_arn => memchr::memrchr(b'/', path).map(|end| name.start..end),
            b"deployments" | b"engines" | b"model" => Some(name),
            _ => None,
        }
    });
    named.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_names_one_model_in_every_reading_or_is_refused() {
        let refused = Err(Reason::PathInvalid);
        for (path, model) in [
            ("/v1/chat/completions", Ok(None)),
            ("/models/chat/completions", Ok(None)),
            ("/openai/deployments/GPT-4.1/chat/completions", Ok(Some("GPT-4.1"))),
            ("/openai/Deployments/%64ear/chat/completions", Ok(Some("dear"))),
            ("/v1beta/models/gemini-2.5-pro:streamGenerateContent", Ok(Some("gemini-2.5-pro"))),
            ("/v1/projects/p/publishers/google/models/dear:generateContent", Ok(Some("dear"))),
            ("/model/us.dear-v1%3A0/invoke", Ok(Some("us.dear-v1:0"))),
            ("/model/arn%3Aaws%3Ab%3Aprofile%2FDear/converse", Ok(Some("arn:aws:b:profile/Dear"))),
            ("/model/arn:aws:b:profile/Dear/converse", Ok(Some("arn:aws:b:profile/Dear"))),
            ("/model/arn:aws:b:profile/Dear;x/converse", refused),
            ("/openai/deployments//dear/chat/completions", refused),
            ("/openai/deployments%2Fdear/chat/completions", refused),
            ("/openai/deployments;x/dear/chat/completions", refused),
            ("/openai/deployments/dear/x/deployments/cheap/chat", refused),
            ("/v1beta/models/dear%3AgenerateContent", refused),
        ] {
            let found = model_in(&Readings::of(path).unwrap());
            assert_eq!(found, model.map(|name| name.map(str::to_owned)), "{path}");
        }
    }
}
