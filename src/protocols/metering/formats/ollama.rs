//! Ollama's own `/api/generate`, `/api/chat` and `/api/embed`. A stream is JSON Lines.

use super::AnswerField::{Text, Usage};
use super::RequestField::{Media, OutputCap};
use super::{Format, input, output};

pub const FORMAT: Format = Format {
    request: &[
        ("images.*", Media),
        ("messages.*.images.*", Media),
        ("options.num_predict", OutputCap),
    ],
    answer: &[
        ("prompt_eval_count", Usage(input)),
        ("eval_count", Usage(output)),
        ("response|thinking", Text),
        ("message.content|thinking", Text),
    ],
    #[cfg(test)]
    samples: SAMPLES,
};

#[cfg(test)]
const SAMPLES: &[super::tests::Sample] = &[
    (
        r#"{"response":"Hello","done":true,"context":[1,2,3],"prompt_eval_count":26,"eval_count":300}"#,
        "input 26, output 300",
    ),
    (
        "{\"message\":{\"content\":\"Hel\"},\"done\":false}\n{\"message\":{\"content\":\"lo\"},\"done\":false}\n\
         {\"done\":true,\"prompt_eval_count\":26,\"eval_count\":2}\n",
        "input 26, output 2",
    ),
    ("{\"response\":\"Hel\"}\n{\"response\":\"lo\"}\n", "estimate 2"),
    (r#"{"embeddings":[[0.1,0.2]],"prompt_eval_count":8}"#, "input 8"),
    ("{\"response\":\"Hel\"}\n{\"error\":\"out of memory\"}\n", "estimate 1, failed"),
];
