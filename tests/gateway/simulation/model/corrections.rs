//! The operator's credits and corrections, by `docs/admin.md`.

use super::{Accepted, Account, Refusal};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Credit(i64),
    Adjust(i64),
    /// Of the account's charge at this position.
    Refund(usize),
    Forgive,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Correction {
    pub action: Action,
    /// A credit has none.
    pub reason: Option<String>,
    pub idempotency_key: Option<String>,
}

impl Account {
    pub fn correct(&mut self, correction: &Correction) -> Result<Accepted, Refusal> {
        if let Some(reason) = &correction.reason
            && (reason.chars().count() > 500 || reason.contains('\0'))
        {
            return Err((400, "request.validation.failed"));
        }
        let key = &correction.idempotency_key;
        match self.corrections.iter().find(|earlier| earlier.idempotency_key == *key) {
            Some(earlier) if earlier == correction => return Ok(Accepted::Replayed),
            Some(_) => return Err((409, "idempotency.conflict")),
            None => {}
        }
        self.apply(correction.action)?;
        if key.is_some() {
            self.corrections.push(correction.clone());
        }
        Ok(Accepted::New)
    }

    fn apply(&mut self, action: Action) -> Result<(), Refusal> {
        let books = &mut self.books;
        match action {
            Action::Adjust(amount) if books.free() + amount < 0 => {
                return Err((409, "admin.adjustment.uncovered"));
            }
            Action::Refund(charge) if books.charges[charge].is_refunded => {
                return Err((409, "admin.entry.refunded"));
            }
            Action::Forgive if books.owed() == 0 => return Err((409, "admin.owed.none")),
            Action::Credit(amount) | Action::Adjust(amount) => books.add(amount),
            Action::Refund(charge) => books.refund(charge),
            Action::Forgive => books.forgive(),
        }
        Ok(())
    }
}
