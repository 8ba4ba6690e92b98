//! Calls that stay open while other steps are taken, and the ways in which they end.

use super::Simulation;
use crate::simulation::call::{Call, Ending, Kind, Pause};
use crate::simulation::model::Reservation;
use crate::simulation::unmodelled;
use crate::simulation::wire::Line;

const OPEN_CALLS_MAX: usize = 12;

pub struct OpenCall {
    line: Line,
    /// An accepted WebSocket has been charged, and holds nothing.
    reservation: Option<Reservation>,
    /// The process that took the call, which an upgrade may have replaced since.
    pid: u32,
}

impl OpenCall {
    pub fn account(&self) -> usize {
        self.line.call.account
    }

    pub fn node(&self) -> usize {
        self.line.call.node
    }

    /// How much it holds of this account's money, in this process.
    pub fn reserved(&self, account: usize, pid: u32) -> i64 {
        match &self.reservation {
            Some(reservation) if (self.account(), self.pid) == (account, pid) => {
                reservation.held.money
            }
            _ => 0,
        }
    }
}

pub fn open(sim: &mut Simulation) {
    if sim.open.len() == OPEN_CALLS_MAX {
        end_one(sim);
    }
    if let Some(open) = sim.open_call() {
        sim.open.push(open);
    }
}

pub fn end_one(sim: &mut Simulation) {
    if sim.open.is_empty() {
        return;
    }
    let position = sim.dice.below(sim.open.len());
    let open = sim.open.remove(position);
    let ending = sim.dice.pick(&[Ending::Whole, Ending::Whole, Ending::BrokenOff, Ending::HungUp]);
    let account = open.account();
    if ending == Ending::HungUp {
        sim.hang_up(open);
    } else {
        sim.end_call(open, ending);
        sim.await_agreement(account);
    }
}

/// Opens some calls, lets `change` happen, and finishes one of them. The others stay open.
pub fn across(sim: &mut Simulation, change: impl FnOnce(&mut Simulation)) {
    for _ in 0..3 {
        open(sim);
    }
    change(sim);
    let Some(open) = sim.open.pop() else { return };
    let account = open.account();
    sim.end_call(open, Ending::Whole);
    sim.await_agreement(account);
}

pub fn cut(sim: &mut Simulation) {
    let Some(open) = sim.open_call() else { return };
    let account = open.account();
    if sim.dice.one_in(3) {
        sim.end_call(open, Ending::BrokenOff);
        sim.await_agreement(account);
    } else {
        sim.hang_up(open);
    }
}

impl Simulation {
    /// Takes the node's open calls out of the list.
    pub(super) fn take_open_calls(&mut self, node: usize) -> Vec<OpenCall> {
        self.open.extract_if(.., |open| open.node() == node).collect()
    }

    /// A refusal takes two seconds if another process's open call holds what is lacking, since the
    /// gateway waits for it to come free. Steps skip most such calls, to keep a run short.
    pub(super) fn may_be_slow_to_refuse(&self, call: &Call) -> bool {
        let pid = self.world.node(call.node).pid;
        let is_elsewhere = |open: &OpenCall| open.account() == call.account && open.pid != pid;
        self.model.check(call).is_err() && self.open.iter().any(is_elsewhere)
    }

    pub(super) fn end_call(&mut self, open: OpenCall, ending: Ending) {
        if let Some(reservation) = &open.reservation
            && ending == Ending::Whole
            && reservation.held.money > 0
        {
            if reservation.prices != self.model.prices {
                self.history.count("a call was paid for after a reload");
            }
            if open.pid != self.world.node(open.node()).pid {
                self.history.count("a call was paid for in a replaced process");
            }
        }
        self.end_in_model(&open.line.call, open.reservation, ending);
        open.line.end(ending);
    }

    /// A kill has cut the call, which makes it as free as if its upstream had.
    pub(super) fn lose_call(&mut self, open: OpenCall) {
        let call = &open.line.call;
        self.history.note(format!("lost {call:?}"));
        if let Some(reservation) = open.reservation {
            self.model.end(call, reservation, Ending::BrokenOff);
        }
        open.line.hang_up().end(Ending::BrokenOff);
    }

    fn open_call(&mut self) -> Option<OpenCall> {
        let account = self.any_account();
        let (kind, pause) = match self.dice.one_in(2) {
            true => (self.dice.pick(&Kind::STREAMED), Pause::AfterHead),
            false => (self.kind_with_upstream(), Pause::BeforeHead),
        };
        let mut call = Call { pause, ..self.roll_call(account, kind) };
        if self.dice.one_in(3) {
            call.output_tokens = self.dice.within(1000..=10_000);
        }
        unmodelled::avoid_in_estimate(&mut call);
        if self.may_be_slow_to_refuse(&call) {
            return None;
        }
        let admitted = self.model.admit(&call);
        self.history.note(format!("{:?} {call:?}", admitted.as_ref().map(|it| it.held)));
        let mut line = Line::open(&self.world, &call);
        let mut reservation = match admitted {
            Ok(reservation) => Some(reservation),
            Err(refusal) => {
                self.history.count(refusal.1);
                line.expect_refusal(refusal);
                return None;
            }
        };
        line.await_pause();
        if (kind, pause) == (Kind::WebSocket, Pause::AfterHead) {
            self.end_in_model(&call, reservation.take(), Ending::Whole);
        }
        Some(OpenCall { line, reservation, pid: self.world.node(call.node).pid })
    }

    fn hang_up(&mut self, open: OpenCall) {
        let (call, account) = (&open.line.call, open.account());
        // The bridge's estimate depends on the length of its translation, which no doc gives.
        let is_unpredictable = (call.kind, call.pause) == (Kind::BridgeStream, Pause::AfterHead);
        if is_unpredictable {
            self.end_call(open, Ending::Whole);
            return self.await_agreement(account);
        }
        self.end_in_model(call, open.reservation, Ending::HungUp);
        let script = open.line.hang_up();
        // The upstream leaves only after that, so that the gateway cannot blame it.
        self.await_agreement(account);
        script.end(Ending::HungUp);
    }

    fn end_in_model(&mut self, call: &Call, reservation: Option<Reservation>, ending: Ending) {
        self.history.note(format!("{ending:?} {call:?}"));
        if let Some(reservation) = reservation {
            self.model.end(call, reservation, ending);
            self.count_ending(call, ending);
        }
    }
}
