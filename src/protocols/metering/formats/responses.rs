//! OpenAI's Responses. A whole answer's `usage` is read with that of Chat Completions.

use super::AnswerField::{ServiceTier, Signal, Text, Usage};
use super::RequestField::Media;
use super::Signal::{Failed, Finished, Listed, NotListed, NotUsed, Used};
use super::{Format, chat};
use crate::domain::Item;

pub const FORMAT: Format = Format {
    request: &[
        ("input.*.content|output.*.image_url|file_data|file_url|file_id", Media),
        ("input.*.content.*.input_audio.data", Media),
        ("input.*.output.image_url", Media),
        ("input.*.result", Media),
    ],
    answer: &[
        ("response.usage", Usage(chat::usage)),
        ("response.service_tier", ServiceTier),
        ("delta", Text),
        ("output.*.content|summary.*.text|refusal", Text),
        ("output.*.arguments|input", Text),
        ("type", Signal(event)),
        ("status", Signal(|status| (status == "failed").then_some(Failed))),
        ("output.*.type", Signal(|kind| tool(kind).map(Listed))),
        ("response.output.*.type", Signal(|kind| tool(kind).map(Listed))),
        ("output.*.action.type", Signal(|action| browsing(action).map(NotListed))),
        ("response.output.*.action.type", Signal(|action| browsing(action).map(NotListed))),
        ("item.action.type", Signal(|action| browsing(action).map(NotUsed))),
    ],
    #[cfg(test)]
    samples: SAMPLES,
};

fn event(kind: &str) -> Option<super::Signal> {
    match kind.strip_prefix("response.")?.rsplit_once('.') {
        Some((_, "done")) => Some(Finished),
        Some((call, "completed")) => tool(call).map(Used),
        _ => matches!(kind, "response.failed" | "response.error").then_some(Failed),
    }
}

fn tool(call: &str) -> Option<Item> {
    match call {
        "web_search_call" => Some(Item::WebSearch),
        "file_search_call" => Some(Item::FileSearch),
        "code_interpreter_call" => Some(Item::CodeExecution),
        "image_generation_call" => Some(Item::Image),
        _ => None,
    }
}

/// Of a `web_search_call`, only the action `search` is billed.
fn browsing(action: &str) -> Option<Item> {
    matches!(action, "open_page" | "find_in_page" | "find").then_some(Item::WebSearch)
}

#[cfg(test)]
const SAMPLES: &[super::tests::Sample] = &[
    (
        r#"{"output":[{"type":"web_search_call","action":{"type":"search"}},{"action":{"type":"open_page"},"type":"web_search_call"}]}"#,
        "web_search 1",
    ),
    (
        "data:{\"type\":\"response.web_search_call.completed\"}\n\n\
         data:{\"type\":\"response.output_item.added\",\"item\":{\"action\":{\"type\":\"find_in_page\"}}}\n\n\
         data:{\"type\":\"response.web_search_call.completed\"}\n\n\
         data:{\"type\":\"response.output_item.done\",\"item\":{\"action\":{\"type\":\"find_in_page\"}}}\n\n",
        "web_search 1, awaits_report",
    ),
    (
        r#"{"status":"completed","error":null,"service_tier":"flex","output":[{"type":"web_search_call"},{"type":"web_search_call"},
            {"type":"message","content":[{"text":"Hello"}]}],
            "usage":{"input_tokens":100,"input_tokens_details":{"cached_tokens":20,"cache_write_tokens":30},"output_tokens":5,"total_tokens":105}}"#,
        "input 50, cached_input 20, cache_write 30, output 5, service_tier flex, web_search 2",
    ),
    (
        "data:{\"type\":\"response.created\",\"response\":{\"service_tier\":\"auto\",\"usage\":null}}\r\r\
         data:{\"type\":\"response.file_search_call.completed\"}\r\rdata:{\"delta\":\"Hello\"}\r\r\
         data:{\"response\":{\"service_tier\":\"priority\",\"output\":[{\"type\":\"file_search_call\"}],\
         \"usage\":{\"input_tokens\":12,\"input_tokens_details\":{\"cached_tokens\":2},\"output_tokens\":5}}}",
        "input 10, cached_input 2, output 5, service_tier priority, file_search 1",
    ),
    // A repeat of the text is not more text.
    (
        "data:{\"delta\":\"Hello\"}\n\ndata:{\"type\":\"response.output_text.done\",\"text\":\"Hello\",\"part\":{\"text\":\"Hello\"}}\n\n",
        "estimate 2, awaits_report",
    ),
    (
        "data:{\"type\":\"response.failed\",\"response\":{\"usage\":{\"input_tokens\":12,\"output_tokens\":0}}}\n\n",
        "input 12, failed",
    ),
    (r#"{"object":"response","status":"failed","error":null}"#, "failed"),
    (
        r#"{"status":"incomplete","metadata":{"error":"x"},"usage":{"input_tokens":2,"output_tokens":3}}"#,
        "input 2, output 3",
    ),
];
