//! A model for sale, and what its tokens cost.

use std::sync::Arc;

use schemars::JsonSchema;
use serde_json::{Value, json};

use crate::catalog::Provider;
use crate::config::{ConfigError, ModelConfig, Source};
use crate::ledger::{Money, Tokens};

const TOKENS_PER_PRICE: u128 = 1_000_000;
const OUTPUT_TOKENS_DEFAULT: u32 = 4096;

/// Prices are per million tokens.
#[derive(Debug, serde::Serialize, JsonSchema)]
pub struct Model {
    pub name: Box<str>,
    pub aliases: Vec<Box<str>>,
    /// Its position among the API's providers.
    #[serde(skip)]
    pub provider: usize,
    input_price: Money,
    cached_input_price: Money,
    cache_write_price: Money,
    output_price: Money,
    pub max_input_tokens: Option<u64>,
    /// Assumed when a request sets no cap of its own.
    pub max_output_tokens: u64,
}

impl Model {
    pub fn build_all(
        configs: &[ModelConfig],
        providers: &[Provider],
        source: &Source,
    ) -> Result<Vec<Arc<Self>>, ConfigError> {
        let mut models: Vec<Arc<Self>> = Vec::new();
        for config in configs {
            let name = config.name.get_ref().as_str();
            let provider = config.provider.as_ref().map_or(Ok(0), |wanted| {
                let position = providers.iter().position(|it| *it.name == *wanted.get_ref().0);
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
                input_price: config.input_price,
                cached_input_price: config.cached_input_price.unwrap_or(config.input_price),
                cache_write_price: config.cache_write_price.unwrap_or(config.input_price),
                output_price: config.output_price,
                max_input_tokens: config.max_input_tokens.map(Into::into),
                max_output_tokens: config.max_output_tokens.unwrap_or(OUTPUT_TOKENS_DEFAULT).into(),
            }));
        }
        Ok(models)
    }

    pub fn price_of(&self, tokens: &Tokens) -> Money {
        total([
            (tokens.input, self.input_price),
            (tokens.cached_input, self.cached_input_price),
            (tokens.cache_write, self.cache_write_price),
            (tokens.output, self.output_price),
        ])
    }

    /// The most that these many tokens can cost, however the input turns out to be cached.
    pub fn price_at_most(&self, input: u64, output: u64) -> Money {
        let dearest = self.input_price.max(self.cached_input_price).max(self.cache_write_price);
        total([(input, dearest), (output, self.output_price)])
    }
}

/// Rounded up, once, to the ledger's unit.
fn total<const N: usize>(lines: [(u64, Money); N]) -> Money {
    let exact =
        lines.map(|(tokens, price)| u128::from(tokens) * u128::from(price.units().unsigned_abs()));
    let units = exact.into_iter().fold(0, u128::saturating_add).div_ceil(TOKENS_PER_PRICE);
    units.try_into().map_or(Money::MAX, Money::from_units)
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
