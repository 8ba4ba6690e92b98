//! Ending a call's reservation: gathering what happened, then charging or voiding as
//! [`Outcome::is_charged`] decides.

use crate::admission::outcome::{Answer, Ending, Outcome, Waits};
use crate::domain::Purchase;
use crate::errors::Failure;
use crate::gateway::Worker;
use crate::incoming::Call;
use crate::proxy::forward::{Context, Forward, Usage};

/// Does nothing if the reservation has ended already.
pub fn conclude(
    worker: &Worker,
    call: &mut Call,
    forward: &mut Forward,
    ending: Ending,
    delivered: bool,
) -> Result<(), Failure> {
    if !forward.admission.is_open() {
        return Ok(());
    }
    let (standing, response) = (forward.standing(), &mut forward.response);
    response.has_failed = standing.has_failed;
    let is_for_sale = !(standing.has_failed || standing.is_worthless);
    let outcome = Outcome {
        answer: if is_for_sale { response.answer } else { Answer::NotBillable },
        ending,
        delivered: delivered || standing.is_collectable,
        has_output: response.has_output,
        is_divisible: standing.is_divisible,
        waits: Waits {
            upload_pause: call.upload.pause(),
            upload_total: call.upload.total(),
            ..response.delivery.as_mut().map(|delivery| delivery.waits()).unwrap_or_default()
        },
    };
    if outcome.is_charged() {
        return charge(worker, call, forward, ending == Ending::Complete);
    }
    if let Some(account) = forward.caller.account().filter(|_| outcome.is_cut()) {
        worker.gateway.telemetry.free_cuts.add(account.id, 1);
        forward.selection.api.metrics.free_cuts.inc();
        response.is_free_cut = true;
    }
    forward.admission.void();
    Ok(())
}

pub fn charge(
    worker: &Worker,
    call: &mut Call,
    forward: &mut Forward,
    is_complete: bool,
) -> Result<(), Failure> {
    let Forward { selection, watcher, caller, admission, response, .. } = forward;
    let usage = watcher.as_ref().and_then(|watcher| watcher.usage(is_complete));
    let Usage { cost, metered, is_unreadable } = usage.unwrap_or(Usage {
        cost: selection.cost_max.clone(),
        metered: None,
        is_unreadable: false,
    });
    (response.tokens, response.is_unreadable) =
        (metered.as_ref().map(|it| it.tokens), is_unreadable);
    let now = worker.gateway.clock.now();
    let purchase = caller.purchase(now, &selection.api.id, selection.label(), call.id.as_str());
    let purchase = purchase.map(|purchase| Purchase { metered, ..purchase });
    let receipt = admission.settle(worker.charge_writer(), purchase, &cost)?;
    call.paid(receipt);
    Ok(())
}

impl Drop for Context {
    /// A worker that stops cancels its calls, and no hook runs for them.
    fn drop(&mut self) {
        let Some(forward) = self.forward.as_mut().filter(|it| it.admission.is_open()) else {
            return;
        };
        let Some(worker) = forward.response.delivery.as_ref().map(|it| it.worker.clone()) else {
            return;
        };
        let ending = if std::thread::panicking() { Ending::Gateway } else { Ending::Shutdown };
        let _ = conclude(&worker, &mut self.call, forward, ending, true);
    }
}
