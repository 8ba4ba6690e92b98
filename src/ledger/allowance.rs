//! The share of one budget that the store has granted this process to spend.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::domain::{BudgetId, Claim, Epoch, Unit};
use crate::store::{AllowanceRequest, Grant};

/// The first refill covers this many calls like the one that caused it.
const FIRST_BATCH_CALLS: i64 = 128;
/// Refills closer together than this double in size; further apart, they halve.
const BATCH_PACE: Duration = Duration::from_secs(5);

pub struct Allowance {
    pub budget: BudgetId,
    pub epoch: Epoch,
    /// Wakes the calls that wait for a refill.
    pub changed: Notify,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    available: i64,
    reserved: i64,
    /// No longer spendable here, and not yet handed back to the store.
    surplus: i64,
    /// The sum of what waiting calls ask for.
    awaited: i64,
    /// The smallest claim that has come up short since the last refill.
    shortest: Option<i64>,
    limit: Option<i64>,
    /// The size of the next refill.
    batch: i64,
    last_refill: Duration,
    /// The rest of the budget, as the store reported it at the last refill. `None` once a credit
    /// or the like may have changed it.
    outside: Option<Outside>,
    /// Counts the events that make a refill in flight out of date.
    version: u64,
    queued: bool,
    used: bool,
    excess: Excess,
    /// The last refill raced with an excess, and took money that the store needs to pay it. The
    /// next exchange hands that money back and asks for none.
    overtaken: bool,
    /// The store last said that the account owes more than it has free.
    in_debt: bool,
    /// What other processes held when a call last gave up waiting for them to hand it back.
    kept_by_others: Option<i64>,
}

/// Running totals of the usage beyond the allowance, at each step of its way to the store.
#[derive(Default)]
struct Excess {
    drawn: i128,
    journalled: i128,
    /// It is updated only when a refill waits for it, so it may be too low.
    folded: i128,
}

#[derive(Clone, Copy)]
struct Outside {
    in_store: i64,
    with_others: i64,
    stranded: bool,
    withheld: i64,
}

/// The answer to [`Allowance::take`]. `refill` asks the caller to queue one.
pub enum Take {
    Taken {
        refill: bool,
    },
    Short {
        refill: bool,
    },
    Exhausted,
    /// The vault has the money, but the account has reached `max_unsettled`.
    Withheld,
}

impl Allowance {
    pub fn new(budget: BudgetId, epoch: Epoch) -> Self {
        Self { budget, epoch, changed: Notify::new(), state: Mutex::default() }
    }

    pub fn take(&self, claim: &Claim) -> Take {
        let mut state = self.state.lock();
        state.used = true;
        if state.limit != claim.limit {
            // The quota's limit has changed, and the allowance may be more than the new one
            // permits.
            state.limit = claim.limit;
            state.give_up();
            state.forget_outside();
        }
        let floor = claim.amount.saturating_mul(FIRST_BATCH_CALLS);
        let fits = match state.remaining() {
            // Usage beyond a quota can leave less of it than this process holds.
            Some(remaining) => claim.amount == 0 || claim.amount <= remaining.min(state.available),
            None => claim.amount > 0 && claim.amount <= state.available,
        };
        if fits {
            state.available -= claim.amount;
            state.reserved += claim.amount;
            let more_in_store = state.outside.is_none_or(|outside| outside.in_store > 0);
            let low = state.available < state.batch / 2;
            return Take::Taken { refill: low && more_in_store && state.enqueue(floor) };
        }
        match state.remaining() {
            Some(remaining) if remaining < claim.amount => {
                let withheld = state.outside.map_or(0, |outside| outside.withheld);
                if remaining + withheld < claim.amount { Take::Exhausted } else { Take::Withheld }
            }
            _ => {
                state.shortest =
                    Some(state.shortest.map_or(claim.amount, |it| it.min(claim.amount)));
                Take::Short { refill: state.enqueue(floor) }
            }
        }
    }

    /// Reserves as much of `amount` as is at hand, and returns that. The rest is an excess, which
    /// [`Self::exceeded_by`] must follow up.
    pub fn take_up_to(&self, amount: i64) -> i64 {
        let mut state = self.state.lock();
        let taken = amount.min(state.available);
        state.available -= taken;
        state.reserved += taken;
        state.excess.drawn += i128::from(amount - taken);
        taken
    }

    /// The same, but the rest is left to another budget.
    pub fn take_at_hand(&self, amount: i64) -> i64 {
        let mut state = self.state.lock();
        let taken = amount.min(state.available).min(state.remaining().unwrap_or(amount)).max(0);
        state.available -= taken;
        state.reserved += taken;
        taken
    }

    /// What no process held at the last refill.
    pub fn left_in_store(&self) -> i64 {
        self.state.lock().outside.map_or(0, |outside| outside.in_store.max(0))
    }

    /// The most that a call could get by waiting for a refill, if that is known.
    pub fn obtainable(&self) -> Option<i64> {
        let state = self.state.lock();
        let kept = state.outside.filter(|it| Some(it.with_others) == state.kept_by_others);
        Some(state.remaining()? - kept.map_or(0, |it| it.with_others))
    }

    /// Their own calls have reserved it, so waiting is useless until the amount changes.
    pub fn others_kept_theirs(&self) {
        let mut state = self.state.lock();
        state.kept_by_others = state.outside.map(|it| it.with_others);
    }

    /// Notes usage beyond the allowance, which the store will learn of with the next fold.
    pub fn exceeded_by(&self, excess: i64, is_charged: bool) {
        let mut state = self.state.lock();
        state.excess.journalled += i128::from(excess);
        if self.budget.unit == Unit::Balance || !is_charged {
            // Only the store can say how much of it was there to collect.
            state.forget_outside();
        } else if let Some(outside) = &mut state.outside {
            outside.in_store = outside.in_store.saturating_sub(excess);
        }
    }

    /// Whether an excess is still in the journal. A refill must then wait for the fold, or it
    /// could take the money that pays that excess.
    pub fn awaits_fold(&self) -> bool {
        self.state.lock().unfolded_excess() > 0
    }

    /// All the excess that a fold will include if it begins now.
    pub fn excess_journalled(&self) -> i128 {
        self.state.lock().excess.journalled
    }

    pub fn excess_folded(&self, journalled: i128) {
        self.state.lock().excess.folded = journalled;
    }

    /// What is neither spent nor reserved here, as of the last refill. Negative past a quota.
    pub fn remaining(&self) -> Option<i64> {
        self.state.lock().remaining()
    }

    /// Ends a reservation of `reserved`, of which `spent` is gone for good.
    pub fn release(&self, reserved: i64, spent: i64) {
        let mut state = self.state.lock();
        state.reserved -= reserved;
        // Money that is owed must reach the store before another call can have it.
        if self.budget.unit == Unit::Balance && (state.in_debt || state.unfolded_excess() > 0) {
            state.surplus += reserved - spent;
        } else {
            state.available += reserved - spent;
        }
        let waiters = state.awaited > 0 && spent < reserved;
        drop(state);
        if waiters {
            self.changed.notify_waiters();
        }
    }

    /// Counts `amount` towards the next refill for as long as the guard lives.
    pub fn await_amount(&self, amount: i64) -> Awaited<'_> {
        let mut state = self.state.lock();
        let amount = amount.min(i64::MAX - state.awaited);
        state.awaited += amount;
        Awaited { allowance: self, amount }
    }

    pub fn reserved(&self) -> i64 {
        self.state.lock().reserved
    }

    /// Whether the last refill came up short because another process holds the rest.
    pub fn lacks_what_others_hold(&self, amount: i64) -> bool {
        let state = self.state.lock();
        state.outside.is_some_and(|it| state.available + it.in_store < amount && it.with_others > 0)
    }

    /// Whether a process that has gone silent holds some of it.
    pub fn is_stranded(&self) -> bool {
        self.state.lock().outside.is_some_and(|it| it.stranded)
    }

    /// The budget has grown, so what the store last said of it no longer holds.
    pub fn replenished(&self) {
        self.state.lock().forget_outside();
    }

    /// Stops spending what is available, so that the next [`Self::ask`] hands it back.
    pub fn give_up(&self) {
        self.state.lock().give_up();
    }

    /// Whether the account is in debt and this process holds nothing spare. The store recalls a
    /// debtor's allowance at every tick, and answering with nothing would waste a write.
    pub fn has_nothing_for_debt(&self) -> bool {
        let state = self.state.lock();
        state.in_debt && state.available == 0 && state.surplus == 0
    }

    /// Whether any call came since the last time this was asked.
    pub fn was_used(&self) -> bool {
        std::mem::take(&mut self.state.lock().used)
    }

    pub fn is_empty(&self) -> bool {
        let state = self.state.lock();
        state.available == 0 && state.reserved == 0 && state.surplus == 0
    }

    /// Starts an exchange with the store, which [`Self::answer`] must end.
    pub fn ask(&self, now: Duration) -> (AllowanceRequest, u64) {
        let mut state = self.state.lock();
        let (mut least, mut need, mut want) = (0, 0, 0);
        if !std::mem::take(&mut state.overtaken) && state.queued {
            least = state.shortest.take().map_or(0, |claim| claim - state.available);
            need = (state.awaited - state.available).max(least).max(0);
            want = need.max(state.batch);
            let hurried = now.saturating_sub(state.last_refill) < BATCH_PACE;
            state.batch = if hurried { state.batch.saturating_mul(2) } else { state.batch / 2 };
            state.last_refill = now;
        }
        let (budget, limit, give_back) = (self.budget.clone(), state.limit, state.surplus);
        (AllowanceRequest { budget, limit, give_back, least, need, want }, state.version)
    }

    /// Returns whether the grant must go back before the next fold, for an excess to be collected.
    pub fn answer(&self, ask: &AllowanceRequest, version: u64, grant: &Grant) -> bool {
        let Grant { amount, in_store, with_others, stranded, withheld } = *grant;
        let mut state = self.state.lock();
        state.queued = false;
        state.surplus -= ask.give_back;
        let overtaken = amount > 0 && state.unfolded_excess() > i128::from(in_store.max(0));
        state.overtaken = overtaken;
        if ask.limit == state.limit && !overtaken {
            state.available += amount;
        } else {
            state.surplus += amount;
        }
        state.in_debt = self.budget.unit == Unit::Balance && in_store < 0;
        if state.in_debt {
            state.give_up();
        }
        state.outside = (version == state.version && state.unfolded_excess() == 0)
            .then_some(Outside { in_store, with_others, stranded, withheld });
        drop(state);
        self.changed.notify_waiters();
        overtaken
    }

    /// The refill that `take` called for could not be queued.
    pub fn not_queued(&self) {
        self.state.lock().queued = false;
    }

    /// The refill was queued, and the store could not make it.
    pub fn not_served(&self) {
        self.not_queued();
        self.changed.notify_waiters();
    }
}

impl State {
    fn enqueue(&mut self, batch_min: i64) -> bool {
        self.batch = self.batch.max(batch_min);
        !std::mem::replace(&mut self.queued, true)
    }

    fn remaining(&self) -> Option<i64> {
        self.outside
            .map(|outside| self.available + self.surplus + outside.in_store + outside.with_others)
    }

    fn unfolded_excess(&self) -> i128 {
        self.excess.drawn - self.excess.folded
    }

    fn give_up(&mut self) {
        self.surplus += std::mem::take(&mut self.available);
        self.batch = 0;
    }

    fn forget_outside(&mut self) {
        self.outside = None;
        self.version += 1;
    }
}

pub struct Awaited<'a> {
    allowance: &'a Allowance,
    amount: i64,
}

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        self.allowance.state.lock().awaited -= self.amount;
    }
}
