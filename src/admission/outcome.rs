//! Whether a call is charged, as one pure function of what happened.
//!
//! A caller pays for a cut that it clearly caused, and never for a failure of the gateway or the
//! upstream. Where the blame is unclear, it does not pay. The table in `docs/calls.md` lists the cases.

use std::time::Duration;

use crate::errors::{FailureSource, Reason};

/// A wait of this length is no longer the network's ordinary delay.
pub const STALL: Duration = Duration::from_millis(500);
/// An upstream that is this quiet during an upload has answered all that it was sent.
const UPSTREAM_IDLE: Duration = Duration::from_secs(5);
/// A caller who keeps the call waiting for a tenth of the deadline is to blame for it.
const DEADLINE_PARTS: u32 = 10;

#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub answer: Answer,
    pub ending: Ending,
    /// Whether the response's head was sent to the caller, or is about to be with the whole body.
    pub delivered: bool,
    /// Whether any of the body came after the head.
    pub has_output: bool,
    /// Whether what came is worth paying for by itself: it has tokens, or the answer can be resumed.
    pub is_divisible: bool,
    pub waits: Waits,
}

/// What the upstream said.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Answer {
    #[default]
    Nothing,
    Billable,
    /// A status that is not for sale, or a body that reports a failure.
    NotBillable,
}

/// What ended the call.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Complete,
    /// The caller hung up, stopped sending or reading, or sent something unacceptable.
    Caller,
    /// The upstream broke the response off, or went silent.
    Upstream,
    /// The API's `deadline`, which has this length, passed.
    Deadline(Duration),
    /// The process stopped with the call still open.
    Shutdown,
    Gateway,
}

/// Who had been waiting for whom when the call ended.
#[derive(Clone, Copy, Debug, Default)]
pub struct Waits {
    /// How long the upstream had had all that the caller had sent of its request. `None` if the
    /// request was whole, or the upstream was behind.
    pub upload_pause: Option<Duration>,
    /// The sum of all such pauses.
    pub upload_total: Duration,
    /// All the time that the response waited for the caller to read it.
    pub read_total: Duration,
    /// The longest of those waits since the upstream last kept the caller waiting, less what the
    /// caller's steady pace explains.
    pub read_stall: Duration,
    /// How long the caller had had all that the upstream had sent.
    pub upstream_silence: Duration,
}

impl Outcome {
    /// Of a call whose answer has been read whole, and is about to be sent.
    pub fn whole(answer: Answer) -> Self {
        let (ending, waits) = (Ending::Complete, Waits::default());
        Self { answer, ending, delivered: true, has_output: true, is_divisible: false, waits }
    }

    /// Whether a billable response began to reach the caller, and did not end.
    pub fn is_cut(&self) -> bool {
        self.answer == Answer::Billable && self.delivered && self.ending != Ending::Complete
    }

    pub fn is_charged(&self) -> bool {
        let payable = match self.ending {
            Ending::Complete | Ending::Caller => true,
            Ending::Gateway => false,
            // A caller could otherwise get output free by stalling until the upstream gives up on
            // it, or until the gateway is restarted.
            Ending::Upstream | Ending::Shutdown => self.waits.caller_stalled(),
            // A caller can ask a model for more tokens than fit in the time.
            Ending::Deadline(length) => {
                self.is_divisible || (self.has_output && self.waits.caller_used_up(length))
            }
        };
        self.answer == Answer::Billable && self.delivered && payable
    }
}

impl Ending {
    /// `deadline` is the API's, if it has one.
    pub fn of(failure: Option<Reason>, deadline: Option<Duration>) -> Self {
        match failure.map(|reason| (reason, reason.info().source)) {
            None => Self::Complete,
            Some((Reason::DeadlineExceeded, _)) => Self::Deadline(deadline.unwrap_or_default()),
            Some((_, FailureSource::Client)) => Self::Caller,
            Some((_, FailureSource::Upstream)) => Self::Upstream,
            Some((_, FailureSource::Gateway)) => Self::Gateway,
        }
    }
}

impl Waits {
    fn caller_stalled(&self) -> bool {
        let withheld = |pause| pause >= STALL || self.upstream_silence >= UPSTREAM_IDLE;
        self.upload_pause.is_some_and(withheld)
            || (self.read_stall >= STALL && self.upstream_silence < STALL)
    }

    fn caller_used_up(&self, deadline: Duration) -> bool {
        let waited = self.upload_total + self.read_total;
        // The silence of an upstream that lacks the rest of its request is not its own.
        let is_worse = self.upload_pause.is_some() || waited >= self.upstream_silence;
        waited >= deadline / DEADLINE_PARTS && is_worse
    }
}

#[cfg(test)]
mod tests {
    use super::Answer::*;
    use super::Ending::*;
    use super::*;

    const CHARGED: bool = true;
    const FREE: bool = false;
    const DEADLINE: Ending = Deadline(Duration::from_secs(10));

    fn billable(ending: Ending) -> Outcome {
        let waits = Waits::default();
        Outcome {
            answer: Billable,
            ending,
            delivered: true,
            has_output: true,
            is_divisible: false,
            waits,
        }
    }

    impl Outcome {
        fn answered(self, answer: Answer) -> Self {
            Self { answer, ..self }
        }

        fn undelivered(self) -> Self {
            Self { delivered: false, ..self }
        }

        fn metered(self) -> Self {
            Self { is_divisible: true, ..self }
        }

        fn upload_paused(mut self, ms: u64) -> Self {
            self.waits.upload_pause = Some(Duration::from_millis(ms));
            self.uploaded_slowly(ms)
        }

        fn uploaded_slowly(mut self, total_ms: u64) -> Self {
            self.waits.upload_total = Duration::from_millis(total_ms);
            self
        }

        fn head_only(self) -> Self {
            Self { has_output: false, ..self }
        }

        fn read_slowly(mut self, total_ms: u64, stall_ms: u64) -> Self {
            self.waits.read_total = Duration::from_millis(total_ms);
            self.waits.read_stall = Duration::from_millis(stall_ms);
            self
        }

        fn upstream_silent(mut self, ms: u64) -> Self {
            self.waits.upstream_silence = Duration::from_millis(ms);
            self
        }
    }

    #[test]
    #[rustfmt::skip]
    fn calls_are_charged_as_the_manual_says() {
        for (call, outcome, charged) in [
            ("A whole billable response",              billable(Complete),                                             CHARGED),
            ("Any other status",                       billable(Complete).answered(NotBillable),                       FREE),
            ("The caller leaves before any answer",    billable(Caller).answered(Nothing).undelivered(),               FREE),
            ("The caller leaves before the head",      billable(Caller).undelivered(),                                 FREE),
            ("The caller leaves after the head",       billable(Caller),                                               CHARGED),
            ("The caller leaves an error response",    billable(Caller).answered(NotBillable),                         FREE),
            ("The gateway fails",                      billable(Gateway).upload_paused(9000).read_slowly(9000, 9000),  FREE),
            ("The upstream breaks off",                billable(Upstream),                                             FREE),
            ("... a stream of tokens",                 billable(Upstream).metered(),                                   FREE),
            ("... during a lively upload",             billable(Upstream).upload_paused(499).upstream_silent(4999),    FREE),
            ("... a withheld upload",                  billable(Upstream).upload_paused(500),                          CHARGED),
            ("... an upload that only drips",          billable(Upstream).upload_paused(10).upstream_silent(5000),     CHARGED),
            ("... for a slow, steady reader",          billable(Upstream).read_slowly(9000, 499),                      FREE),
            ("... for a reader who stalled",           billable(Upstream).read_slowly(500, 500),                       CHARGED),
            ("... after such a reader caught up",      billable(Upstream).read_slowly(500, 500).upstream_silent(500),  FREE),
            ("The deadline cuts a slow upstream",      billable(DEADLINE).read_slowly(999, 999),                       FREE),
            ("... a stream of tokens",                 billable(DEADLINE).metered(),                                   CHARGED),
            ("... tokens that had not begun",          billable(DEADLINE).metered().undelivered(),                     FREE),
            ("... an unfinished upload",               billable(DEADLINE).upload_paused(1000).upstream_silent(9000),   CHARGED),
            ("... one that the upstream held up",      billable(DEADLINE).upload_paused(0).uploaded_slowly(999),       FREE),
            ("... a request that came late",           billable(DEADLINE).uploaded_slowly(7500).upstream_silent(2000), CHARGED),
            ("... and got only a head",                billable(DEADLINE).uploaded_slowly(7500).head_only(),           FREE),
            ("... a slow reader",                      billable(DEADLINE).read_slowly(1000, 10),                       CHARGED),
            ("... an upstream that was slower still",  billable(DEADLINE).read_slowly(1000, 10).upstream_silent(1001), FREE),
            ("A stop cuts the call",                   billable(Shutdown).metered(),                                   FREE),
            ("... of a reader who stalled",            billable(Shutdown).read_slowly(500, 500),                       CHARGED),
            ("... with a withheld upload",             billable(Shutdown).upload_paused(500),                          CHARGED),
        ] {
            assert_eq!(outcome.is_charged(), charged, "{call}: {outcome:?}");
        }
    }
}
