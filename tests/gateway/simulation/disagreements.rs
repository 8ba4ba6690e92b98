//! Where the gateway is known to differ from the docs. The model follows the docs, so the steps
//! keep clear of these cases. Once the two agree on one, remove it here and runs will cover it.

use super::call::{Call, Kind, Pause};
use super::model::{Account, Action, Correction};
use super::prices::CENT;

pub fn avoid_in_admission(call: &mut Call, account: &Account) {
    // The bridge refuses an empty balance before it looks at quotas, which is not the order in
    // `docs/calls.md`. The first key has no quota.
    if matches!(call.kind, Kind::Bridge | Kind::BridgeStream) && account.books.free() < CENT {
        call.key = 0;
    }
    // A report is charged to a revoked key, and to a suspended account, which `docs/access.md`
    // says is refused everywhere.
    if call.kind == Kind::Report && (account.is_suspended || account.keys[call.key].is_revoked) {
        call.kind = Kind::Authrep;
    }
}

/// When usage goes past a quota in one process, the others go on spending their allowances of it,
/// where `docs/limits.md` has a quota as exact as a balance. It is for calls that may end beside
/// another process.
pub fn avoid_overrun_of_quota(call: &mut Call) {
    let is_metered = Kind::METERED.contains(&call.kind);
    let estimate = call.text.len().div_ceil(4) as i64;
    let may_overrun = is_metered && call.output_tokens.max(estimate) > call.max_tokens;
    if may_overrun || call.kind == Kind::Report {
        call.key = 0;
    }
}

/// An estimate counts the bytes of JSON's escapes, where `docs/tokens.md` counts those of the text.
pub fn avoid_in_estimate(call: &mut Call) {
    if (call.kind, call.pause) == (Kind::ChatStream, Pause::AfterHead) {
        call.text = call.text.replace(|it| it < ' ' || it == '"' || it == '\\', "?");
    }
}

/// After an upload of some numbers of chunks, such as three, a hang-up before the head goes
/// unnoticed and the call is charged. `docs/calls.md` says that it is free.
pub fn is_unseen_hang_up(call: &Call) -> bool {
    call.kind == Kind::Upload
}

/// Credits and corrections have separate idempotency keys, where `docs/admin.md` has one set.
pub fn is_unseen_conflict(first: &Correction, second: &Correction) -> bool {
    matches!(first.action, Action::Credit(_)) != matches!(second.action, Action::Credit(_))
}
