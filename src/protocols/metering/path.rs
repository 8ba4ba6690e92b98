//! What the path of a request says: which model it names, and what it asks of that model.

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
const TASKS: [(&str, Task); 11] = [
    ("/embeddings", Task::Read),
    ("/embed", Task::Read),
    ("/rerank", Task::Read),
    ("/moderations", Task::Read),
    ("/audio/speech", Task::Read),
    (":embedcontent", Task::Read),
    (":batchembedcontents", Task::Read),
    (":predict", Task::Read),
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
    let decoded = |name| percent_decode(name).decode_utf8_lossy().into_owned();
    match (&names(&path.strict)[..], &names(&path.loose)[..]) {
        ([], []) => Ok(None),
        ([strict], [loose]) if decoded(strict).as_bytes().eq_ignore_ascii_case(loose) => {
            Ok(Some(decoded(strict)))
        }
        _ => Err(Reason::PathInvalid),
    }
}

fn names(path: &[u8]) -> Vec<&[u8]> {
    let segments: Vec<_> = path.split(|&byte| byte == b'/').collect();
    let named = segments.windows(2).enumerate().filter_map(|(position, pair)| {
        let has_more = position + 2 < segments.len();
        match &*pair[0].to_ascii_lowercase() {
            b"deployments" | b"engines" | b"model" if has_more => Some(pair[1]),
            b"models" | b"tunedmodels" => memchr::memrchr(b':', pair[1]).map(|at| &pair[1][..at]),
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
