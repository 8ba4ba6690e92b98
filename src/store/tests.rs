//! One suite for both databases.

#[allow(dead_code, reason = "the gateway's tests use the rest")]
#[path = "../../tests/gateway/support/postgres.rs"]
mod server;

use openssl::ssl::{SslConnector, SslMethod};

use super::Payer::{Recovering, Running};
use super::*;
use crate::config::PostgresSettings;
use crate::domain::{Draw, Purchase};

const NOW: Timestamp = Timestamp(1_800_000_000_000);
const PAGE: Page = Page { after: None, limit: 100 };
const ONE: Holder = Holder(1);
const TWO: Holder = Holder(2);

macro_rules! on_both {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use super::*;

            #[test]
            fn sqlite() {
                let folder = tempfile::tempdir().unwrap();
                $test(&SqlStore::open(folder.path(), None).unwrap());
            }

            #[test]
            fn postgres() {
                let (folder, server) = (tempfile::tempdir().unwrap(), server::Postgres::new());
                let tls = SslConnector::builder(SslMethod::tls_client()).unwrap().build();
                let shared = PostgresSettings { servers: vec![format!("{}?sslmode=disable", server.url()).parse().unwrap()], tls, checks_name: true, sends_name: true, lease: Duration::from_secs(30) };
                $test(&SqlStore::open(folder.path(), Some(&shared)).unwrap());
            }
        }
    )*};
}

on_both!(
    keys_are_unique_and_followed,
    repeats_change_nothing,
    racing_holders_share_one_balance,
    a_fenced_charge_takes_only_what_is_free,
    a_dead_holders_allowance_pays_what_is_owed,
    charges_from_a_lost_refill_cannot_overdraw,
    absurd_charges_do_not_stop_the_fold,
    every_read_shows_staged_charges,
    staged_charges_are_posted_before_their_allowance_is_freed,
    a_contended_refill_learns_what_staged_charges_took,
    ticks_and_racing_readers_post_each_staged_charge_once,
    retention_and_notices_keep_the_books,
    the_outbox_has_one_settler_and_one_transaction,
);

/// Two holders, and an account with this balance.
fn funded(store: &SqlStore, balance: i64) -> AccountId {
    let account = store.create_account("acme", &AccountRecord::default(), NOW).unwrap().id;
    let credit = Credit {
        account,
        amount: Money::from_units(balance),
        request_id: "r".into(),
        idempotency_key: Some("k".into()),
    };
    assert!(!store.credit(&credit, NOW).unwrap().replayed);
    assert!(store.credit(&credit, NOW).unwrap().replayed);
    [ONE, TWO].into_iter().for_each(|holder| store.register(holder, 0, NOW).unwrap());
    account
}

fn ask(account: AccountId, need: i64) -> [AllowanceRequest; 1] {
    [AllowanceRequest {
        budget: BudgetId::balance(account),
        limit: None,
        give_back: 0,
        least: 1,
        need,
        want: need,
    }]
}

fn charge(account: AccountId, amount: i64) -> [Charge<'static>; 1] {
    let purchase = Purchase {
        at: NOW,
        account,
        key: None,
        api: "shop",
        endpoint: "default",
        request_id: "?'\0",
        metered: None,
    };
    let draw = Draw { budget: BudgetId::balance(account), amount, excess: 0, epoch: 0 };
    [Charge { purchase, draws: [draw].into(), pricing: None }]
}

#[track_caller]
fn assert_balance(store: &SqlStore, balance: i64) {
    assert_eq!(store.account("acme").unwrap().balance.units(), balance);
    assert_eq!(store.audit().unwrap().faults, [""; 0]);
}

/// `acme` has 100, of which `ONE` has been granted 50. It and 99 other accounts each have one staged charge of 7.
fn with_staged_charges(store: &SqlStore) -> AccountId {
    let account = funded(store, 100);
    let import = |number: u8| ImportedKey {
        account: format!("other-{number}"),
        opening_balance: Money::from_units(100),
        digest: KeyDigest { hash: [number; 32], prefix: None },
        record: KeyRecord::default(),
    };
    store.import(&(1..100).map(import).collect::<Vec<_>>(), "r", NOW).unwrap();
    let accounts: Vec<_> = store.accounts("", PAGE).unwrap().iter().map(|row| row.id).collect();
    let asks: Vec<_> = accounts.iter().flat_map(|&id| ask(id, 50)).collect();
    assert!(store.exchange(ONE, 0, 1, &asks, NOW).unwrap().iter().all(|it| it.amount == 50));
    let charges: Vec<_> = accounts.iter().flat_map(|&id| charge(id, 7)).collect();
    for _repeat in 0..2 {
        assert_eq!(store.fold(Running(ONE), "j", 8..99, &charges).unwrap(), 99);
    }
    let shards: std::collections::BTreeSet<_> = accounts.iter().map(|id| id.0 / 32 % 64).collect();
    assert!(shards.len() >= 4 && store.staged_shards().unwrap().iter().eq(&shards));
    account
}

fn every_read_shows_staged_charges(store: &SqlStore) {
    let account = with_staged_charges(store);
    let usage = |account| {
        let filter = UsageFilter { account, api: None, from: NOW.day(), to: NOW, page: PAGE };
        store.usage(&filter).unwrap()[0].amount.units()
    };
    let nothing =
        Credit { account, amount: Money::ZERO, request_id: "r".into(), idempotency_key: None };
    let spent: [&dyn Fn() -> i64; 9] = [
        &|| 100 - store.account("acme").unwrap().balance.units(),
        &|| 100 - store.accounts("acme", PAGE).unwrap()[0].balance.units(),
        &|| 100 - store.edit_account("acme", &|_| Ok(())).unwrap().balance.units(),
        &|| 100 - store.credit(&nothing, NOW).unwrap().balance.units(),
        &|| {
            100 - store
                .entries(account, PAGE)
                .unwrap()
                .iter()
                .map(|it| it.amount.units())
                .sum::<i64>()
        },
        &|| store.spent(&[BudgetId::balance(account)]).unwrap()[0],
        &|| usage(Some(account)),
        &|| usage(None),
        &|| 7 + store.find_entries("later", 1000).unwrap().entries.len() as i64,
    ];
    for (spent, round) in spent.into_iter().zip(1..) {
        // Charges for many accounts make a fold stage them.
        let mut charges: Vec<_> =
            (0..50).flat_map(|other| charge(AccountId(account.0 + other), 1)).collect();
        charges[0].purchase.request_id = "later";
        store.fold(Running(ONE), &format!("j{round}"), 8..9, &charges).unwrap();
        assert_eq!(spent(), 7 + round, "read {round}");
    }
}

fn staged_charges_are_posted_before_their_allowance_is_freed(store: &SqlStore) {
    let account = with_staged_charges(store);
    store.register(ONE, 1, NOW).unwrap();
    assert_eq!(store.exchange(TWO, 0, 1, &ask(account, 100), NOW).unwrap()[0].amount, 93);
    assert_balance(store, 93);
    assert_eq!(store.owed().unwrap(), Money::ZERO);
}

fn a_contended_refill_learns_what_staged_charges_took(store: &SqlStore) {
    let account = with_staged_charges(store);
    let grant =
        |number, need| store.exchange(TWO, 0, number, &ask(account, need), NOW).unwrap().remove(0);
    assert_eq!(grant(1, 100).amount, 50);
    assert_eq!(grant(2, 50).with_others, 43);
}

fn ticks_and_racing_readers_post_each_staged_charge_once(store: &SqlStore) {
    with_staged_charges(store);
    store.post_some().unwrap();
    assert_eq!(store.staged_shards().unwrap().len(), 3);
    std::thread::scope(|threads| {
        for _ in 0..3 {
            threads.spawn(|| {
                let accounts = store.accounts("", PAGE).unwrap();
                assert!(accounts.iter().all(|row| row.balance.units() == 93));
            });
        }
    });
    let Audit { entries, faults, .. } = store.audit().unwrap();
    assert_eq!((entries, faults), (200, vec![]));
}

fn keys_are_unique_and_followed(store: &SqlStore) {
    let account = funded(store, 1);
    let key = |byte, app_id: &str| {
        let mut record = KeyRecord::default();
        record.terms.app_id = Some(app_id.into());
        store.create_key(
            &NewKey {
                account,
                digest: KeyDigest { hash: [byte; 32], prefix: None },
                record,
                keys_max: None,
            },
            NOW,
        )
    };
    let [first, second] = [key(1, "a"), key(2, "b")].map(|key| key.unwrap().id);
    assert!(matches!(key(1, "c"), Err(StoreError::KeyExists(0))));
    assert!(matches!(key(3, "a"), Err(StoreError::Refused(_))));
    let rename = |record: &mut KeyRecord| {
        record.terms.app_id = Some("a".into());
        Ok(())
    };
    assert!(matches!(store.edit_key(second, &rename), Err(StoreError::Refused(_))));
    assert_eq!([None, Some(account)].map(|owner| store.keys(owner, PAGE).unwrap().len()), [2, 2]);

    let revision = store.changes(0, &mut |_| Ok(())).unwrap();
    store.rotate_key(first, KeyDigest { hash: [4; 32], prefix: Some(4) }, NOW).unwrap();
    let mut texts = Vec::new();
    let mut note = |change| {
        let Change::Key { digest, retires_at, .. } = change else { panic!("only a key changed") };
        texts.push((digest.hash[0], retires_at));
        Ok(())
    };
    assert!(store.changes(revision, &mut note).unwrap() > revision);
    texts.sort();
    assert_eq!(texts, [(1, Some(NOW)), (4, None)]);

    let later = NOW.after(Duration::from_secs(1));
    assert_eq!(
        [NOW, NOW, later].map(|now| store.spend_nonce(first, b"n", now, now).unwrap()),
        [true, false, true]
    );
}

fn repeats_change_nothing(store: &SqlStore) {
    let account = funded(store, 100);
    let granted = store.exchange(ONE, 0, 1, &ask(account, 60), NOW).unwrap();
    assert_eq!((granted[0].amount, granted[0].in_store), (60, 40));
    assert_eq!(store.exchange(ONE, 0, 1, &ask(account, 60), NOW).unwrap(), granted);
    assert_eq!(store.exchange(TWO, 0, 1, &ask(account, 60), NOW).unwrap()[0].amount, 40);
    assert_eq!(store.wanted(ONE).unwrap(), [BudgetId::balance(account).to_string()]);

    for end in [20, 30] {
        assert_eq!(store.fold(Running(ONE), "journal", 8..end, &charge(account, 7)).unwrap(), 20);
    }
    assert_balance(store, 93);
}

fn racing_holders_share_one_balance(store: &SqlStore) {
    let account = funded(store, 100);
    let spend_all = |holder: Holder| {
        let spend = |number: &u64| {
            let got =
                store.exchange(holder, 0, *number as i64, &ask(account, 1), NOW).unwrap()[0].amount;
            got > 0
                && store
                    .fold(
                        Running(holder),
                        &holder.to_string(),
                        *number..number + 1,
                        &charge(account, got),
                    )
                    .is_ok()
        };
        (8..).take_while(spend).count()
    };
    let spent = std::thread::scope(|scope| {
        [ONE, TWO].map(|holder| scope.spawn(move || spend_all(holder))).map(|it| it.join().unwrap())
    });
    assert_eq!(spent.iter().sum::<usize>(), 100);
    assert_balance(store, 0);
}

fn a_fenced_charge_takes_only_what_is_free(store: &SqlStore) {
    let account = funded(store, 100);
    store.exchange(ONE, 0, 1, &ask(account, 100), NOW).unwrap();
    assert_eq!(store.reclaim(Duration::from_hours(1), NOW).unwrap(), []);
    while !store.reclaim(Duration::ZERO, NOW).unwrap().contains(&ONE) {}
    assert!(!store.heartbeat(ONE, 0).unwrap());
    assert!(matches!(store.exchange(ONE, 0, 2, &ask(account, 1), NOW), Err(StoreError::Fenced)));

    store.register(TWO, 1, NOW).unwrap();
    assert_eq!(store.exchange(TWO, 1, 1, &ask(account, 70), NOW).unwrap()[0].amount, 70);
    store.fold(Running(ONE), "journal", 8..20, &charge(account, 50)).unwrap();
    let entry = &store.entries(account, PAGE).unwrap()[0];
    assert_eq!(
        (entry.amount.units(), &entry.details["uncollected"]),
        (-30, &serde_json::json!(Money::from_units(20)))
    );
    assert_balance(store, 70);
}

fn excess(account: AccountId, excess: i64) -> [Charge<'static>; 1] {
    let [mut charge] = charge(account, 0);
    charge.draws[0].excess = excess;
    [charge]
}

fn a_dead_holders_allowance_pays_what_is_owed(store: &SqlStore) {
    let account = funded(store, 1000);
    store.exchange(ONE, 0, 1, &ask(account, 1000), NOW).unwrap();
    let charges: Vec<_> = (0..300).flat_map(|_| excess(account, 3)).collect();
    store.fold(Running(TWO), "journal", 8..20, &charges).unwrap();
    assert_eq!((store.owed().unwrap().units(), store.wanted(ONE).unwrap().len()), (900, 1));

    let later = NOW.after(Duration::from_hours(24 * 100));
    while store.retire(later, later).unwrap() {}
    assert_balance(store, 1000);
    store.release(ONE, NOW).unwrap();
    assert_eq!(store.owed().unwrap(), Money::ZERO);
    assert_balance(store, 100);
}

fn charges_from_a_lost_refill_cannot_overdraw(store: &SqlStore) {
    let account = funded(store, 100);
    store.exchange(ONE, 0, 1, &ask(account, 10), NOW).unwrap();
    store.fold(Recovering(ONE), "first", 8..20, &excess(account, 90)).unwrap();
    store.fold(Recovering(ONE), "second", 8..20, &charge(account, 100)).unwrap();
    assert_eq!(store.owed().unwrap().units(), 90);
    assert_balance(store, 0);
}

fn absurd_charges_do_not_stop_the_fold(store: &SqlStore) {
    let account = funded(store, 100);
    let charges: Vec<_> = (0..3).flat_map(|_| excess(account, i64::MAX)).collect();
    for journal in ["first", "second"] {
        store.fold(Running(ONE), journal, 8..20, &charges).unwrap();
    }
    assert!(store.account("acme").unwrap().owed > Money::ZERO);
    assert_balance(store, 0);
}

fn retention_and_notices_keep_the_books(store: &SqlStore) {
    let account = funded(store, 1_000_000_000_000);
    store.exchange(ONE, 0, 1, &ask(account, 900_000_000_000), NOW).unwrap();
    store.fold(Running(ONE), "journal", 8..20, &charge(account, 900_000_000_000)).unwrap();

    store.raise_low_balances(Money::from_units(200_000_000_000), NOW).unwrap();
    let due = || store.take_due_notices(NOW, |_| Duration::from_secs(1)).unwrap().len();
    assert_eq!([due(), due()], [1, 0]);

    let later = NOW.after(Duration::from_hours(24 * 100));
    while store.retire(later, later).unwrap() {}
    assert_eq!(
        store.entries(account, PAGE).unwrap().iter().map(|it| it.kind).collect::<Vec<_>>(),
        [EntryKind::Credit]
    );
    let usage = store
        .usage(&UsageFilter { account: None, api: None, from: NOW.day(), to: later, page: PAGE })
        .unwrap();
    assert_eq!((usage[0].calls, usage[0].amount.units()), (1, 900_000_000_000));
    assert_balance(store, 100_000_000_000);
}

fn the_outbox_has_one_settler_and_one_transaction(store: &SqlStore) {
    let record = AccountRecord { vault: Some("C".into()), ..AccountRecord::default() };
    let (account, cap) =
        (store.create_account("acme", &record, NOW).unwrap().id, Money::from_units(100));
    let until = NOW.after(Duration::from_secs(1));
    assert_eq!(
        [ONE, TWO, ONE].map(|holder| store.take_settler_lease(holder, NOW, until).unwrap()),
        [true, false, true]
    );
    store
        .observe_vault(&store.take_due_vault(NOW, until).unwrap().unwrap(), cap, cap, NOW)
        .unwrap();
    store.register(ONE, 0, NOW).unwrap();
    store.exchange(ONE, 0, 1, &ask(account, 50), NOW).unwrap();

    let new = NewDeduction {
        account,
        request_id: "r".into(),
        amount: Money::from_units(20),
        idempotency_key: Some("k".into()),
        fingerprint: "f".into(),
    };
    let deduct = || store.deduct(&new, ONE, &charge(account, 20)[0], NOW).unwrap().is_new();
    assert_eq!([deduct(), deduct()], [true, false]);
    store.abandon(&store.next_batch().unwrap().unwrap(), DeductionState::TimedOut, NOW).unwrap();
    assert_balance(store, 100);

    store.fold(Running(ONE), "journal", 8..20, &charge(account, 30)).unwrap();
    store.gather(Money::ZERO, cap, NOW, NOW).unwrap();
    let (batch, signed) = (
        store.next_batch().unwrap().unwrap(),
        Submission { hash: "h".into(), envelope: "e".into(), expires_at: 1 },
    );
    assert_eq!(
        [(); 2].map(|()| store.record_submission(&signed, &batch, 2).unwrap()),
        [true, false]
    );
    store.confirm(&store.submissions().unwrap()[0].1, Some("h"), cap, NOW).unwrap();
    assert_eq!(
        (
            store.vaults(PAGE).unwrap()[0].vault_balance.units(),
            store.vault_totals().unwrap().unsettled
        ),
        (70, Money::ZERO)
    );
    assert_balance(store, 70);
}
