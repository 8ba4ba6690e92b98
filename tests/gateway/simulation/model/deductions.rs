//! Deductions over HTTP, by `docs/billing.md`.

use super::{Accepted, Account, Cost, Refusal, SUSPENDED, UNFUNDED};

#[derive(Clone, Debug, PartialEq)]
pub struct Deduction {
    pub request_id: String,
    pub api: String,
    pub endpoint: String,
    /// One of the account's keys, or else text that names none.
    pub key: Result<usize, String>,
    pub amount: i64,
    pub idempotency_key: Option<String>,
}

impl Deduction {
    fn is_valid(&self) -> bool {
        let mut fields = vec![&self.request_id, &self.api, &self.endpoint];
        fields.extend(self.key.as_ref().err());
        fields.iter().all(|field| field.len() <= 255 && !field.contains(char::is_control))
    }
}

impl Account {
    pub fn deduct(&mut self, deduction: &Deduction) -> Result<Accepted, Refusal> {
        if self.is_suspended {
            return Err(SUSPENDED);
        }
        if !deduction.is_valid() {
            return Err((400, "billing.field.invalid"));
        }
        if let Some(repeat) = self.recall(deduction) {
            return repeat;
        }
        let (key, cost) = (deduction.key.clone().ok(), Cost::flat(deduction.amount));
        match self.check_room(key, cost) {
            Err(UNFUNDED) => return Err((402, "billing.deduction.unfunded")),
            other => other?,
        }
        self.reserve(key, cost);
        self.settle(key, cost, cost, Some(&deduction.request_id));
        self.deductions.push(deduction.clone());
        Ok(Accepted::New)
    }

    fn recall(&self, deduction: &Deduction) -> Option<Result<Accepted, Refusal>> {
        let key = &deduction.idempotency_key;
        if key.is_some()
            && let Some(earlier) = self.deductions.iter().find(|it| it.idempotency_key == *key)
        {
            if earlier == deduction {
                return Some(Ok(Accepted::Replayed));
            }
            return Some(Err((409, "idempotency.conflict")));
        }
        let earlier = self.deductions.iter().find(|it| it.request_id == deduction.request_id)?;
        if earlier.amount == deduction.amount {
            return Some(Ok(Accepted::AlreadyProcessed));
        }
        Some(Err((409, "billing.request.conflict")))
    }
}
