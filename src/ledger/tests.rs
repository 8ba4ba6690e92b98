//! The ledger, on a real store and journal, against a model that is one number per account:
//! its credits less its charges, which is negative while it owes more than it has.

use std::path::Path;

use proptest::prelude::*;

use super::*;
use crate::base::clock::Timestamp;
use crate::domain::{Cost, Purchase};
use crate::store::{Books, Credit, Registry, Reports, SqlStore};

const ACCOUNTS: [&str; 2] = ["a", "b"];

#[derive(Clone, Debug)]
enum Step {
    Credit {
        account: usize,
        amount: i64,
    },
    Reserve {
        account: usize,
        amount: i64,
    },
    Settle(prop::sample::Index),
    /// Settles for more than was reserved.
    Overrun(prop::sample::Index, i64),
    Void(prop::sample::Index),
    /// Long enough for idle allowances to go back to the store.
    Idle,
    Restart,
    /// Carries on from the files as they are, as after `kill -9`.
    Crash,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let account = || 0..ACCOUNTS.len();
    let step = prop_oneof![
        3 => (account(), 1..60i64).prop_map(|(account, amount)| Step::Credit { account, amount }),
        12 => (account(), 1..20i64).prop_map(|(account, amount)| Step::Reserve { account, amount }),
        7 => any::<prop::sample::Index>().prop_map(Step::Settle),
        2 => (any::<prop::sample::Index>(), 1..50i64).prop_map(|(it, by)| Step::Overrun(it, by)),
        3 => any::<prop::sample::Index>().prop_map(Step::Void),
        1 => Just(Step::Idle),
        1 => Just(Step::Restart),
        1 => Just(Step::Crash),
    ];
    prop::collection::vec(step, 1..60)
}

struct Process {
    store: Arc<SqlStore>,
    ledger: Arc<Ledger>,
    bookkeeping: Bookkeeping,
    open: Vec<(usize, i64, Reservation)>,
    folder: tempfile::TempDir,
}

impl Process {
    fn start(folder: tempfile::TempDir) -> Self {
        let store = Arc::new(SqlStore::open(folder.path(), None).unwrap());
        let (ledger, bookkeeping) =
            Ledger::open(folder.path(), store.clone(), Arc::default(), 2, SyncPolicy::Interval)
                .unwrap();
        Self { store, ledger, bookkeeping, open: Vec::new(), folder }
    }

    fn credit(&self, account: AccountId, units: i64) {
        let amount = Money::from_units(units);
        let credit = Credit { account, amount, request_id: String::new(), idempotency_key: None };
        self.store.credit(&credit, Timestamp(0)).unwrap();
        self.ledger.credited(account);
    }

    async fn reserve(&self, account: AccountId, amount: i64) -> Result<Reservation, LedgerError> {
        self.ledger
            .reserve(&[Claim { budget: BudgetId::balance(account), limit: None, amount }])
            .await
    }

    fn stop(self) -> tempfile::TempDir {
        drop(self.open);
        self.bookkeeping.close().unwrap();
        self.folder
    }

    /// The store is copied first, so that the journal's copy is never behind it.
    fn image(&self) -> tempfile::TempDir {
        let image = tempfile::tempdir().unwrap();
        self.store.back_up(&crate::store::sqlite_path(image.path())).unwrap();
        copy_folder(&self.folder.path().join("journal"), &image.path().join("journal"));
        image
    }
}

fn purchase(account: AccountId) -> Purchase<'static> {
    Purchase {
        at: Timestamp(0),
        account,
        key: None,
        api: "api",
        endpoint: "default",
        request_id: "",
        metered: None,
    }
}

fn copy_folder(from: &Path, to: &Path) {
    std::fs::create_dir(to).unwrap();
    for file in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}

async fn follow(steps: Vec<Step>) {
    let mut process = Process::start(tempfile::tempdir().unwrap());
    let ids = ACCOUNTS.map(|name| {
        process.store.create_account(name, &Default::default(), Timestamp(0)).unwrap().id
    });
    let mut balances = [0; ACCOUNTS.len()];
    for step in steps {
        let reserved =
            |wanted| process.open.iter().filter(|it| it.0 == wanted).map(|it| it.1).sum::<i64>();
        match step {
            Step::Credit { account, amount } => {
                process.credit(ids[account], amount);
                balances[account] += amount;
            }
            Step::Reserve { account, amount } => {
                assert_eq!(process.ledger.reserved(ids[account]).units(), reserved(account));
                let affordable = balances[account] - reserved(account) >= amount;
                let outcome = process.reserve(ids[account], amount).await;
                assert_eq!(
                    outcome.as_ref().err(),
                    (!affordable).then_some(&LedgerError::Exhausted(0))
                );
                process.open.extend(outcome.map(|reservation| (account, amount, reservation)));
            }
            Step::Settle(which) | Step::Overrun(which, _) if !process.open.is_empty() => {
                let (account, amount, reservation) =
                    process.open.remove(which.index(process.open.len()));
                let used = match step {
                    Step::Overrun(_, by) => amount + by,
                    _ => amount - which.index(amount as usize + 1) as i64,
                };
                let charge_writer = process.ledger.charge_writer(which.index(2));
                let receipt = charge_writer
                    .settle([(
                        reservation,
                        purchase(ids[account]),
                        &Cost::of_call(Money::from_units(used), 0),
                    )])
                    .unwrap();
                assert_eq!(receipt.amount.units(), used);
                receipt.commit.unwrap().await.unwrap();
                balances[account] -= used;
            }
            Step::Void(which) if !process.open.is_empty() => {
                drop(process.open.remove(which.index(process.open.len())))
            }
            Step::Settle(_) | Step::Overrun(..) | Step::Void(_) => {}
            Step::Idle => {
                for _ in 0..2 {
                    process.ledger.clock.advance(Duration::from_mins(11));
                    process.ledger.flush().await.unwrap();
                }
            }
            Step::Restart => process = Process::start(process.stop()),
            Step::Crash => {
                let image = process.image();
                std::mem::replace(&mut process, Process::start(image)).stop();
            }
        }
    }
    process.open.clear();
    process.ledger.flush().await.unwrap();
    let stored = ACCOUNTS.map(|name| process.store.account(name).unwrap());
    assert_eq!(
        stored.map(|account| (account.balance.units(), account.owed.units())),
        balances.map(|net| (net.max(0), (-net).max(0)))
    );
    assert_eq!(process.store.audit().unwrap().faults, [""; 0]);
    process.stop();
}

/// The first reservation sets off a second refill, which the settlement then races.
#[tokio::test]
async fn a_refill_under_way_does_not_take_what_an_excess_needs() {
    let process = Process::start(tempfile::tempdir().unwrap());
    for round in 0..100 {
        let name = round.to_string();
        let id = process.store.create_account(&name, &Default::default(), Timestamp(0)).unwrap().id;
        process.credit(id, 1000);
        let reservation = process.reserve(id, 1).await.unwrap();
        (0..round * 5).for_each(|_| std::thread::yield_now());
        process
            .ledger
            .charge_writer(0)
            .settle([(reservation, purchase(id), &Cost::of_call(Money::from_units(2000), 0))])
            .unwrap();

        assert_eq!(process.reserve(id, 1).await.err(), Some(LedgerError::Exhausted(0)));
        assert_eq!(process.store.account(&name).unwrap().balance, Money::ZERO);
    }
    process.stop();
}

proptest! {
    #![proptest_config(crate::base::fuzzing::seeded(48))]

    #[test]
    fn the_ledger_agrees_with_a_simple_model(steps in steps()) {
        tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap().block_on(follow(steps));
    }
}
