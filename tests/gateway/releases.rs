//! What a release stored opens whole, and a release that is running hands over with an exact ledger.
//!
//! The ignored tests need a release's binary in `TOLLGATE_RELEASED`, which `make test-upgrade` builds.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::cluster::{Cluster, await_state, known};
use crate::support::*;

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/releases")
}

fn released_binary() -> String {
    std::env::var("TOLLGATE_RELEASED").expect("TOLLGATE_RELEASED is not set")
}

/// A site on either database, and its journal's folder.
fn site_on(postgres: Option<&Postgres>, origin: &Origin, provider: &Origin) -> (Site, PathBuf) {
    let store = postgres.map_or(String::new(), |it| format!("store.postgres = '{}'", it.url()));
    let apis = api(&origin.url(), "") + &llm(&provider.url(), "");
    let site = Site::on_sqlite(&format!("store.retention = '36500d'\n{store}\n{apis}"));
    let journal =
        site.path(if postgres.is_some() { "data/cluster/journal" } else { "data/journal" });
    (site, journal)
}

fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}

/// Leaves 0.75 in the store, and two calls, for 0.01 and 0.05, in the journal alone.
#[test]
#[ignore = "writes a release's fixture; see docs/architecture.md"]
fn write_fixture() {
    let release = Path::new(&released_binary()).file_name().unwrap().to_owned();
    for (database, mut postgres) in [("sqlite", None), ("postgres", Some(Postgres::new()))] {
        let (origin, provider) = (Origin::start(), Origin::obliging());
        let (site, journal) = site_on(postgres.as_ref(), &origin, &provider);
        site.install(released_binary());
        let gateway = site.serve();
        gateway.send(overrun(&gateway.customer("overrun", "0.10"), 30));
        gateway.customer("acme", "1.00");
        let key = gateway.key_with(json!({ "limits": { "lifetime_requests": 9 } }));
        assert!((0..5).all(|_| gateway.call("", &key).status() == 200));
        assert_eq!(gateway.send(overrun(&key, 20)).status(), 200);
        // A checkout now, so that the last calls need nothing of the store.
        assert_eq!(gateway.call("/status-500", &key).status(), 500);
        let overrun_account = gateway.account("overrun");
        let seen = json!({ "key": key, "entries": gateway.entries(), "overrun": overrun_account });

        let sqlite = postgres.is_none().then(|| {
            let store = rusqlite::Connection::open(gateway.path("data/tollgate.db")).unwrap();
            store.execute_batch("BEGIN IMMEDIATE").map(|()| store).unwrap()
        });
        postgres.iter_mut().for_each(Postgres::stop);
        assert_eq!(
            [gateway.call("", &key).status(), gateway.send(overrun(&key, 5)).status()],
            [200; 2]
        );
        let (site, folder) = (gateway.kill(), fixtures().join(&release).join(database));
        copy_files(&journal, &folder.join("journal"));
        fs::write(folder.join("seen.json"), format!("{seen:#}\n")).unwrap();
        if let Some(store) = sqlite {
            // As the last connection, it moves the WAL into the file.
            drop(store);
            fs::copy(site.path("data/tollgate.db"), folder.join("tollgate.db")).unwrap();
        }
        if let Some(postgres) = &mut postgres {
            postgres.start();
            fs::write(folder.join("dump.sql"), postgres.dump()).unwrap();
        }
    }
}

fn assert_opens_whole(folder: &Path, postgres: Option<Postgres>) {
    let (origin, provider) = (Origin::start(), Origin::obliging());
    let (site, journal) = site_on(postgres.as_ref(), &origin, &provider);
    copy_files(&folder.join("journal"), &journal);
    match &postgres {
        Some(postgres) => postgres.restore(&fs::read_to_string(folder.join("dump.sql")).unwrap()),
        None => drop(fs::copy(folder.join("tollgate.db"), site.path("data/tollgate.db")).unwrap()),
    }
    let seen: Value = serde_json::from_slice(&fs::read(folder.join("seen.json")).unwrap()).unwrap();
    let (gateway, key) = (site.serve(), seen["key"].as_str().unwrap());

    let entries = gateway.entries();
    assert_eq!(json!(entries[2..]), seen["entries"]);
    let mut unfolded: Vec<_> =
        entries[..2].iter().map(|it| it["amount"].as_str().unwrap()).collect();
    unfolded.sort_unstable();
    assert_eq!(unfolded, ["-0.01", "-0.05"]);
    assert_eq!(gateway.standing(), ["0.69", "0.00"]);
    // Before debts were kept, what a charge could not collect was let go.
    let owed = seen["overrun"]["owed"].as_str().unwrap_or("0.00");
    assert_eq!(gateway.account("overrun")["owed"], owed);

    assert_eq!([gateway.call("", key).status(), gateway.call("", key).status()], [200, 403]);
    // Each thread has its own journal, so charges that were folded together are in no fixed order.
    let largest = entries.iter().find(|entry| entry["amount"] == "-0.20").unwrap();
    let refund = format!("/admin/entries/{}/refund", largest["id"]);
    assert_eq!(gateway.admin_ok(&refund, json!({ "reason": "old" }))["balance"], "0.88");
    gateway.verify();
}

#[test]
fn the_store_and_unfolded_journal_of_every_release_open_whole() {
    let releases: Vec<_> = fs::read_dir(fixtures()).unwrap().map(|it| it.unwrap().path()).collect();
    assert!(!releases.is_empty());
    for release in releases {
        assert_opens_whole(&release.join("sqlite"), None);
        assert_opens_whole(&release.join("postgres"), Some(Postgres::new()));
    }
}

/// Upgrades the nodes one after another, with load on all and a stream open in each old process.
fn assert_upgrades_exactly(nodes: &mut [Gateway], origin: &Origin) {
    let key = known(nodes, nodes[0].customer("acme", "10000"));
    let start = |node: &Gateway| {
        let mut stream = node.connect();
        stream.begin(&get(&shop("/stream")).key(&key)).unwrap();
        (stream, Load::start(node.address, post(SHOP, "order").key(&key)))
    };
    let (streams, loads): (Vec<_>, Vec<_>) = nodes.iter().map(start).unzip();
    for position in 0..nodes.len() {
        loads.iter().for_each(|load| load.await_more(200));
        nodes[position].install(BINARY);
        nodes[position].upgrade();
        assert_eq!(nodes[position].account("acme")["owed"], "0.00");
        nodes.iter().for_each(|node| node.credit("acme", "1"));
    }
    loads.iter().for_each(|load| load.await_more(200));
    origin.release();
    let mut served = HashSet::new();
    for ((mut stream, load), node) in streams.into_iter().zip(loads).zip(&mut *nodes) {
        while stream.next_chunk().unwrap().is_some() {}
        let outcome = load.stop();
        assert_eq!((outcome.broken, outcome.other_statuses), (0, vec![]));
        served.extend(outcome.served);
        assert!(node.process.wait().success());
    }
    let count = served.len() + nodes.len();
    let cents = 1_000_000 + 100 * nodes.len().pow(2) - count;
    nodes.iter().for_each(|node| drop(node.balance()));
    assert_eq!(nodes[0].balance(), format!("{}.{:02}", cents / 100, cents % 100));
    let id = |entry: &Value| entry["request_id"].as_str().unwrap().to_owned();
    let charged: HashSet<_> = nodes[0].charges().iter().map(id).collect();
    assert!(charged.len() == count && charged.is_superset(&served));
    nodes[0].verify();
}

fn released(site: Site) -> Gateway {
    site.install(released_binary());
    site.serve()
}

#[test]
#[ignore = "needs a release's binary; `make test-upgrade` runs it"]
fn a_running_release_upgrades_under_load() {
    let origin = Origin::start();
    let site = Site::on_sqlite(&format!("access_log = 'off'\n{}", api(&origin.url(), "")));
    assert_upgrades_exactly(&mut [released(site)], &origin);
}

#[test]
#[ignore = "needs a release's binary; `make test-upgrade` runs it"]
fn a_running_release_upgrades_under_load_one_node_at_a_time() {
    let cluster = Cluster::start();
    let mut nodes = [(); 3].map(|()| released(Site::new(&cluster.config(""))));
    await_state(&nodes, "redis", "ok");
    assert_upgrades_exactly(&mut nodes, &cluster.origin);

    let straggler = Site::new(&cluster.config(""));
    straggler.install(released_binary());
    assert!(straggler.run(&["serve"]).failure().contains("from a newer Tollgate"));
}
