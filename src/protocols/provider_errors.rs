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
const ACCOUNT_WORDS: [&str; 8] = [
    "billing",
    "api key",
    "api_key",
    "api-key",
    "organization",
    "organisation",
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
