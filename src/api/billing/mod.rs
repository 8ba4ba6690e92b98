//! The billing API: a user charges their own account, and asks what became of a charge.
//!
//! A deduction is admitted like any call. It is then written straight to the store, in the one
//! transaction that also records its request id, so there is no moment at which a crash could leave
//! a charge without its record or a record without its charge.

mod request;

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue, Method};
use percent_encoding::percent_decode_str;
use request::{DeductRequest, bad};
use serde_json::json;

use crate::auth::Caller;
use crate::base::ids::AccountId;
use crate::catalog::Catalog;
use crate::domain::{Basis, Cost, Money};
use crate::errors::{Dialect, Failure, Reason, Reply};
use crate::gateway::Gateway;
use crate::incoming::Incoming;
use crate::incoming::body::Trust;
use crate::store::{Deducted, Deduction, DeductionState, NewDeduction, StoreError};

const BODY_BYTES_MAX: u64 = 100 * 1024;
pub const IDEMPOTENT_REPLAYED: HeaderName = HeaderName::from_static("idempotent-replayed");
const CHAIN_POLL: Duration = Duration::from_millis(50);

pub async fn deduct(incoming: &mut Incoming<'_>) -> Result<Reply, Failure> {
    let (caller, account) = authenticate(incoming, Method::POST).await?;
    let body = incoming.whole_body(BODY_BYTES_MAX, Trust::Proven).await?;
    let (gateway, catalog) = (incoming.gateway, incoming.catalog);
    let request = DeductRequest::read(incoming.headers(), &body)?;
    let new = Arc::new(NewDeduction {
        account,
        request_id: request.request_id.clone(),
        amount: request.amount,
        fingerprint: request.fingerprint(),
        idempotency_key: request.idempotency_key.clone(),
    });
    // A reused key with another request gets its conflict, even while the first is in progress.
    let earlier = recall(gateway, new.clone()).await?;
    let is_over = earlier.as_ref().is_some_and(|it| it.deduction.state == DeductionState::Settled);
    let key = request.idempotency_key.as_deref().filter(|_| !is_over);
    let _in_progress =
        key.map(|key| gateway.admission.deductions.begin(account, key)).transpose()?;
    let mut deducted = match earlier {
        Some(earlier) => earlier,
        None => charge(gateway, catalog, caller, &request, new).await?,
    };
    deducted.deduction =
        outcome(gateway, catalog, account, &request.request_id, deducted.deduction).await?;

    let mut reply = success(&deducted.deduction, deducted.already_processed)?;
    reply.headers.extend(
        deducted.replayed.then_some((IDEMPOTENT_REPLAYED, HeaderValue::from_static("true"))),
    );
    if deducted.is_new() {
        incoming.call.charged = request.amount;
    }
    Ok(reply)
}

pub async fn look_up(incoming: &mut Incoming<'_>, id_at: usize) -> Result<Reply, Failure> {
    let (gateway, (_, account)) = (incoming.gateway, authenticate(incoming, Method::GET).await?);
    let id = percent_decode_str(incoming.path_from(id_at)).decode_utf8_lossy().trim().to_owned();
    if id.is_empty() {
        return Err(bad("requestId is required and must be a non-empty string".into()));
    }
    // A deduction that failed has left nothing to find.
    let found = gateway.off_thread(move |gateway| gateway.store.deduction(account, &id)).await?;
    success(&found.filter(|it| !it.state.is_failed()).ok_or(Reason::BillingRequestUnknown)?, true)
}

/// By token alone, which in this contract need not have an `exp`.
async fn authenticate(
    incoming: &mut Incoming<'_>,
    method: Method,
) -> Result<(Caller, AccountId), Failure> {
    incoming.call.dialect = Dialect::Callora;
    incoming.require(&[method])?;
    let (gateway, headers) = (incoming.gateway, incoming.headers());
    let proven = match &incoming.catalog.account_auth.jwt {
        Some(jwt) if headers.contains_key(AUTHORIZATION) => {
            jwt.authenticate(&gateway.auth, headers, &[], false).await
        }
        _ => return Err(Reason::BillingUnauthenticated.into()),
    };
    let caller = proven.map_err(|failure| gateway.throttle(incoming.call.client, failure))?;
    incoming.call.caller = Some(caller.clone());
    caller.check_account()?;
    let account = caller.account().ok_or(Reason::Internal)?.id;
    Ok((caller, account))
}

async fn recall(
    gateway: &Arc<Gateway>,
    new: Arc<NewDeduction>,
) -> Result<Option<Deducted>, Failure> {
    Ok(gateway.off_thread(move |it| it.store.recall_deduction(&new, it.clock.now())).await?)
}

async fn charge(
    gateway: &Arc<Gateway>,
    catalog: &Catalog,
    caller: Caller,
    request: &DeductRequest,
    new: Arc<NewDeduction>,
) -> Result<Deducted, Failure> {
    // The ids only label the entry. It counts against a key only if the account owns that key.
    let own_key = gateway
        .auth
        .directory
        .application(&request.key)
        .filter(|key| key.account.id == new.account);
    let caller = own_key.map_or(caller, Caller::Key);
    let cost = Cost { basis: Basis::Exact, ..Cost::of_call(request.amount, 0) };
    let admitted =
        gateway.admission.admit(&catalog.plans, &caller, &cost, None, gateway.clock.uptime()).await;
    let api = catalog.api(&request.api).map_or(request.api.clone(), |api| api.id.to_string());
    let endpoint = request.endpoint.clone();
    let admission = match admitted {
        Ok(admission) => admission,
        // A copy of this request may have just taken the last of the money.
        Err(failure) => match recall(gateway, new.clone()).await? {
            Some(copy) => return Ok(copy),
            None => return Err(explain(gateway, catalog, &caller, request.amount, failure).await),
        },
    };
    let write = move |gateway: &Gateway| {
        let (now, mut deducted) = (gateway.clock.now(), None);
        let purchase = caller
            .purchase(now, &api, &endpoint, &new.request_id)
            .ok_or(Failure::from(Reason::Internal))?;
        admission.settle_by(purchase, &cost, |charge| {
            let written = gateway.store.deduct(&new, gateway.ledger.holder(), &charge, now);
            if let Err(StoreError::Unconfirmed(_)) = written {
                gateway.ledger.start_afresh();
            }
            Ok::<_, StoreError>(deducted.insert(written?).is_new())
        })?;
        deducted.ok_or(Failure::from(Reason::Internal))
    };
    gateway.off_thread(write).await.map_err(|failure| match failure.reason {
        Reason::LedgerUnavailable => Failure::from(Reason::DeductionFailed).because(failure),
        _ => failure,
    })
}

/// Puts a refusal in the billing API's own words.
async fn explain(
    gateway: &Gateway,
    catalog: &Catalog,
    caller: &Caller,
    amount: Money,
    failure: Failure,
) -> Failure {
    let cap = catalog.chain.as_ref().map_or(Money::MAX, |chain| chain.max_unsettled);
    match failure.reason {
        Reason::BalanceInsufficient => {
            let available =
                gateway.admission.balance_left(caller).await.ok().flatten().unwrap_or(0).max(0);
            Failure::from(Reason::DeductionUnfunded).saying(format!(
                "Insufficient balance: required {} units, available {available}",
                amount.units()
            ))
        }
        Reason::SettlementBehind if amount > cap => {
            bad(format!("amountUsdc must be at most {cap} for this account"))
        }
        _ => failure,
    }
}

/// For an account with a vault, waits until the chain settles or rejects the deduction, or until
/// `soroban.timeout`.
async fn outcome(
    gateway: &Arc<Gateway>,
    catalog: &Catalog,
    account: AccountId,
    request_id: &str,
    mut deduction: Deduction,
) -> Result<Deduction, Failure> {
    let (started, timeout) =
        (Instant::now(), catalog.chain.as_ref().map(|chain| chain.timeout).unwrap_or_default());
    while deduction.state == DeductionState::Pending && started.elapsed() < timeout {
        tokio::time::sleep(CHAIN_POLL).await;
        let id = request_id.to_owned();
        deduction = gateway
            .off_thread(move |gateway| gateway.store.deduction(account, &id))
            .await?
            .ok_or(Reason::DeductionFailed)?;
    }
    if deduction.state.is_failed() {
        // A retry must find the refund, though this process has not followed the store yet.
        gateway.ledger.credited(account);
    }
    Ok(deduction)
}

fn success(deduction: &Deduction, already_processed: bool) -> Result<Reply, Failure> {
    match deduction.state {
        DeductionState::Settled => {}
        DeductionState::Pending | DeductionState::TimedOut => {
            return Err(Reason::ChainTimeout.into());
        }
        DeductionState::Unfunded => return Err(Reason::DeductionUnfunded.into()),
        DeductionState::Rejected => return Err(Reason::ChainError.into()),
    }
    let mut body = json!({ "success": true, "usageEventId": deduction.entry.to_string() });
    if let Some(hash) = &deduction.transaction {
        body["stellarTxHash"] = hash.as_str().into();
    }
    body["alreadyProcessed"] = already_processed.into();
    Ok(Reply::json(200, &body))
}
