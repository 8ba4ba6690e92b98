//! The routes of providers and model servers: those that run a model, and those of the seller's account.
//!
//! All of it goes by a path's loose reading, so no spelling hides a route.

use crate::protocols::path::{Readings, segments};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    /// It runs a model, and reports the usage in its answer.
    Inference,
    /// It reaches what the provider keeps for the seller, or orders work that is fetched later.
    Account,
    Unknown,
}

/// What stands before a route, besides versions such as `v1beta`.
const PREFIXES: &str =
    "api openai anthropic compatibility compatible-mode inference paas coding beta";
/// The same, and each is followed by a name.
const SCOPES: &str = "projects locations publishers endpoints deployments engines";

const INFERENCE: &str = "chat/completions models/chat/completions completions fim/completions
    embeddings models/embeddings moderations responses responses/input_tokens responses/compact
    audio/speech audio/transcriptions audio/translations images/generations images/edits
    images/variations messages messages/count_tokens interactions cachedcontents
    chat generate embed rerank";
/// What follows the colon in Google's `models/NAME:action`.
const GOOGLE_ACTIONS: &str = "generatecontent streamgeneratecontent counttokens computetokens
    embedcontent batchembedcontents predict rawpredict streamrawpredict";
/// What ends Bedrock's `model/NAME/action`.
const BEDROCK_ACTIONS: &str =
    "converse converse-stream invoke invoke-with-response-stream count-tokens";

/// Each covers all that is below it.
const ACCOUNT: &str = "files uploads upload download batches batch async fine_tuning fine-tuning
    fine-tunes finetuning assistants threads vector_stores containers conversations evals realtime
    videos skills chatkit organization organizations dashboard usage billing audio/voices
    audio/voice_consents messages/batches agents sessions environments vaults memory_stores
    responses interactions chat/deferred-completion api-key keys key auth/key credits generation
    activity user/balance libraries collections documents/search datasets connectors embed-jobs
    cachedcontents tunedmodels corpora filesearchstores generatedfiles operations auth_tokens
    async-invoke model-invocation-job model-invocation-jobs model-customization-jobs custom-models
    provisioned-model-throughput guardrail guardrails load_lora_adapter unload_lora_adapter
    lora-adapters slots sleep wake_up reset_prefix_cache collective_rpc spend/logs
    model/new model/info model/delete server_info update_weights_from_disk";
/// Ollama's are common words, so they count only below `api`.
const OLLAMA_ACCOUNT: &str = "pull push create copy delete blobs ps signout";

/// `is_post` is false if any upstream could take the request for another method.
pub fn classify(is_post: bool, path: &Readings<'_>) -> Route {
    let text = String::from_utf8_lossy(&path.loose);
    let all: Vec<_> = text.split('/').filter(|segment| !segment.is_empty()).collect();
    let rest = without_prefix(&all);
    if is_inference(rest) {
        // Such an endpoint of Vertex AI runs whichever model was deployed there.
        let is_deployed = all.windows(2).any(|it| it[0] == "endpoints" && it[1] != "openapi");
        return match (is_post, is_deployed) {
            (false, _) => Route::Account,
            (true, true) => Route::Unknown,
            (true, false) => Route::Inference,
        };
    }
    // A prefix that is not known ends with its version, and a doubtful path could begin anywhere.
    let may_begin = |at: &usize| path.is_irregular || is_version(all[at - 1]);
    let mut others = (1..all.len()).filter(may_begin).map(|at| without_prefix(&all[at..]));
    let is_account = |rest| is_account(is_post, rest) || (!is_post && is_inference(rest));
    let is_ollamas =
        matches!(all[..], [.., "api", name] | [.., "api", name, _] if has(OLLAMA_ACCOUNT, name));
    let is_in_project = all.contains(&"projects") && all.contains(&"locations");
    if is_account(rest) || others.any(is_account) || is_ollamas || is_in_project {
        Route::Account
    } else {
        Route::Unknown
    }
}

/// Whose client libraries call an inference route.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    /// With Anthropic's, since both obey `X-Should-Retry`.
    OpenAi,
    Google,
    Other,
}

pub fn family(path: &[u8]) -> Family {
    let all: Vec<_> = segments(path).filter_map(|it| str::from_utf8(it).ok()).collect();
    match all[..] {
        [.., "models" | "tunedmodels" | "endpoints", last] if last.contains(':') => {
            let is_anthropics = last.ends_with("rawpredict");
            if is_anthropics { Family::OpenAi } else { Family::Google }
        }
        [.., "interactions" | "cachedcontents"] => Family::Google,
        [.., last] if has(BEDROCK_ACTIONS, last) || has("chat generate embed rerank", last) => {
            Family::Other
        }
        _ => Family::OpenAi,
    }
}

fn without_prefix<'a, 'b>(mut all: &'a [&'b str]) -> &'a [&'b str] {
    loop {
        all = match all {
            [first, rest @ ..] if is_version(first) || has(PREFIXES, first) => rest,
            [scope, _, rest @ ..] if has(SCOPES, scope) && !rest.is_empty() => rest,
            _ => return all,
        }
    }
}

fn is_inference(rest: &[&str]) -> bool {
    match rest {
        ["models" | "tunedmodels" | "endpoints", name] if name.contains(':') => {
            name.rsplit(':').next().is_some_and(|action| has(GOOGLE_ACTIONS, action))
        }
        // An ARN has slashes of its own.
        ["model", _, .., action] => has(BEDROCK_ACTIONS, action),
        _ => has(INFERENCE, &rest.join("/")),
    }
}

fn is_account(is_post: bool, rest: &[&str]) -> bool {
    let is_id = |text: &str| !text.chars().all(|it| it.is_ascii_alphabetic());
    match rest {
        _ if is_inference(rest) => false,
        ["chat", "completions", stored, ..] => !is_post || is_id(stored),
        ["models", _, "operations", ..] => true,
        ["models", name] if is_post => name.contains(':'),
        // Google's resources take an action after a colon, as in `files:register`.
        [first, ..] if first.split(':').next().is_some_and(|it| has(ACCOUNT, it)) => true,
        [first, second, ..] => has(ACCOUNT, &[*first, second].join("/")),
        _ => false,
    }
}

/// Whether the path is that of one of the provider's models, which only a `GET` leaves as it is.
pub fn is_of_a_model(path: &Readings<'_>) -> bool {
    let text = String::from_utf8_lossy(&path.loose);
    let all: Vec<_> = text.split('/').filter(|segment| !segment.is_empty()).collect();
    matches!(without_prefix(&all), ["models" | "deployments", below @ ..] if below.len() <= 1)
}

fn is_version(segment: &str) -> bool {
    matches!(segment.as_bytes(), [b'v', b'0'..=b'9', ..])
}

fn has(list: &str, word: &str) -> bool {
    list.split_ascii_whitespace().any(|it| it == word)
}

#[cfg(test)]
mod tests {
    use super::Route::*;
    use super::*;

    #[test]
    fn a_route_is_known_by_its_method_under_any_prefix_and_spelling() {
        let vertex = "/v1/projects/p/locations/l";
        for (is_post, path, route) in [
            (true, "/v1/chat/completions", Inference),
            (true, "/chat/completions/", Inference),
            (true, "/v1beta/openai/embeddings", Inference),
            (true, "/openai/deployments/Dear/chat/completions", Inference),
            (true, "/v1beta/models/m:streamGenerateContent", Inference),
            (true, &format!("{vertex}/publishers/anthropic/models/m@1:rawPredict"), Inference),
            (true, &format!("{vertex}/endpoints/openapi/chat/completions"), Inference),
            (
                true,
                "/model/arn%3Aaws%3Abedrock%3Ar%3A1%3Ainference-profile%2Fm/converse",
                Inference,
            ),
            (true, "/api/generate", Inference),
            (true, "/v2/rerank", Inference),
            (false, "/v1/chat/completions", Account),
            (false, "/relay/v1/chat/completions", Account),
            (true, "/v1/chat/completions/chatcmpl-1", Account),
            (false, "/v1/responses/r/input_items", Account),
            (true, "/v1/threads/t/messages", Account),
            (true, "/v1/messages/batches", Account),
            (true, "/key/generate", Account),
            (true, "/v1beta/models/m:batchGenerateContent", Account),
            (false, "/v1beta/models/m/operations/o", Account),
            (true, "/upload/v1beta/files", Account),
            (true, "/v1beta/files:register", Account),
            (true, &format!("{vertex}/batchPredictionJobs"), Account),
            (false, "/relay/v1//%46iles;a/x", Account),
            (false, "/a;%2Fx/files", Account),
            (true, "/api/pull", Account),
            (true, "/v1/realtime/client_secrets", Account),
            (true, &format!("{vertex}/endpoints/123/chat/completions"), Unknown),
            (true, "/copy", Unknown),
            (false, "/shop/files", Unknown),
            (true, "/shop/generate", Unknown),
            (false, "/v1beta/models", Unknown),
            (false, "", Unknown),
        ] {
            assert_eq!(classify(is_post, &Readings::of(path).unwrap()), route, "{path}");
        }
    }
}
