//! OpenAI's transcriptions and images. Their `usage` is read with that of Chat Completions.

use serde_json::Value;

use super::AnswerField::{Signal, Usage, WholeText};
use super::Format;
use super::RequestField::Media;
use super::Signal::{Listed, Used};
use crate::domain::Item;
use crate::protocols::metering::report::{Items, Report, count};

pub const FORMAT: Format = Format {
    request: &[("images.*.image_url|file_id", Media), ("mask.image_url|file_id", Media)],
    answer: &[
        ("text", WholeText),
        ("duration", Usage(duration)),
        ("data.*.b64_json|url", Signal(|image| (!image.is_empty()).then_some(Listed(Item::Image)))),
        ("type", Signal(event)),
    ],
    #[cfg(test)]
    samples: SAMPLES,
};

fn duration(seconds: &Value) -> Option<Report> {
    let items = Items::of([(Item::AudioSecond, Some(count(seconds, "")?))]);
    Some(Report { items, ..Report::default() })
}

fn event(kind: &str) -> Option<super::Signal> {
    matches!(kind, "image_generation.completed" | "image_edit.completed")
        .then_some(Used(Item::Image))
}

#[cfg(test)]
const SAMPLES: &[super::tests::Sample] = &[
    (
        r#"{"text":"Hello","usage":{"type":"tokens","input_tokens":14,"input_token_details":{"text_tokens":4,"audio_tokens":10},
            "output_tokens":45,"total_tokens":59}}"#,
        "input 14, output 45, audio_input 10",
    ),
    (r#"{"text":"Hello","usage":{"type":"duration","seconds":8.2}}"#, "audio_second 9, estimate 2"),
    (
        r#"{"duration":61.0,"text":"Hello","segments":[{"text":"Hello"}]}"#,
        "audio_second 61, estimate 2",
    ),
    (
        "data: {\"delta\":\"Hello\"}\n\ndata: {\"text\":\"Hello\",\"usage\":{\"input_tokens\":14,\"output_tokens\":2}}\n\n",
        "input 14, output 2",
    ),
    (r#"{"data":[{"url":"https://images.example/1"},{"b64_json":"AAAA","url":""}]}"#, "image 2"),
    (
        "data: {\"type\":\"image_generation.partial_image\",\"b64_json\":\"AA\"}\n\ndata: {\"type\":\"image_generation.completed\",\
         \"usage\":{\"input_tokens\":50,\"input_tokens_details\":{\"image_tokens\":40},\"output_tokens\":4160,\"total_tokens\":4210}}\n\n",
        "input 50, output 4160, image 1",
    ),
];
