//! Google's Gemini: `generateContent` and its stream, embeddings, caches, Interactions, and Imagen.

use serde_json::Value;

use super::AnswerField::{Signal, Text, Usage};
use super::RequestField::{Copies, Media, OutputCap};
use super::Signal::{BillsOneSearch, Finished, Listed, Used};
use super::{Format, finish_reason};
use crate::domain::Item;
use crate::protocols::metering::report::{CacheCounts, Items, Report, count, tier_name};

pub const FORMAT: Format = Format {
    request: &[
        ("contents.*.parts.*.inlineData|inline_data.data", Media),
        ("contents.*.parts.*.fileData|file_data.fileUri|file_uri", Media),
        ("content.parts.*.inlineData|inline_data.data", Media),
        ("requests.*.content.parts.*.inlineData|inline_data.data", Media),
        ("generationConfig|generation_config.maxOutputTokens|max_output_tokens", OutputCap),
        ("generationConfig|generation_config.candidateCount|candidate_count", Copies),
        ("parameters.sampleCount", Copies),
    ],
    answer: &[
        ("usageMetadata", Usage(metadata)),
        ("usage", Usage(interaction)),
        ("interaction.usage", Usage(interaction)),
        // The answer to `countTokens`, which uses none.
        ("totalTokens", Usage(|_| Some(Report { total: Some(0), ..Report::default() }))),
        ("candidates.*.content.parts.*.text", Text),
        ("candidates.*.finishReason", Signal(finish_reason)),
        ("candidates.*.groundingMetadata.webSearchQueries.*", Signal(|it| search(it).map(Listed))),
        ("modelVersion", Signal(model)),
        ("candidates.*.content.parts.*.inlineData.mimeType", Signal(|it| image(it).map(Used))),
        ("predictions.*.bytesBase64Encoded|gcsUri", Signal(|_| Some(Listed(Item::Image)))),
        ("predictions.*.raiFilteredReason", Signal(|_| Some(Finished))),
        // An Interaction, whole and streamed.
        ("steps|outputs.*.arguments.queries.*", Signal(|query| search(query).map(Listed))),
        ("delta.arguments.queries.*", Signal(|query| search(query).map(Used))),
        ("outputs.*.type", Signal(|kind| image(kind).map(Listed))),
        ("steps.*.content.*.type", Signal(|kind| image(kind).map(Listed))),
        ("delta.type", Signal(|kind| image(kind).map(Used))),
    ],
    #[cfg(test)]
    samples: SAMPLES,
};

fn search(query: &str) -> Option<Item> {
    (!query.is_empty()).then_some(Item::WebSearch)
}

fn image(kind: &str) -> Option<Item> {
    (kind.split('/').next() == Some("image")).then_some(Item::Image)
}

/// Before Gemini 3, Google bills each prompt that searches, and not each query.
fn model(version: &str) -> Option<super::Signal> {
    let version = version.trim_start_matches("models/");
    (version.starts_with("gemini-1.") || version.starts_with("gemini-2.")).then_some(BillsOneSearch)
}

fn metadata(usage: &Value) -> Option<Report> {
    let audio = |details: &str| {
        let audio = usage[details].as_array()?.iter().find(|it| it["modality"] == "AUDIO");
        count(audio?, "/tokenCount")
    };
    let names = [
        "/promptTokenCount",
        "/toolUsePromptTokenCount",
        "/cachedContentTokenCount",
        "/candidatesTokenCount",
        "/thoughtsTokenCount",
        "/totalTokenCount",
    ];
    let tier = usage["serviceTier"].as_str().or(usage["trafficType"].as_str());
    let mut report = Report { service_tier: tier.and_then(tier_name), ..Report::default() };
    match counts(usage, names) {
        Some(counted) => report.merge(counted),
        // Until a stream's last event, Vertex AI sends the tier alone.
        None if tier.is_some() => return Some(report),
        // A new cache has only this.
        None => report.total = Some(count(usage, "/totalTokenCount")?),
    }
    let cached_audio = audio("cacheTokensDetails").unwrap_or(0);
    report.audio_input = audio("promptTokensDetails").map(|all| all.saturating_sub(cached_audio));
    report.audio_output = audio("candidatesTokensDetails");
    Some(report)
}

fn interaction(usage: &Value) -> Option<Report> {
    let names = [
        "/total_input_tokens",
        "/total_tool_use_tokens",
        "/total_cached_tokens",
        "/total_output_tokens",
        "/total_thought_tokens",
        "/total_tokens",
    ];
    let mut tools = usage["grounding_tool_count"].as_array().into_iter().flatten();
    let searches =
        tools.find(|it| it["type"] == "google_search").and_then(|it| count(it, "/count"));
    Some(Report { items: Items::of([(Item::WebSearch, searches)]), ..counts(usage, names)? })
}

/// Tool results are input beside the prompt, and thinking is output beside the answer. Zeros are left out.
fn counts(usage: &Value, names: [&str; 6]) -> Option<Report> {
    let [prompt, tools, cache_read, answer, thoughts, total] = names.map(|name| count(usage, name));
    let (input, answer) = (prompt? + tools.unwrap_or(0), answer.unwrap_or(0));
    // Some versions count thinking in the answer as well, which the total shows.
    let thoughts = thoughts.filter(|_| total != Some(input + answer)).unwrap_or(0);
    Some(Report {
        input: Some(input),
        cache_read,
        cache: CacheCounts::WithinInput,
        output: Some(answer + thoughts),
        ..Report::default()
    })
}

#[cfg(test)]
const SAMPLES: &[super::tests::Sample] = &[
    (
        r#"{"candidates":[{"content":{"parts":[{"text":"Hello"}]},"finishReason":"STOP","groundingMetadata":{"webSearchQueries":["a","b"]}}],
            "usageMetadata":{"promptTokenCount":100,"cachedContentTokenCount":40,"toolUsePromptTokenCount":7,"candidatesTokenCount":5,
            "thoughtsTokenCount":300,"totalTokenCount":412,"trafficType":"ON_DEMAND_PRIORITY",
            "promptTokensDetails":[{"modality":"TEXT","tokenCount":70},{"modality":"AUDIO","tokenCount":30}],
            "cacheTokensDetails":[{"modality":"AUDIO","tokenCount":10}]}}"#,
        "input 67, cached_input 40, output 305, audio_input 20, service_tier priority, web_search 2",
    ),
    (
        r#"{"usageMetadata":{"promptTokenCount":10,"candidatesTokenCount":50,"thoughtsTokenCount":30,"totalTokenCount":60}}"#,
        "input 10, output 50",
    ),
    // The last report may count less than an earlier one.
    (
        "data: {\"usageMetadata\":{\"promptTokenCount\":80,\"candidatesTokenCount\":15,\"thoughtsTokenCount\":70}}\n\n\
         data: {\"usageMetadata\":{\"promptTokenCount\":80,\"thoughtsTokenCount\":70,\"totalTokenCount\":150}}\n\n",
        "input 80, output 70",
    ),
    // Without `alt=sse`, a stream is one array.
    (
        r#"[{"candidates":[{"content":{"parts":[{"text":"Hel"}]}}],"usageMetadata":{"promptTokenCount":9,"totalTokenCount":9}},
            {"candidates":[{"finishReason":"STOP"}],"usageMetadata":{"promptTokenCount":8,"candidatesTokenCount":2,"totalTokenCount":10}}]"#,
        "input 8, output 2",
    ),
    (
        "data: {\"candidates\":[{\"content\":{\"parts\":[{\"text\":\"Hello\"}]}}],\"usageMetadata\":{\"trafficType\":\"ON_DEMAND_FLEX\"}}\r\n\r\n",
        "service_tier flex, estimate 2",
    ),
    (
        r#"[{"candidates":[{"content":{"parts":[{"text":"Hi"}]}}]},{"error":{"code":503}}]"#,
        "estimate 1, failed",
    ),
    (
        r#"{"usage":{"total_input_tokens":7,"total_output_tokens":20,"total_thought_tokens":22,"total_tokens":49}}"#,
        "input 7, output 42",
    ),
    (r#"{"totalTokens":31}"#, ""),
    (r#"{"name":"cachedContents/c","usageMetadata":{"totalTokenCount":4000}}"#, "input 4000"),
    (
        r#"{"modelVersion":"gemini-2.5-pro","candidates":[{"groundingMetadata":{"webSearchQueries":["a","b"]},
            "content":{"parts":[{"inlineData":{"mimeType":"image/png"}},{"inlineData":{"mimeType":"audio/L16"}}]}}]}"#,
        "image 1, web_search 1",
    ),
    (
        r#"{"predictions":[{"bytesBase64Encoded":"AA"},{"raiFilteredReason":"no"},{"gcsUri":"gs://a"}]}"#,
        "image 2, awaits_report",
    ),
    (
        r#"{"steps":[{"type":"google_search_call","arguments":{"queries":["a","","b"]}},{"content":[{"type":"image"}]}]}"#,
        "image 1, web_search 2",
    ),
    (
        "data: {\"delta\":{\"arguments\":{\"queries\":[\"a\"]}}}\n\ndata: {\"interaction\":{\"usage\":{\"total_input_tokens\":7,\
         \"grounding_tool_count\":[{\"type\":\"google_search\",\"count\":3}]}}}\n\n",
        "input 7, web_search 3",
    ),
];
