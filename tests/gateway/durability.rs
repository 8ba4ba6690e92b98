//! No lost charge: crashes, full disks, backups and retention.

use std::collections::HashSet;
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, prlimit};

use crate::support::*;

fn survives_kills(sync: &str) {
    const KILLS: usize = 5;
    let origin = Origin::start();
    let mut gateway = Gateway::start(&format!(
        "access_log = 'off'\nstore.sync = '{sync}'\n{}",
        api(&origin.url(), "")
    ));
    let (key, mut served) = (gateway.customer("acme", "10000"), Vec::new());
    for round in 0..KILLS {
        let load = Load::start(gateway.address, get(SHOP).key(&key));
        load.await_more(100 + 37 * round);
        let site = gateway.kill();
        served.extend(load.stop().served);
        if round % 2 == 0 {
            site.verify();
        }
        gateway = site.serve();
    }

    let charges = gateway.charges();
    let charged: HashSet<_> =
        charges.iter().map(|entry| entry["request_id"].as_str().unwrap()).collect();
    assert_eq!(charged.len(), charges.len(), "a call was charged twice");
    assert!(
        served.iter().all(|id| charged.contains(id.as_str())),
        "a whole response was not charged"
    );
    assert!(
        charged.len() <= served.len() + KILLS * CALLERS,
        "only a call in flight may be charged unseen"
    );
    let cents = 1_000_000 - charges.len();
    assert_eq!(gateway.balance(), format!("{}.{:02}", cents / 100, cents % 100));
    gateway.verify();
}

#[test]
fn kill_9_under_load_leaves_every_whole_response_charged_once() {
    survives_kills("interval");
}

#[test]
fn kill_9_with_sync_always_leaves_every_whole_response_charged_once() {
    survives_kills("always");
}

/// Kills a gateway with three charges in one journal that the store has not seen, and returns that file.
fn unfolded_journal() -> (Site, PathBuf, String, Origin) {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling_on_sqlite(&api(&origin.url(), ""));
    let mut client = gateway.connect();
    client.send(&get(SHOP).key(&key)).unwrap();
    assert_eq!(gateway.balance(), "0.99");
    let database = rusqlite::Connection::open(gateway.path("data/tollgate.db")).unwrap();
    database.execute_batch("BEGIN IMMEDIATE").unwrap();
    for id in ["first-unfolded", "second-unfolded", "third-unfolded"] {
        assert_eq!(
            client.send(&get(SHOP).key(&key).header("X-Request-Id", id)).unwrap().status(),
            200
        );
    }
    let site = gateway.kill();
    let files =
        std::fs::read_dir(site.path("data/journal")).unwrap().map(|entry| entry.unwrap().path());
    let journal = files.max_by_key(|path| path.metadata().unwrap().len()).unwrap();
    (site, journal, key, origin)
}

#[test]
fn a_torn_tail_is_dropped_and_the_dead_process_frees_its_allowance() {
    let (site, journal, key, _origin) = unfolded_journal();
    std::fs::File::options()
        .append(true)
        .open(journal)
        .unwrap()
        .write_all(b"\x50\0\0\0torn")
        .unwrap();
    let gateway = site.serve();
    assert_eq!(gateway.balance(), "0.96");
    assert_eq!((0..100).filter(|_| gateway.call("", &key).status() == 200).count(), 96);
    gateway.verify();
}

#[test]
fn damage_inside_a_journal_is_kept_and_reported() {
    let (site, journal, ..) = unfolded_journal();
    let mut bytes = std::fs::read(&journal).unwrap();
    let damaged = bytes.windows(6).position(|window| window == b"second").unwrap();
    bytes[damaged] ^= 1;
    std::fs::write(&journal, bytes).unwrap();
    assert!(site.run(&["ledger", "verify"]).failure().contains("folded only in part"));
    assert!(journal.with_extension("damaged").exists());
    assert_eq!(site.serve().balance(), "0.98");
}

#[test]
fn verify_notices_a_missing_entry() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling_on_sqlite(&api(&origin.url(), ""));
    gateway.call("", &key);
    let site = gateway.stop();
    rusqlite::Connection::open(site.path("data/tollgate.db"))
        .unwrap()
        .execute("DELETE FROM entries WHERE amount < 0", [])
        .unwrap();
    assert!(
        site.run(&["ledger", "verify"])
            .failure()
            .contains("acme: the balance is 0.99 but its entries sum to 1.00")
    );
}

fn limit_files(gateway: &Gateway, bytes: Option<u64>) {
    let limit = Rlimit { current: bytes, maximum: None };
    prlimit(Some(pid(gateway.pid)), Resource::Fsize, limit).unwrap();
}

#[test]
fn calls_that_share_a_failed_write_are_neither_served_nor_charged() {
    let origin = Origin::start();
    let config = format!("access_log = 'off'\n{}", api(&origin.url(), ""));
    let gateway = Site::on_sqlite(&config).serve();
    let (key, mut served) = (gateway.customer("acme", "10000"), HashSet::new());
    for _ in 0..8 {
        let load = Load::start(gateway.address, get(SHOP).key(&key));
        load.await_more(50);
        limit_files(&gateway, Some(0));
        wait_until("a refusal", || gateway.admin_unsigned(get("/ready")).status() == 503);
        let outcome = load.stop();
        assert!(outcome.other_statuses.iter().all(|&status| status == 503));
        served.extend(outcome.served);
        limit_files(&gateway, None);
        wait_until("recovery", || gateway.admin_unsigned(get("/ready")).status() == 200);
    }
    let id = |entry: Value| entry["request_id"].as_str().unwrap().to_owned();
    assert_eq!(gateway.charges().into_iter().map(id).collect::<HashSet<_>>(), served);
    assert_eq!(gateway.account("acme")["reserved"], "0.00");
    gateway.stop().verify();
}

#[test]
fn a_full_disk_refuses_paid_calls_and_heals_by_itself() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling_on_sqlite(&api(
        &origin.url(),
        "[[apis.endpoints]]\npath = '/free'\nprice = 0",
    ));
    let limit_files_to = |bytes| limit_files(&gateway, bytes);
    assert_eq!(gateway.call("", &key).status(), 200);
    let mut streaming = gateway.connect();
    streaming.begin(&get(&shop("/stream")).key(&key)).unwrap();
    streaming.next_chunk().unwrap();

    limit_files_to(Some(0));
    origin.release();
    assert!(
        streaming.next_chunk().and_then(|_| streaming.next_chunk()).is_err(),
        "an uncharged response was completed"
    );
    let (hits, refused) = (origin.hits(), gateway.call("", &key));
    assert_eq!(
        (refused.verdict(), refused.header("retry-after")),
        ((503, "billing.ledger.unavailable"), Some("1"))
    );
    assert_eq!(origin.hits(), hits);
    assert_eq!(gateway.call("/free", &key).status(), 200);
    assert_eq!(gateway.admin_unsigned(get("/ready")).status(), 503);
    assert_eq!(gateway.metric("tollgate_ledger_writable"), Some(0.0));
    assert_eq!(
        gateway.admin(post("/admin/accounts/acme/credits", r#"{"amount":"5"}"#)).status(),
        503
    );

    limit_files_to(None);
    wait_until("the gateway to be ready", || gateway.admin_unsigned(get("/ready")).status() == 200);
    assert_eq!(gateway.call("", &key).status(), 200);
    assert_eq!(gateway.balance(), "0.98");
    gateway.stop().verify();
}

#[test]
fn a_backup_taken_under_load_restores_to_a_working_gateway() {
    let origin = Origin::start();
    let config = format!("access_log = 'off'\n{}", api(&origin.url(), ""));
    let gateway = Site::on_sqlite(&config).serve();
    let (key, backup) = (gateway.customer("acme", "10000"), gateway.path("backup.db"));
    let backup = backup.to_str().unwrap();
    let load = Load::start(gateway.address, get(SHOP).key(&key));
    gateway.send(get(SHOP).key(&key).header("X-Request-Id", "just-before"));
    gateway.run(&["ledger", "backup", backup]).success();
    let outcome = load.stop();
    assert_eq!((outcome.broken, outcome.other_statuses), (0, vec![]));
    assert!(gateway.run(&["ledger", "backup", backup]).failure().contains("replaces nothing"));
    assert!(gateway.run(&["ledger", "restore", backup]).failure().contains("is not empty"));

    let elsewhere = Site::on_sqlite(&config);
    elsewhere
        .run(&["ledger", "restore", gateway.path("tollgate.toml").to_str().unwrap()])
        .failure();
    elsewhere.run(&["ledger", "restore", backup]).success();
    let files = std::fs::read_dir(elsewhere.path("data")).unwrap();
    let files: Vec<_> = files.map(|file| file.unwrap().file_name()).collect();
    assert_eq!(files, ["tollgate.db"], "only this one is given to the service's user");
    let restored = elsewhere.serve();
    assert!(restored.charges().iter().any(|entry| entry["request_id"] == "just-before"));
    assert_eq!(restored.call("", &key).status(), 200);
    restored.verify();
}

#[test]
fn retention_rolls_old_charges_into_daily_totals() {
    let origin = Origin::start();
    let (gateway, key) =
        Gateway::selling(&format!("store.retention = '30d'\n{}", api(&origin.url(), "")));
    let day = Duration::from_hours(24);
    (0..3).for_each(|_| drop(gateway.call("", &key)));
    gateway.advance_clock(day * 20);
    gateway.call("", &key);
    assert_eq!(gateway.charges().len(), 4);

    gateway.advance_clock(day * 20);
    wait_until("old charges to go", || gateway.charges().len() == 1);
    let usage = gateway.list("/admin/usage?", "usage");
    assert_eq!(usage.iter().map(|row| row["calls"].as_u64().unwrap()).sum::<u64>(), 4);
    assert_eq!(gateway.balance(), "0.96");
    gateway.verify();
}

#[test]
fn keys_and_tokens_are_nowhere_on_disk_or_in_the_log() {
    let origin = Origin::start();
    let (gateway, key) =
        Gateway::selling_on_sqlite(&api(&origin.url(), "headers.X-Secret = 'provider-secret'"));
    gateway.connect().send(&get(SHOP).key(&key).header("Bad Header", "x")).unwrap();
    gateway.log_of(&gateway.call(&format!("/garbage?key={key}"), &key));
    gateway.log_of(&gateway.call("", &key));

    let mut everything = gateway.process.lines().concat();
    for file in ["data/tollgate.db", "data/tollgate.db-wal"] {
        everything += &String::from_utf8_lossy(&std::fs::read(gateway.path(file)).unwrap());
    }
    for secret in [&key[8..16], &key[16..], TOKEN, "provider-secret"] {
        assert!(!everything.contains(secret), "{secret}");
    }
}

#[test]
fn a_quota_that_is_used_up_exactly_leaves_no_allowance_behind() {
    let origin = Origin::start();
    let (gateway, _) = Gateway::selling_on_sqlite(&api(&origin.url(), ""));
    gateway.start_of_next_month();
    let key = gateway.key_with(json!({ "limits": { "daily_requests": 1 } }));
    assert_eq!((gateway.call("", &key).status(), gateway.charges().len()), (200, 1));
    let store = rusqlite::Connection::open(gateway.path("data/tollgate.db")).unwrap();
    let count = "SELECT count(*) FROM allowances WHERE amount = 0";
    assert_eq!(store.query_row(count, [], |row| row.get::<_, i64>(0)).unwrap(), 0);
}

#[test]
fn journal_files_that_come_back_are_not_charged_again() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    assert!((0..10).all(|_| gateway.call("", &key).status() == 200));
    let files = std::fs::read_dir(gateway.journal_folder()).unwrap().map(|it| it.unwrap().path());
    let copies: Vec<_> = files.map(|path| (std::fs::read(&path).unwrap(), path)).collect();
    let mut site = gateway.stop();
    for _ in 0..2 {
        copies.iter().for_each(|(bytes, path)| std::fs::write(path, bytes).unwrap());
        let gateway = site.serve();
        assert_eq!((gateway.balance().as_str(), gateway.charges().len()), ("0.90", 10));
        site = gateway.stop();
    }
}
