//! One account's money, by the rules of "What is owed" and "Corrections" in `docs/admin.md`.

#[derive(Debug)]
pub struct Charge {
    /// What finds its entry, if anything does.
    pub request_id: Option<String>,
    pub owed: i64,
    pub is_refunded: bool,
    paid: i64,
}

#[derive(Default)]
pub struct Books {
    pub balance: i64,
    pub reserved: i64,
    /// Oldest first.
    pub charges: Vec<Charge>,
}

impl Books {
    pub fn free(&self) -> i64 {
        self.balance - self.reserved
    }

    pub fn owed(&self) -> i64 {
        self.charges.iter().map(|charge| charge.owed).sum()
    }

    pub fn add(&mut self, amount: i64) {
        self.balance += amount;
        self.collect();
    }

    /// Ends a reservation. Its own charge has the first claim on it, before any older debt.
    pub fn settle(&mut self, reserved: i64, price: i64, request_id: Option<&str>) {
        self.reserved -= reserved;
        if price > 0 {
            let paid = price.min(self.free());
            self.balance -= paid;
            let request_id = request_id.map(str::to_owned);
            self.charges.push(Charge { request_id, owed: price - paid, is_refunded: false, paid });
        }
        self.collect();
    }

    pub fn refund(&mut self, charge: usize) {
        let charge = &mut self.charges[charge];
        charge.owed = 0;
        charge.is_refunded = true;
        self.balance += charge.paid;
        self.collect();
    }

    pub fn forgive(&mut self) {
        for charge in &mut self.charges {
            charge.owed = 0;
        }
    }

    fn collect(&mut self) {
        assert!(self.free() >= 0, "the model has overspent");
        for charge in &mut self.charges {
            let payment = charge.owed.min(self.balance - self.reserved);
            charge.owed -= payment;
            charge.paid += payment;
            self.balance -= payment;
        }
    }
}
