//! Calls that are answered at once.

use super::Simulation;
use crate::simulation::call::{Call, Ending, Kind};
use crate::simulation::model::Refusal;
use crate::simulation::prices::CENT;
use crate::simulation::text::TWINS;
use crate::simulation::unmodelled;
use crate::simulation::wire::Line;

pub fn call(sim: &mut Simulation) {
    let (account, kind) = (sim.any_account(), sim.dice.pick(&Kind::ALL));
    let call = sim.roll_call(account, kind);
    let admitted = sim.make(&call, Ending::Whole);
    if admitted && (kind == Kind::Report || Kind::METERED.contains(&kind)) {
        sim.await_agreement(account);
    }
}

pub fn failing(sim: &mut Simulation) {
    let (account, kind) = (sim.any_account(), sim.kind_with_upstream());
    let call = sim.roll_call(account, kind);
    sim.make(&call, Ending::Failed);
    sim.await_agreement(account);
}

/// Usage that nothing was reserved for, and that the balance may not cover.
pub fn overrun(sim: &mut Simulation) {
    let account = sim.any_account();
    let kind = if sim.dice.one_in(4) { Kind::Report } else { sim.dice.pick(&Kind::METERED) };
    let mut call = sim.roll_call(account, kind);
    call.output_tokens = sim.dice.within(1000..=30_000);
    call.exports = sim.dice.within(1..=30);
    let owed_before = sim.model.accounts[account].books.owed();
    sim.make(&call, Ending::Whole);
    if sim.model.accounts[account].books.owed() > owed_before {
        sim.history.count("a call left a debt");
    }
    sim.await_agreement(account);
}

/// Two tools with nearly one name, called so close together that one fold is likely to have both.
pub fn twin_tools(sim: &mut Simulation) {
    let (account, node) = (sim.account_that(|it| it.books.free() > 25 * CENT), sim.any_node());
    for twins in TWINS {
        let mut charged = 0;
        for name in twins {
            let kind = sim.dice.pick(&[Kind::Tool, Kind::ToolStream, Kind::RestTool]);
            let call = Call { node, key: 0, text: name.to_owned(), ..sim.roll_call(account, kind) };
            charged += usize::from(sim.make(&call, Ending::Whole));
        }
        if charged == 2 {
            sim.history.count("both twins were charged");
        }
    }
}

impl Simulation {
    pub(super) fn kind_with_upstream(&mut self) -> Kind {
        let mut kinds = Kind::ALL.to_vec();
        kinds.retain(|kind| kind.has_upstream());
        self.dice.pick(&kinds)
    }

    pub(super) fn roll_call(&mut self, account: usize, kind: Kind) -> Call {
        let (number, key) = (self.next_number(), self.any_key(account, kind == Kind::Signed));
        let mut call = Call::roll(&mut self.dice, number, kind, (account, key));
        call.node = self.any_node();
        unmodelled::avoid_in_admission(&mut call, &self.model.accounts[account]);
        call
    }

    /// Plays a call in the model only.
    pub(super) fn predict(&mut self, call: &Call, ending: Ending) -> Result<(), Refusal> {
        let admitted = self.model.call(call, ending);
        match admitted {
            Ok(()) => self.count_ending(call, ending),
            Err((_, reason)) => self.history.count(reason),
        }
        admitted
    }

    pub(super) fn count_ending(&mut self, call: &Call, ending: Ending) {
        match ending {
            Ending::Whole => self.history.count(&format!("{:?}", call.kind)),
            _ => self.history.count(&format!("{ending:?} {:?}", call.pause)),
        }
    }

    /// Returns whether the call was admitted.
    fn make(&mut self, call: &Call, ending: Ending) -> bool {
        if self.may_be_slow_to_refuse(call) && !self.dice.one_in(8) {
            return false;
        }
        let admitted = self.predict(call, ending);
        self.history.note(format!("{admitted:?} {ending:?} {call:?}"));
        Line::complete(&self.world, call, admitted, ending);
        admitted.is_ok()
    }
}
