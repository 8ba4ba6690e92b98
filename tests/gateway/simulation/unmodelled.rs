//! Cases that the model has no rule for, and that the steps therefore keep clear of.

use super::call::{Call, Kind, Pause};
use super::model::{Account, Action, Correction};
use super::prices::CENT;

pub fn avoid_in_admission(call: &mut Call, account: &Account) {
    // The bridge refuses an empty balance before it looks at quotas. The first key has no quota.
    if matches!(call.kind, Kind::Bridge | Kind::BridgeStream) && account.books.free() < CENT {
        call.key = 0;
    }
    // A report is of calls that have happened, so even a revoked key or a suspended account pays it.
    if call.kind == Kind::Report && (account.is_suspended || account.keys[call.key].is_revoked) {
        call.kind = Kind::Authrep;
    }
}

/// An estimate counts text as the provider's JSON spells it, and the model counts it decoded.
pub fn avoid_in_estimate(call: &mut Call) {
    if (call.kind, call.pause) == (Kind::ChatStream, Pause::AfterHead) {
        call.text = call.text.replace(|it| it < ' ' || it == '"' || it == '\\', "?");
    }
}

/// Credits and corrections have separate idempotency keys, and the model has one set.
pub fn is_across_key_sets(first: &Correction, second: &Correction) -> bool {
    matches!(first.action, Action::Credit(_)) != matches!(second.action, Action::Credit(_))
}
