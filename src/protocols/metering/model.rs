//! A model for sale.

use std::ops::RangeInclusive;
use std::sync::Arc;

use schemars::JsonSchema;
use serde_json::{Value, json};

use super::prices::Prices;
use super::report::Usage;
use crate::config::{ConfigError, ConfigFile, ModelConfig, UpstreamModel};
use crate::domain::{Item, Money, Tokens};

const MEDIA_TOKENS_DEFAULT: u32 = 2000;
const OUTPUT_TOKENS_DEFAULT: u32 = 4096;
const NAME_BYTES: RangeInclusive<usize> = 1..=256;
const SOURCES_MAX: usize = 16;

#[derive(Debug, serde::Serialize, JsonSchema)]
pub struct Model {
    pub name: Box<str>,
    pub aliases: Vec<Box<str>>,
    /// In order of preference, and never empty.
    #[serde(skip)]
    pub sources: Vec<Source>,
    #[serde(flatten)]
    pub(super) prices: Prices,
    /// Assumed for each image, recording or file of a request.
    pub media_tokens: u64,
    pub max_input_tokens: Option<u64>,
    /// Assumed when a request sets no cap of its own.
    pub max_output_tokens: u64,
}

/// A provider that has a model.
#[derive(Debug)]
pub struct Source {
    /// Its position among the API's providers.
    pub provider: usize,
    /// Its name for the model, if that is another.
    pub name: Option<Box<str>>,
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
            let sources = sources(config, providers, source)?;
            let is_twin = |other: &Arc<Self>| {
                *other.name == *name && other.sources[0].provider == sources[0].provider
            };
            for alias in &config.aliases {
                let uses = configs.iter().flat_map(|it| it.aliases.iter().chain([&it.name]));
                if uses.filter(|other| other.get_ref() == alias.get_ref()).count() > 1 {
                    return Err(
                        source.error(alias.span(), "this is already the name or alias of a model")
                    );
                }
            }
            if !NAME_BYTES.contains(&name.len()) || models.iter().any(is_twin) {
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
                sources,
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
        let has_dearer = |item| self.prices.of_item(item) > other.prices.of_item(item);
        [(SAMPLE, 0), (0, SAMPLE)].into_iter().any(dearer) || Item::ALL.into_iter().any(has_dearer)
    }

    pub fn sells(&self, item: Item) -> bool {
        self.prices.sells(item)
    }

    pub fn is_renamed(&self) -> bool {
        self.sources.iter().any(|source| source.name.is_some())
    }
}

fn sources(
    config: &ModelConfig,
    providers: &[&str],
    file: &ConfigFile,
) -> Result<Vec<Source>, ConfigError> {
    if let Some(one) = config.provider.as_ref().filter(|_| !config.providers.is_empty()) {
        return Err(file.error(one.span(), "a model has `provider` or `providers`, not both"));
    }
    let mut sources = Vec::<Source>::new();
    for wanted in config.provider.iter().chain(&config.providers) {
        let position = providers.iter().position(|it| **it == *wanted.get_ref().0);
        let provider = position.ok_or_else(|| {
            file.error(
                wanted.span(),
                format!("no [[apis.providers]] has this name, `{}`", wanted.get_ref().0),
            )
        })?;
        if sources.len() == SOURCES_MAX || sources.iter().any(|it| it.provider == provider) {
            return Err(file.error(wanted.span(), "a model lists up to 16 providers, each once"));
        }
        sources.push(Source { provider, name: None });
    }
    if sources.is_empty() {
        sources.push(Source { provider: 0, name: None });
    }
    if let Some(names) = &config.upstream_model {
        let renamed = rename(&mut sources, names.get_ref(), providers);
        renamed.map_err(|cause| file.error(names.span(), cause))?;
    }
    Ok(sources)
}

fn rename(sources: &mut [Source], names: &UpstreamModel, providers: &[&str]) -> Result<(), String> {
    match names {
        UpstreamModel::Everywhere(name) => {
            sources.iter_mut().for_each(|source| source.name = Some(name.as_str().into()));
        }
        UpstreamModel::ByProvider(names) => {
            for (provider, name) in names {
                let source = sources.iter_mut().find(|it| providers[it.provider] == provider);
                let source =
                    source.ok_or(format!("`{provider}` is not a provider of this model"))?;
                source.name = Some(name.as_str().into());
            }
        }
    }
    let is_name = |name: &str| NAME_BYTES.contains(&name.len()) && !name.contains(char::is_control);
    let are_names = sources.iter().filter_map(|source| source.name.as_deref()).all(is_name);
    are_names.then_some(()).ok_or("a model's name is one line of 1 to 256 bytes".into())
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
