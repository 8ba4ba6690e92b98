//! A model for sale.

use std::sync::Arc;

use schemars::JsonSchema;
use serde_json::{Value, json};

use super::prices::Prices;
use super::report::Usage;
use crate::config::{ConfigError, ConfigFile, ModelConfig};
use crate::domain::{Money, Tokens};

const MEDIA_TOKENS_DEFAULT: u32 = 2000;
const OUTPUT_TOKENS_DEFAULT: u32 = 4096;

#[derive(Debug, serde::Serialize, JsonSchema)]
pub struct Model {
    pub name: Box<str>,
    pub aliases: Vec<Box<str>>,
    /// Its position among the API's providers.
    #[serde(skip)]
    pub provider: usize,
    #[serde(flatten)]
    pub(super) prices: Prices,
    /// Assumed for each image, recording or file of a request.
    pub media_tokens: u64,
    pub max_input_tokens: Option<u64>,
    /// Assumed when a request sets no cap of its own.
    pub max_output_tokens: u64,
}

impl Model {
    pub fn build_all(
        configs: &[ModelConfig],
        providers: &[&str],
        source: &ConfigFile,
    ) -> Result<Vec<Arc<Self>>, ConfigError> {
        let mut models: Vec<Arc<Self>> = Vec::new();
        for config in configs {
            let name = config.name.get_ref().as_str();
            let provider = config.provider.as_ref().map_or(Ok(0), |wanted| {
                let position = providers.iter().position(|it| **it == *wanted.get_ref().0);
                position.ok_or_else(|| {
                    source.error(wanted.span(), "no [[apis.providers]] has this name")
                })
            })?;
            for alias in &config.aliases {
                let uses = configs.iter().flat_map(|it| it.aliases.iter().chain([&it.name]));
                if uses.filter(|other| other.get_ref() == alias.get_ref()).count() > 1 {
                    return Err(
                        source.error(alias.span(), "this is already the name or alias of a model")
                    );
                }
            }
            if !(1..=256).contains(&name.len())
                || models.iter().any(|model| *model.name == *name && model.provider == provider)
            {
                return Err(source.error(
                    config.name.span(),
                    "each model of an API needs its own name, of 1 to 256 bytes",
                ));
            }
            models.push(Arc::new(Self {
                name: name.into(),
                aliases: config
                    .aliases
                    .iter()
                    .map(|alias| alias.get_ref().as_str().into())
                    .collect(),
                provider,
                prices: Prices::build(config)
                    .map_err(|cause| source.error(config.name.span(), cause))?,
                media_tokens: config.media_tokens.unwrap_or(MEDIA_TOKENS_DEFAULT).into(),
                max_input_tokens: config.max_input_tokens.map(Into::into),
                max_output_tokens: config.max_output_tokens.unwrap_or(OUTPUT_TOKENS_DEFAULT).into(),
            }));
        }
        Ok(models)
    }

    /// What these many tokens of plain text cost.
    pub fn price_of(&self, input: u64, output: u64) -> Money {
        let tokens = Tokens { input, output, ..Tokens::default() };
        self.prices.of(&Usage { tokens, ..Usage::default() })
    }

    /// The most that these many tokens can cost.
    pub fn price_at_most(&self, input: u64, output: u64) -> Money {
        self.prices.at_most(input, output, Default::default(), None)
    }

    pub fn is_dearer_than(&self, other: &Self) -> bool {
        const SAMPLE: u64 = 100_000;
        let dearer = |(input, output)| {
            self.price_at_most(input, output) > other.price_at_most(input, output)
        };
        [(SAMPLE, 0), (0, SAMPLE)].into_iter().any(dearer)
    }
}

/// The answer to `GET /v1/models`, with the fields that OpenAI's and Anthropic's clients each expect.
pub fn listing<'a>(models: impl Iterator<Item = &'a Arc<Model>>, owner: &str) -> Value {
    let describe = |model: &Arc<Model>| {
        json!({
            "id": model.name, "object": "model", "created": 0, "owned_by": owner,
            "type": "model", "display_name": model.name, "created_at": "1970-01-01T00:00:00Z",
        })
    };
    let data: Vec<_> = models.map(describe).collect();
    let [first, last] =
        [data.first(), data.last()].map(|model| model.map(|model| model["id"].clone()));
    json!({ "object": "list", "data": data, "has_more": false, "first_id": first, "last_id": last })
}
