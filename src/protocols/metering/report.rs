//! What a provider reports of a call, and how that becomes counts in which no token stands twice.

use std::ops::{Index, IndexMut};

use serde_json::Value;

use crate::domain::{Item, Tokens};

/// No call uses this many tokens. The cap keeps sums of them from overflowing.
pub const COUNT_MAX: u64 = 1 << 32;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Items([u64; Item::ALL.len()]);

/// One `usage` object, or several merged. `None` is a count that was left out.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    pub input: Option<u64>,
    pub cache_read: Option<u64>,
    pub cache_write: Option<u64>,
    pub output: Option<u64>,
    pub total: Option<u64>,
    /// Where the cache counts are taken to stand, unless the total shows otherwise.
    pub cache: CacheCounts,
    /// Usually a part of the output. It only helps to explain a total.
    pub reasoning: Option<u64>,
    pub cache_write_1h: Option<u64>,
    pub audio_input: Option<u64>,
    pub audio_output: Option<u64>,
    /// The longest single prompt, where a call made several.
    pub context: Option<u64>,
    pub service_tier: Option<Box<str>>,
    pub items: Items,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum CacheCounts {
    #[default]
    BesideInput,
    /// Those that are too large to be a part of the input are beside it.
    WithinInput,
    /// The same, except that a token that was both read and written may be in both counts.
    Overlapping,
}

/// What a call is charged for.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Usage {
    pub tokens: Tokens,
    /// These three are parts of the cache writes, the input and the output in `tokens`.
    pub cache_write_1h: u64,
    pub audio_input: u64,
    pub audio_output: u64,
    pub context: Option<u64>,
    pub service_tier: Option<Box<str>>,
    pub items: Items,
}

/// The number at a JSON pointer, rounded up. A negative one is no count.
pub fn count(usage: &Value, pointer: &str) -> Option<u64> {
    let value = pointer.split('/').skip(1).try_fold(usage, |value, name| value.get(name))?;
    value.as_f64().filter(|number| *number >= 0.0).map(|it| (it.ceil() as u64).min(COUNT_MAX))
}

/// For a count that has several names. A relay may send them all, and some of them as zero.
pub fn largest(usage: &Value, pointers: &[&str]) -> Option<u64> {
    pointers.iter().filter_map(|pointer| count(usage, pointer)).max()
}

/// A service tier's name, as prices spell it.
pub fn tier_name(name: &str) -> Option<Box<str>> {
    let name = crate::base::text::clip(name, 32).to_ascii_lowercase();
    Some(name.trim_start_matches("on_demand_")).filter(|name| !name.is_empty()).map(Into::into)
}

impl Items {
    pub fn of<const N: usize>(counts: [(Item, Option<u64>); N]) -> Self {
        let mut items = Self::default();
        counts.into_iter().for_each(|(item, count)| items[item] = count.unwrap_or(0));
        items
    }

    /// The larger of each count, for two sources that may tell of the same things.
    pub fn max(self, other: Self) -> Self {
        Self(std::array::from_fn(|position| self.0[position].max(other.0[position])))
    }

    pub fn add(&mut self, more: Self) {
        more.iter().for_each(|(item, count)| self[item] += count);
    }

    pub fn without(self, other: Self) -> Self {
        Self(std::array::from_fn(|position| self.0[position].saturating_sub(other.0[position])))
    }

    pub fn iter(self) -> impl Iterator<Item = (Item, u64)> {
        Item::ALL.into_iter().zip(self.0).filter(|(_, count)| *count > 0)
    }
}

impl Index<Item> for Items {
    type Output = u64;

    fn index(&self, item: Item) -> &u64 {
        &self.0[item as usize]
    }
}

impl IndexMut<Item> for Items {
    fn index_mut(&mut self, item: Item) -> &mut u64 {
        &mut self.0[item as usize]
    }
}

impl Report {
    pub fn has_tokens(&self) -> bool {
        self.input.or(self.output).or(self.total).is_some()
    }

    /// A later report corrects an earlier one, unless it only repeats that one's counts as zeros.
    pub fn merge(&mut self, later: Self) {
        let has_input =
            [later.input, later.cache_read, later.cache_write].into_iter().max() > Some(Some(0));
        if has_input || self.input.is_none() {
            self.input = later.input.or(self.input);
            self.cache_read = later.cache_read.or(self.cache_read);
            self.cache_write = later.cache_write.or(self.cache_write);
            self.cache_write_1h = later.cache_write_1h.or(self.cache_write_1h);
            self.audio_input = later.audio_input.or(self.audio_input);
            self.context = later.context.or(self.context);
            if later.cache_read.or(later.cache_write).is_some() {
                self.cache = later.cache;
            }
        }
        if has_input || later.output > Some(0) || later.total > Some(0) || self.total.is_none() {
            // A total is the sum of its own report's counts, and of no other's.
            self.total = later.total.filter(|_| has_input || self.input <= Some(0));
        }
        let is_full_report = has_input && later.output > Some(0);
        self.output = if is_full_report { later.output } else { self.output.max(later.output) };
        self.reasoning = self.reasoning.max(later.reasoning);
        self.audio_output = self.audio_output.max(later.audio_output);
        self.service_tier = later.service_tier.or(self.service_tier.take());
        self.items = self.items.max(later.items);
    }

    /// The usage so far, and whether the input was among what was reported.
    pub fn usage(&self) -> (Usage, bool) {
        let (output, total) = (self.output.unwrap_or(0), self.total.unwrap_or(0));
        let input = match self.input {
            Some(0) if self.output.is_none() && total > 0 => Some(total),
            None => self.total.map(|total| total.saturating_sub(output)),
            reported => reported,
        };
        let mut tokens = self.divide_input(input.unwrap_or(0));
        // Some providers count reasoning in the total and nowhere else.
        tokens.output = output.max(total.saturating_sub(tokens.all_input()));
        let part_of = |part: Option<u64>, whole: u64| part.unwrap_or(0).min(whole);
        let usage = Usage {
            tokens,
            cache_write_1h: part_of(self.cache_write_1h, tokens.cache_write),
            audio_input: part_of(self.audio_input, tokens.input),
            audio_output: part_of(self.audio_output, tokens.output),
            context: self.context,
            service_tier: self.service_tier.clone(),
            items: self.items,
        };
        (usage, input.is_some())
    }

    /// Servers disagree on whether `input` includes cache reads and writes. The total tells which.
    fn divide_input(&self, input: u64) -> Tokens {
        let [read, write, output, reasoning] =
            [self.cache_read, self.cache_write, self.output, self.reasoning]
                .map(|it| it.unwrap_or(0));
        let with_fresh = |input| Tokens { input, cached_input: read, cache_write: write, output };
        let mut layouts = [read + write, read, 0, write]
            .into_iter()
            .filter_map(|included| input.checked_sub(included))
            .map(with_fresh);
        let explaining = |hidden: u64| {
            layouts.clone().find(|it| self.total == Some(it.all_input() + output + hidden))
        };
        explaining(0).or_else(|| explaining(reasoning)).unwrap_or_else(|| match self.cache {
            CacheCounts::BesideInput => with_fresh(input),
            CacheCounts::Overlapping if read.max(write) <= input && read + write > input => {
                Tokens { cache_write: input - read, ..with_fresh(0) }
            }
            _ => layouts.next().unwrap_or(with_fresh(input)),
        })
    }
}
