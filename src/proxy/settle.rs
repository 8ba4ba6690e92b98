//! Ending a call's reservation: gathering what happened, then charging or voiding as
//! [`Outcome::is_charged`] decides.

use super::Proxy;
use super::call::{Call, not_admitted};
use super::kinds::ApiKind;
use crate::admission::outcome::{Answer, Ending, Outcome, Waits};
use crate::domain::Purchase;
use crate::errors::Failure;

/// Does nothing if the reservation has ended already.
pub fn conclude(
    proxy: &Proxy,
    call: &mut Call,
    ending: Ending,
    delivered: bool,
) -> Result<(), Failure> {
    let Some(forward) = call.forward.as_mut().filter(|it| it.admission.is_open()) else {
        return Ok(());
    };
    let waits = Waits {
        upload_pause: call.upload.pause(),
        upload_total: call.upload.total(),
        ..forward.delivery.as_mut().map(|delivery| delivery.waits()).unwrap_or_default()
    };
    let kind = forward.selection.kind.as_deref();
    if kind.is_some_and(ApiKind::has_failed) {
        forward.answer = Answer::NotBillable;
        call.answer_failed = true;
    }
    let answer =
        if kind.is_none_or(ApiKind::is_for_sale) { forward.answer } else { Answer::NotBillable };
    let is_collectable = kind.is_some_and(ApiKind::is_collectable);
    let delivered = delivered || is_collectable;
    let (has_output, is_divisible) = (forward.has_output, kind.is_some_and(ApiKind::is_divisible));
    let outcome = Outcome { answer, ending, delivered, has_output, is_divisible, waits };
    if outcome.is_charged() {
        return charge(proxy, call, ending == Ending::Complete);
    }
    if let Some(account) = forward.caller.account().filter(|_| outcome.is_cut()) {
        proxy.gateway.telemetry.free_cuts.add(account.id, 1);
        forward.selection.api.metrics.free_cuts.inc();
        call.is_free_cut = true;
    }
    forward.admission.void();
    Ok(())
}

fn charge(proxy: &Proxy, call: &mut Call, complete: bool) -> Result<(), Failure> {
    let forward = call.forward.as_mut().ok_or_else(not_admitted)?;
    let (gateway, endpoint) = (&proxy.gateway, forward.selection.endpoint());
    let reading =
        forward.selection.kind.as_ref().and_then(|kind| kind.usage(endpoint.price, complete));
    call.usage_unreadable = reading.as_ref().is_some_and(|reading| reading.is_unreadable);
    let (cost, metered) = reading.map(|reading| (reading.cost, reading.metered)).unzip();
    call.tokens = metered.as_ref().map(|metered| metered.tokens);
    let purchase = forward
        .caller
        .purchase(
            gateway.clock.now(),
            &forward.selection.api.id,
            forward.selection.label(),
            call.id.as_str(),
        )
        .map(|purchase| Purchase { metered, ..purchase });
    let cost = cost.unwrap_or_else(|| forward.selection.cost_max());
    let receipt =
        forward.admission.settle(gateway.ledger.charge_writer(proxy.worker), purchase, &cost)?;
    call.paid(receipt);
    Ok(())
}

impl Drop for Call {
    /// A worker that stops cancels its calls, and Pingora runs no hook for them.
    fn drop(&mut self) {
        let open = self.forward.as_ref().filter(|forward| forward.admission.is_open());
        if let Some(proxy) = open.and_then(|it| Some(it.delivery.as_ref()?.proxy.clone())) {
            let ending = if std::thread::panicking() { Ending::Gateway } else { Ending::Shutdown };
            let _ = conclude(&proxy, self, ending, true);
        }
    }
}
