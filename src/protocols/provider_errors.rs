//! What a provider's answer tells of the seller's account with it.

use http::HeaderName;

/// Providers report these under 400 and 429 too.
const MONEY_WORDS: [&str; 8] = [
    "insufficient_quota",
    "insufficient balance",
    "insufficient credits",
    "credit balance",
    "credit_balance",
    "spend_limit",
    "spending limit",
    "usage limits",
];
/// An error can repeat the names in a request, so no single common word is among these.
const ACCOUNT_WORDS: [&str; 14] = [
    "billing_hard_limit",
    "billing_not_active",
    "billing account",
    "enable billing",
    "api_key_invalid",
    "api key not valid",
    "api key expired",
    "invalid api key",
    "incorrect api key",
    "organization has been",
    "organization must be",
    "organization org",
    "projects/",
    "arn:aws",
];
const CONTENT_WORDS: [&str; 5] = ["moderation", "flagged", "content_policy", "safety", "guardrail"];
const ACCOUNT_HEADERS: [&str; 13] = [
    "set-cookie",
    "openai-organization",
    "openai-project",
    "anthropic-organization",
    "anthropic-workspace",
    "anthropic-ratelimit-",
    "anthropic-priority-",
    "x-ratelimit-",
    "x-goog-user-project",
    "x-litellm-",
    "azureml-",
    "x-ms-deployment",
    "x-ms-region",
];

/// `error` is in lower case, as in the next two.
pub fn is_about_money(error: &str) -> bool {
    MONEY_WORDS.iter().any(|word| error.contains(word))
}

pub fn is_about_account(error: &str) -> bool {
    is_about_money(error) || ACCOUNT_WORDS.iter().any(|word| error.contains(word))
}

pub fn is_about_content(error: &str) -> bool {
    CONTENT_WORDS.iter().any(|word| error.contains(word))
}

/// In a request, some of these would choose among the seller's organisations.
pub fn is_account_header(name: &HeaderName) -> bool {
    ACCOUNT_HEADERS.iter().any(|start| name.as_str().starts_with(start))
}
