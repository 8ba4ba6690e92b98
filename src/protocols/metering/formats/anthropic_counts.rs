//! Anthropic's names for its counts, which relays also mix into Chat's usage.

use serde_json::Value;

use crate::domain::Item;
use crate::protocols::metering::report::{Items, Report, count};

/// The top level leaves out a compaction and an advisor's turns, which `iterations` lists with the rest.
pub fn counts(usage: &Value) -> Report {
    let all = usage["iterations"].as_array().map_or(&[][..], Vec::as_slice);
    // A model that declined before any output, and was replaced by a fallback, is not billed.
    let fell_back = all.iter().any(|it| it["type"] == "fallback_message");
    let billed = || {
        all.iter().filter(|it| !(fell_back && it["type"] == "message" && it["output_tokens"] == 0))
    };
    let sum = |name| {
        let parts = billed().filter_map(|iteration| count(iteration, name));
        parts.reduce(u64::saturating_add).max(count(usage, name))
    };
    let prompt = ["/input_tokens", "/cache_read_input_tokens", "/cache_creation_input_tokens"];
    let [input, cache_read, cache_write] = prompt.map(sum);
    Report {
        input,
        cache_read,
        cache_write,
        cache_write_1h: sum("/cache_creation/ephemeral_1h_input_tokens"),
        output: sum("/output_tokens"),
        total: count(usage, "/total_tokens").filter(|_| all.is_empty()),
        context: billed().map(|it| prompt.iter().filter_map(|name| count(it, name)).sum()).max(),
        items: Items::of([
            (Item::WebSearch, count(usage, "/server_tool_use/web_search_requests")),
            (Item::WebFetch, count(usage, "/server_tool_use/web_fetch_requests")),
        ]),
        ..Report::default()
    }
}
