//! The steps of changing one account's plan, which a process takes for one change at a time.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use serde_json::json;

use crate::auth::Account;
use crate::domain::{AccountRecord, BudgetId, Claim, Money, Plan, PlanState, Plans, Tariff};
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::ledger::{LedgerError, Reservation};
use crate::store::{AccountRow, Lapse, Notice, PlanChange, StoreError};

const TURN_WAIT_MAX: Duration = Duration::from_secs(10);
const TURN_POLL: Duration = Duration::from_millis(5);
/// The pause after a renewal that open calls or another node kept from being made.
const RENEWAL_PAUSE: Duration = Duration::from_millis(100);

/// What else a request changes in the account's record.
pub type Edit = Arc<dyn Fn(&mut AccountRecord) -> Result<(), Failure> + Send + Sync>;

/// While it lives, this process makes no other change to the account's plan, and the account's calls wait.
pub struct Turn<'a> {
    gateway: &'a Arc<Gateway>,
    account: &'a Account,
}

/// The account's plan, if that was free when it was taken and has a fee now.
pub fn lacks_first_fee<'a>(plans: &'a Plans, record: &AccountRecord) -> Option<&'a Arc<Plan>> {
    let plan = record.terms.plan.as_deref().filter(|_| record.due_at().is_none())?;
    plans.get(plan).filter(|plan| plan.fee > Money::ZERO && record.vault.is_none())
}

impl<'a> Turn<'a> {
    pub fn take(gateway: &'a Arc<Gateway>, account: &'a Account) -> Option<Self> {
        let was_taken = account.is_changing_plan.swap(true, Ordering::AcqRel);
        (!was_taken).then(|| Self { gateway, account })
    }

    pub async fn wait(gateway: &'a Arc<Gateway>, account: &'a Account) -> Result<Self, Failure> {
        let taken = async {
            loop {
                match Self::take(gateway, account) {
                    Some(turn) => return turn,
                    None => tokio::time::sleep(TURN_POLL).await,
                }
            }
        };
        tokio::time::timeout(TURN_WAIT_MAX, taken).await.map_err(|_| busy())
    }

    /// As the store has it now.
    pub async fn record(&self) -> Result<Arc<AccountRecord>, Failure> {
        self.gateway.off_thread(|it| it.auth.follow_store()).await?;
        Ok(self.account.record.load_full())
    }

    /// Renews period after period up to the present, and returns the record then. `None` if something
    /// else got in the way, so that it must be tried again.
    pub async fn catch_up(&self, plans: &Plans) -> Result<Option<Arc<AccountRecord>>, Failure> {
        loop {
            let (record, now) = (self.record().await?, self.gateway.clock.now());
            let from = record.plan_state();
            let due = record.due_at().zip(plans.find(record.coming_plan()).ok());
            let (change, held) = match (due, lacks_first_fee(plans, &record)) {
                (Some((due_at, plan)), _) if due_at <= now => {
                    let plan = plan.map(Arc::as_ref);
                    let to = from.on(plan, due_at);
                    self.renewal(self.plan_change(from, to), plan).await?
                }
                (_, Some(plan)) => {
                    let to = from.with_first_fee_due(plan, now);
                    (self.plan_change(from, to), Reservation::default())
                }
                _ => return Ok(Some(record)),
            };
            let from = change.from.clone();
            let is_made = self.write(change, Arc::new(|_| Ok(())), held).await?.is_some();
            if !is_made && self.record().await?.plan_state() == from {
                tokio::time::sleep(RENEWAL_PAUSE).await;
                return Ok(None);
            }
        }
    }

    /// Reserves the fee of `plan`, which the change leads to. If it cannot, the change becomes a lapse.
    async fn renewal(
        &self,
        mut change: PlanChange,
        plan: Option<&Plan>,
    ) -> Result<(PlanChange, Reservation), Failure> {
        let Some(plan) = plan.filter(|plan| plan.fee > Money::ZERO) else {
            return Ok((change, Reservation::default()));
        };
        if let Some(money) = self.reserve(plan.fee).await? {
            return Ok((change, money));
        }
        // The store checks the balance once more, and must have this node's charges for that.
        self.gateway.ledger.flush().await?;
        let data = json!({
            "account": self.account.name,
            "plan": plan.name,
            "fee": plan.fee,
            "fallback": plan.fallback,
        });
        let has_webhook = self.gateway.catalog.load().webhook.is_some();
        let notice =
            has_webhook.then(|| Notice::new("plan.lapsed", data, self.gateway.clock.now()));
        change.to = PlanState { plan: plan.fallback.clone(), ..PlanState::default() };
        change.lapse = Some(Lapse { fee: plan.fee, notice });
        Ok((change, Reservation::default()))
    }

    /// Reserves all that the paid period includes and has not used, so that no call can use it after it
    /// has been counted. Returns that, and what it is worth of the fee.
    pub async fn buy_back(
        &self,
        record: &AccountRecord,
        plan: Option<&Arc<Plan>>,
    ) -> Result<(Reservation, Money), Failure> {
        let now = self.gateway.clock.now();
        let Some(paid) = record.subscription.filter(|_| plan.is_some()) else {
            return Ok(Default::default());
        };
        let tariff = Tariff::of(self.account.id, record, plan, now);
        let mut claims = tariff.map(|it| it.included_claims()).unwrap_or_default();
        claims.iter_mut().for_each(|claim| claim.amount = claim.limit.unwrap_or_default());
        let unused = self.gateway.ledger.reserve_most(&claims).await?;
        let worth = paid.unused(now, unused.amounts().zip(claims.iter().map(|claim| claim.amount)));
        Ok((unused, worth))
    }

    /// `None` if the balance does not cover it.
    pub async fn reserve(&self, amount: Money) -> Result<Option<Reservation>, Failure> {
        let (ledger, id) = (&self.gateway.ledger, self.account.id);
        let claim = Claim { budget: BudgetId::balance(id), limit: None, amount: amount.units() };
        match ledger.reserve(&[claim]).await {
            Ok(reservation) => Ok(Some(reservation)),
            Err(LedgerError::Exhausted(_)) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    pub fn plan_change(&self, from: PlanState, to: PlanState) -> PlanChange {
        let (account, returned, request_id) = (self.account.id, Money::ZERO, String::new());
        PlanChange { account, from, to, returned, lapse: None, request_id }
    }

    /// `None` if the store turned it down as out of date.
    pub async fn write(
        &self,
        change: PlanChange,
        edit: Edit,
        held: Reservation,
    ) -> Result<Option<AccountRow>, Failure> {
        let write = move |gateway: &Gateway| {
            let (holder, now, mut row) = (gateway.ledger.holder(), gateway.clock.now(), None);
            held.spend_by(|draws| {
                let written = gateway.store.change_plan(&change, &*edit, holder, draws, now);
                if !draws.is_empty() && matches!(written, Err(StoreError::Unconfirmed(_))) {
                    gateway.ledger.start_afresh();
                }
                row = written?;
                Ok::<_, StoreError>(row.is_some())
            })?;
            if let Some((row, lapse)) = row.as_ref().zip(change.lapse) {
                let (account, plan) = (&row.name, &row.record.terms.plan);
                tracing::info!(account, fee = %lapse.fee, plan, "a plan lapsed, since its fee could not be paid");
            }
            Ok(row)
        };
        self.gateway.change(write).await
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.account.is_changing_plan.store(false, Ordering::Release);
    }
}

pub fn busy() -> Failure {
    Failure::briefly(Reason::LedgerUnavailable).because("the account's plan is being changed")
}
