//! A sliding window that never lets more than its limit through in any stretch of its length.

use std::collections::VecDeque;

/// Calls this close together, as a share of the window, are kept as one group. That bounds memory
/// whatever the limit, and frees a call's place at most that much late, never early.
const GROUPS_MAX: u64 = 600;

#[derive(Debug, Default)]
pub struct Window {
    groups: VecDeque<Group>,
    total: u64,
}

#[derive(Debug)]
struct Group {
    first_ms: u64,
    last_ms: u64,
    amount: u64,
}

impl Window {
    /// What the last `length_ms` hold.
    pub fn used(&mut self, now_ms: u64, length_ms: u64) -> u64 {
        while let Some(group) =
            self.groups.pop_front_if(|group| group.last_ms + length_ms <= now_ms)
        {
            self.total -= group.amount;
        }
        self.total
    }

    /// Milliseconds until the window holds no more than `level`.
    pub fn wait_for(&self, level: u64, now_ms: u64, length_ms: u64) -> u64 {
        let mut total = self.total;
        let leaving = self.groups.iter().take_while(|group| {
            let before = total;
            total -= group.amount;
            before > level
        });
        leaving.last().map_or(0, |group| (group.last_ms + length_ms).saturating_sub(now_ms))
    }

    pub fn add(&mut self, amount: u64, now_ms: u64, length_ms: u64) {
        self.total += amount;
        match self.groups.back_mut() {
            Some(group) if now_ms < group.first_ms + length_ms / GROUPS_MAX => {
                // Threads read the clock before they take the lock, so calls come slightly out of order.
                (group.first_ms, group.last_ms) =
                    (group.first_ms.min(now_ms), group.last_ms.max(now_ms));
                group.amount += amount;
            }
            _ => self.groups.push_back(Group { first_ms: now_ms, last_ms: now_ms, amount }),
        }
    }

    /// Changes `added` at `added_ms` to `actual`, unless it has left the window since.
    pub fn correct(&mut self, added: u64, actual: u64, added_ms: u64) {
        if let Some(group) = self.groups.iter_mut().rev().find(|group| group.first_ms <= added_ms) {
            let added = added.min(group.amount);
            group.amount = group.amount - added + actual;
            self.total = self.total - added + actual;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const MINUTE_MS: u64 = 60_000;

    proptest! {
        #![proptest_config(crate::base::fuzzing::seeded(256))]

        #[test]
        fn never_passes_the_limit_and_the_wait_is_enough(limit in 1..8u64, gaps in prop::collection::vec(prop_oneof![0..150u64, 0..40_000u64], 1..80)) {
            let (mut window, mut now, mut passed) = (Window::default(), 0, Vec::new());
            for gap in gaps {
                now += gap;
                let within = |length, now| passed.iter().filter(|&&at| at + length > now).count() as u64;
                if window.used(now, MINUTE_MS) >= limit {
                    prop_assert!(within(MINUTE_MS + MINUTE_MS / GROUPS_MAX, now) >= limit, "refused with room left");
                    now += window.wait_for(limit - 1, now, MINUTE_MS);
                    prop_assert!(window.used(now, MINUTE_MS) < limit, "the wait was too short");
                }
                prop_assert!(within(MINUTE_MS, now) < limit, "passed over the limit");
                window.add(1, now, MINUTE_MS);
                passed.push(now);
            }
        }
    }
}
