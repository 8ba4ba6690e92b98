//! Correcting a balance: adjustments, refunds, and forgiving what is owed.

use axum::Extension;
use schemars::JsonSchema;
use serde::Deserialize;

use super::accounts::PostedView;
use super::{Admin, Answer, State};
use crate::api::rest::answers::Created;
use crate::api::rest::extract::{Body, Id, IdempotencyKey};
use crate::base::ids::AccountId;
use crate::base::request_id::RequestId;
use crate::domain::{BudgetId, Claim, Money, SignedMoney};
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::ledger::{LedgerError, Reservation};
use crate::store::{self, Correction, CorrectionKind, Posted, StoreError};

const REASON_CHARS_MAX: usize = 500;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewAdjustment {
    /// Negative to take money.
    amount: SignedMoney,
    #[schemars(length(min = 1, max = 500))]
    reason: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Justification {
    #[schemars(length(min = 1, max = 500))]
    reason: String,
}

pub async fn adjust(
    admin: State,
    Id(name): Id,
    Extension(request_id): Extension<RequestId>,
    key: IdempotencyKey,
    Body(new): Body<NewAdjustment>,
) -> Answer<Created<PostedView>> {
    if new.amount.0 == Money::ZERO {
        return Err(Failure::invalid("body.amount", "an adjustment is not zero"));
    }
    let (kind, owner) =
        (CorrectionKind::Adjustment(new.amount.0), move |it: &Gateway| it.store.account_id(&name));
    post(&admin, owner, kind, new.reason, &request_id, key).await
}

pub async fn refund(
    admin: State,
    Id(id): Id,
    Extension(request_id): Extension<RequestId>,
    key: IdempotencyKey,
    Body(body): Body<Justification>,
) -> Answer<Created<PostedView>> {
    let charge = id.parse().map_err(|_| Reason::EntryUnknown)?;
    let owner = move |gateway: &Gateway| gateway.store.account_of_entry(charge);
    post(&admin, owner, CorrectionKind::Refund { charge }, body.reason, &request_id, key).await
}

pub async fn forgive(
    admin: State,
    Id(name): Id,
    Extension(request_id): Extension<RequestId>,
    key: IdempotencyKey,
    Body(body): Body<Justification>,
) -> Answer<Created<PostedView>> {
    let owner = move |gateway: &Gateway| gateway.store.account_id(&name);
    post(&admin, owner, CorrectionKind::Forgiveness, body.reason, &request_id, key).await
}

async fn post(
    admin: &Admin,
    owner: impl FnOnce(&Gateway) -> store::Result<AccountId> + Send + 'static,
    kind: CorrectionKind,
    reason: String,
    request_id: &RequestId,
    IdempotencyKey(idempotency_key): IdempotencyKey,
) -> Answer<Created<PostedView>> {
    let reason = checked(&reason)?.to_owned();
    // Corrections run one at a time, so that a retry finds the first copy's entry and not its
    // reservation.
    let _turn = admin.correcting.lock().await;
    let (account, request_id) =
        (admin.gateway.report(owner).await?, request_id.as_str().to_owned());
    let correction = Correction { account, kind, reason, request_id, idempotency_key };
    let reservation = match kind {
        CorrectionKind::Adjustment(amount) if amount < Money::ZERO => {
            if let Some(earlier) = recall(admin, &correction).await? {
                return Ok(earlier.into());
            }
            match reserve(&admin.gateway, account, -amount.units()).await {
                Ok(reservation) => reservation,
                // A copy of this request may have just taken the money, on another node.
                Err(failure) => {
                    return Ok(recall(admin, &correction).await?.ok_or(failure)?.into());
                }
            }
        }
        _ => Reservation::default(),
    };
    Ok(admin.gateway.change(move |gateway| write(gateway, &correction, reservation)).await?.into())
}

fn checked(reason: &str) -> Answer<&str> {
    let reason = reason.trim();
    let fits = (1..=REASON_CHARS_MAX).contains(&reason.chars().count()) && !reason.contains('\0');
    fits.then_some(reason).ok_or_else(|| {
        let message = format!("a reason is 1 to {REASON_CHARS_MAX} characters of text");
        Failure::invalid("body.reason", message)
    })
}

async fn recall(admin: &Admin, correction: &Correction) -> Answer<Option<Posted>> {
    let correction = correction.clone();
    let read = move |it: &Gateway| it.store.recall_correction(&correction, it.clock.now());
    Ok(admin.gateway.off_thread(read).await?)
}

/// Reserves as a call would, which has other nodes hand back their allowances.
async fn reserve(gateway: &Gateway, account: AccountId, amount: i64) -> Answer<Reservation> {
    // Another node may have taken a credit that this one has not heard of yet.
    gateway.ledger.credited(account);
    let claim = Claim { budget: BudgetId::balance(account), limit: None, amount };
    gateway.ledger.reserve(&[claim]).await.map_err(|error| match error {
        LedgerError::Exhausted(_) => Reason::AdjustmentUncovered.into(),
        error => error.into(),
    })
}

fn write(gateway: &Gateway, correction: &Correction, held: Reservation) -> store::Result<Posted> {
    let (holder, mut posted) = (gateway.ledger.holder(), None);
    held.spend_by(|draws| {
        let written = gateway.store.correct(correction, holder, draws.first(), gateway.clock.now());
        if !draws.is_empty() && matches!(written, Err(StoreError::Unconfirmed(_))) {
            gateway.ledger.start_afresh();
        }
        written.map(|written| !posted.insert(written).replayed)
    })?;
    posted.ok_or(StoreError::Inconsistent("a correction was not written".into()))
}
