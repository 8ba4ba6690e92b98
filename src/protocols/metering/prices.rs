//! What a model's tokens and items cost.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::report::{Items, Usage, tier_name};
use crate::config::{ModelConfig, TierConfig};
use crate::domain::{Item, Money};

const TOKENS_PER_PRICE: u64 = 1_000_000;

#[derive(Debug, Serialize, JsonSchema)]
pub struct Prices {
    #[serde(flatten)]
    standard: TokenPrices,
    /// From the least specific to the most.
    tiers: Vec<Tier>,
    #[schemars(with = "BTreeMap<String, Money>")]
    item_prices: BTreeMap<Item, Money>,
}

/// Prices per million tokens.
#[derive(Debug, Serialize, JsonSchema)]
struct TokenPrices {
    input_price: Money,
    cached_input_price: Money,
    cache_write_price: Money,
    cache_write_1h_price: Money,
    audio_input_price: Money,
    output_price: Money,
    audio_output_price: Money,
}

/// The rates for all tokens of a call that meets both conditions.
#[derive(Debug, Serialize, JsonSchema)]
struct Tier {
    service_tier: Option<Box<str>>,
    above_input_tokens: Option<u64>,
    #[serde(flatten)]
    rates: TokenPrices,
}

impl Prices {
    pub fn build(model: &ModelConfig) -> Result<Self, &'static str> {
        if model.input_price.is_none() && model.item_prices.is_empty() {
            return Err("missing field `input_price`");
        }
        let tier = |config: &TierConfig| Tier {
            service_tier: config.service_tier.as_ref().and_then(|name| tier_name(&name.0)),
            above_input_tokens: config.above_input_tokens.map(Into::into),
            rates: TokenPrices::build(model, config),
        };
        let mut tiers: Vec<_> = model.tiers.iter().map(tier).collect();
        let conditions = |tier: &Tier| (tier.service_tier.clone(), tier.above_input_tokens);
        tiers.sort_by_key(conditions);
        let all = std::iter::once((None, None)).chain(tiers.iter().map(conditions));
        if all.zip(tiers.iter().map(conditions)).any(|(earlier, later)| earlier == later) {
            return Err("each tier needs its own `service_tier`, `above_input_tokens` or both");
        }
        let standard = TokenPrices::build(model, &TierConfig::default());
        Ok(Self { standard, tiers, item_prices: model.item_prices.clone() })
    }

    pub fn of(&self, usage: &Usage) -> Money {
        let Usage { tokens, cache_write_1h, audio_input, audio_output, .. } = *usage;
        let context = usage.context.unwrap_or(tokens.all_input());
        let rates = self.applicable(usage.service_tier.as_deref(), context).last();
        let rates = rates.unwrap_or(&self.standard);
        let lines = [
            (tokens.input - audio_input, rates.input_price),
            (audio_input, rates.audio_input_price),
            (tokens.cached_input, rates.cached_input_price),
            (tokens.cache_write - cache_write_1h, rates.cache_write_price),
            (cache_write_1h, rates.cache_write_1h_price),
            (tokens.output - audio_output, rates.output_price),
            (audio_output, rates.audio_output_price),
        ];
        self.total(&lines, usage.items)
    }

    /// The most that this much can cost, whatever kinds the tokens turn out to be.
    pub fn at_most(&self, input: u64, output: u64, items: Items, tier: Option<&str>) -> Money {
        let bound = |rates: &TokenPrices| {
            let (input_price, output_price) = rates.dearest();
            self.total(&[(input, input_price), (output, output_price)], items)
        };
        self.applicable(tier, input).map(bound).fold(bound(&self.standard), Money::max)
    }

    pub fn is_free(&self) -> bool {
        let mut rates = self.tiers.iter().map(|tier| &tier.rates).chain([&self.standard]);
        rates.all(|rates| rates.dearest() == (Money::ZERO, Money::ZERO))
            && self.item_prices.values().all(|price| *price == Money::ZERO)
    }

    pub fn of_item(&self, item: Item) -> Money {
        self.item_prices.get(&item).copied().unwrap_or_default()
    }

    pub fn sells(&self, item: Item) -> bool {
        self.item_prices.contains_key(&item)
    }

    fn applicable(&self, tier: Option<&str>, input: u64) -> impl Iterator<Item = &TokenPrices> {
        let applies = move |it: &&Tier| {
            it.service_tier.as_deref().is_none_or(|name| Some(name) == tier)
                && it.above_input_tokens.is_none_or(|threshold| input > threshold)
        };
        self.tiers.iter().filter(applies).map(|tier| &tier.rates)
    }

    /// Rounded up, once, to the ledger's unit.
    fn total(&self, tokens: &[(u64, Money)], items: Items) -> Money {
        let items = (self.item_prices.iter())
            .map(|(item, price)| (items[*item].saturating_mul(TOKENS_PER_PRICE), *price));
        let exact = (tokens.iter().copied().chain(items))
            .map(|(count, price)| u128::from(count) * u128::from(price.units().unsigned_abs()));
        let units = exact.fold(0, u128::saturating_add).div_ceil(TOKENS_PER_PRICE.into());
        units.try_into().map_or(Money::MAX, Money::from_units)
    }
}

impl TokenPrices {
    /// A price is the tier's, or else the model's, or else that of the plainer kind of token.
    fn build(model: &ModelConfig, tier: &TierConfig) -> Self {
        let input_price = tier.input_price.or(model.input_price).unwrap_or_default();
        let output_price = tier.output_price.unwrap_or(model.output_price);
        let cache_write_price =
            tier.cache_write_price.or(model.cache_write_price).unwrap_or(input_price);
        Self {
            input_price,
            cached_input_price: (tier.cached_input_price.or(model.cached_input_price))
                .unwrap_or(input_price),
            cache_write_price,
            cache_write_1h_price: (tier.cache_write_1h_price.or(model.cache_write_1h_price))
                .unwrap_or(cache_write_price),
            audio_input_price: (tier.audio_input_price.or(model.audio_input_price))
                .unwrap_or(input_price),
            output_price,
            audio_output_price: (tier.audio_output_price.or(model.audio_output_price))
                .unwrap_or(output_price),
        }
    }

    /// Of input, and of output.
    fn dearest(&self) -> (Money, Money) {
        let cached =
            self.cached_input_price.max(self.cache_write_price.max(self.cache_write_1h_price));
        let input = self.input_price.max(self.audio_input_price).max(cached);
        (input, self.output_price.max(self.audio_output_price))
    }
}

impl Usage {
    /// What an entry shows besides its four counts of tokens.
    pub fn itemize(&self) -> Map<String, Value> {
        let parts = [
            ("cache_write_1h", self.cache_write_1h),
            ("audio_input", self.audio_input),
            ("audio_output", self.audio_output),
        ];
        let parts = parts.into_iter().filter(|(_, count)| *count > 0);
        let name = |item: Item| json!(item).as_str().unwrap_or_default().to_owned();
        (parts.map(|(name, count)| (name.to_owned(), count.into())))
            .chain(self.service_tier.as_deref().map(|tier| ("service_tier".into(), tier.into())))
            .chain(self.items.iter().map(|(item, count)| (name(item), count.into())))
            .collect()
    }
}
