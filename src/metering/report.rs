//! The counts in a `usage` object, whichever provider named them.

use crate::ledger::Tokens;

/// No call uses this many tokens. The cap keeps sums of them from overflowing.
pub const COUNT_MAX: u64 = 1 << 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Count {
    /// OpenAI's includes cached tokens; Anthropic's does not.
    Input,
    /// The part of `Input` that came from the cache.
    CachedPart,
    /// Anthropic's two, which come on top of `Input`.
    CacheRead,
    CacheWrite,
    Output,
    Total,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Report([Option<u64>; 6]);

impl Report {
    pub fn get(&self, count: Count) -> Option<u64> {
        self.0[count as usize]
    }

    /// Counts are cumulative over a stream, and some servers repeat an earlier one as zero.
    pub fn note(&mut self, count: Count, value: u64) {
        self.0[count as usize] = self.get(count).max(Some(value));
    }

    pub fn merge(&mut self, later: Self) {
        self.0.iter_mut().zip(later.0).for_each(|(earlier, later)| *earlier = later.max(*earlier));
    }

    /// The tokens so far, and whether the input was among what was reported.
    pub fn tokens(&self) -> (Tokens, bool) {
        let count = |count| self.get(count).unwrap_or(0);
        let output = count(Count::Output);
        let input = self
            .get(Count::Input)
            .or(self.get(Count::Total).map(|total| total.saturating_sub(output)));
        let cached_part = count(Count::CachedPart).min(input.unwrap_or(0));
        let mut tokens = Tokens {
            input: input.unwrap_or(0) - cached_part,
            // A proxy that translates between the two sends both names for the same tokens.
            cached_input: if cached_part > 0 { cached_part } else { count(Count::CacheRead) },
            cache_write: count(Count::CacheWrite),
            output,
        };
        // Some providers count reasoning in the total and nowhere else.
        tokens.output = output.max(count(Count::Total).saturating_sub(tokens.all_input()));
        (tokens, input.is_some())
    }
}
