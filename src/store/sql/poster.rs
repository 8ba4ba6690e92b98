//! Posting so that one bad charge holds up no other.
//!
//! A batch is first posted whole. If the database turns it down for its data, the transaction is made
//! again, and halves the batch until it has found each bad charge. Such a charge takes its money under
//! a safe label. If even that fails, the fault is not the charge's, and the error stands.

use std::collections::BTreeMap;

use super::{Access, Db, Durability, SqlStore, posting};
use crate::domain::{Charge, Money, Purchase};
use crate::observe::metrics::{self, Unposted};
use crate::store::{Payer, Result, StoreError};

const SAFE_LABEL: &str = "(unlabelled)";

/// Posts the charges of one transaction.
#[derive(Default)]
pub struct Poster {
    /// Savepoints cost time, so they are used only after a failure.
    is_careful: bool,
    /// Raised only once the transaction has committed.
    alerts: Vec<Alert>,
}

enum Alert {
    Relabelled { purchase: String, error: StoreError },
    NoAccount { account: i64, charges: u64, amount: Money },
    Damaged { batch: i64, bytes: usize },
}

impl SqlStore {
    /// A transaction in which charges are posted. `work` may run twice.
    pub(super) fn transact_posting<T>(
        &self,
        access: Access<'_>,
        durability: Durability,
        work: impl Fn(&Db, &mut Poster) -> Result<T>,
    ) -> Result<T> {
        let attempt = |mut poster: Poster| {
            let value = self.transact(access, durability, |db| work(db, &mut poster))?;
            poster.alerts.into_iter().for_each(Alert::raise);
            Ok::<_, StoreError>(value)
        };
        match attempt(Poster::default()) {
            Err(error) if error.is_about_data() => {
                attempt(Poster { is_careful: true, ..Poster::default() })
            }
            outcome => outcome,
        }
    }
}

impl Poster {
    pub fn post(&mut self, db: &Db, charges: &[(Payer, &Charge<'_>)]) -> Result<()> {
        if !self.is_careful {
            return self.post_whole(db, charges);
        }
        let Some(error) = self.try_whole(db, charges)? else { return Ok(()) };
        match charges {
            [] => Err(error),
            [(payer, charge)] => self.post_relabelled(db, *payer, charge, error),
            _ => {
                let (earlier, later) = charges.split_at(charges.len() / 2);
                self.post(db, earlier)?;
                self.post(db, later)
            }
        }
    }

    /// Notes a part of a staged batch that cannot be read.
    pub fn skip_damaged(&mut self, batch: i64, bytes: usize) {
        self.alerts.push(Alert::Damaged { batch, bytes });
    }

    fn post_whole(&mut self, db: &Db, charges: &[(Payer, &Charge<'_>)]) -> Result<()> {
        let mut totals = BTreeMap::<i64, (u64, Money)>::new();
        for (account, amount) in posting::post(db, charges)? {
            let total = totals.entry(account.0).or_default();
            *total = (total.0 + 1, total.1.saturating_add(amount));
        }
        for (account, (charges, amount)) in totals {
            self.alerts.push(Alert::NoAccount { account, charges, amount });
        }
        Ok(())
    }

    /// Returns the error, with nothing changed, if the charges are turned down for their data.
    fn try_whole(
        &mut self,
        db: &Db,
        charges: &[(Payer, &Charge<'_>)],
    ) -> Result<Option<StoreError>> {
        db.script("SAVEPOINT posting")?;
        match self.post_whole(db, charges) {
            Ok(()) => db.script("RELEASE posting").map(|()| None),
            Err(error) if error.is_about_data() => {
                db.script("ROLLBACK TO posting; RELEASE posting").map(|()| Some(error))
            }
            Err(error) => Err(error),
        }
    }

    /// Keeps the API and the request id if it can, since they let the seller find the call.
    fn post_relabelled(
        &mut self,
        db: &Db,
        payer: Payer,
        charge: &Charge<'_>,
        error: StoreError,
    ) -> Result<()> {
        let traceable = Purchase { endpoint: SAFE_LABEL, metered: None, ..charge.purchase.clone() };
        let bare = Purchase { api: SAFE_LABEL, request_id: "", ..traceable.clone() };
        if self.try_whole(db, &[(payer, &charge.relabelled(traceable))])?.is_some() {
            self.post_whole(db, &[(payer, &charge.relabelled(bare))])?;
        }
        let purchase = serde_json::to_string(&charge.purchase).unwrap_or_default();
        self.alerts.push(Alert::Relabelled { purchase, error });
        Ok(())
    }
}

impl Alert {
    fn raise(self) {
        match self {
            Self::Relabelled { purchase, error } => {
                metrics::count_unposted(Unposted::Relabelled, 1);
                tracing::error!(%error, purchase, "a charge could be posted only under a safe label");
            }
            Self::NoAccount { account, charges, amount } => {
                metrics::count_unposted(Unposted::NoAccount, charges);
                tracing::error!(account, charges, %amount, "dropped the charges of an account that the store has lost");
            }
            Self::Damaged { batch, bytes } => {
                metrics::count_unposted(Unposted::Damaged, 1);
                tracing::error!(
                    batch,
                    bytes,
                    "dropped a damaged part of a staged batch of charges"
                );
            }
        }
    }
}
