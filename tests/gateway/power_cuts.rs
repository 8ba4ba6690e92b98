//! No lost or doubled charge after a power cut, which unlike `kill -9` loses what was not synced.
//!
//! The real binary runs on a [`VolatileDisk`]. Each run starts from what the last cut left, so cuts
//! land in recovery too, as well as in writing, folding, deleting and stopping.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;

use crate::support::*;

/// A store is begun afresh after this many cuts, so that it stays small.
const CUTS_PER_STORE: usize = 10;
const CALLERS: usize = 4;

#[derive(Debug, Default)]
struct Tally {
    cuts: usize,
    answered: usize,
    lost: usize,
    /// How long before its cut the earliest lost call had been answered.
    oldest_lost: Duration,
    /// Charges whose response had not arrived.
    unanswered: usize,
}

struct Simulation<'a> {
    sync: &'a str,
    ignored_syncs: Option<&'a str>,
    rng: StdRng,
    key: String,
    /// The request ids of the entries that must be in the ledger from now on.
    certain: HashSet<String>,
    tally: Tally,
}

/// Returns the first breach of the promise, if there is one.
fn simulate(sync: &str, seed: u64, cuts: usize, ignored: Option<&str>) -> Result<Tally, String> {
    let origin = Origin::start();
    let config = format!("access_log = 'off'\nstore.sync = '{sync}'\n{}", api(&origin.url(), ""));
    let (key, certain, tally) = Default::default();
    let rng = StdRng::seed_from_u64(seed);
    let mut simulation = Simulation { sync, ignored_syncs: ignored, rng, key, certain, tally };
    while simulation.tally.cuts < cuts {
        let mut site = Site::on_sqlite(&config);
        simulation.certain.clear();
        for round in 0..CUTS_PER_STORE.min(cuts - simulation.tally.cuts) {
            let breach = |what| format!("seed {seed}, round {round}: {what}");
            site = simulation.run_and_cut(site, round == 0).map_err(breach)?;
        }
    }
    Ok(simulation.tally)
}

impl Simulation<'_> {
    fn run_and_cut(&mut self, site: Site, is_new: bool) -> Result<Site, String> {
        let (kind, steps) = match self.rng.random_range(0..3) {
            _ if is_new => ("nothing", 1),
            0 => ("write", 1200),
            1 => ("sync", 150),
            _ => ("unlink", 24),
        };
        let cut = format!("{kind} {}", self.rng.random_range(0..steps));
        let (mut command, root) = (site.command(&["serve"]), site.path(""));
        let disk = VolatileDisk::under(&mut command, &root, &cut, self.ignored_syncs);
        let process = Process::spawn(command.env("TOLLGATE_TEST_SEGMENT_BYTES", "1024"));

        let (site, answered, ended_at) = match Gateway::try_attach(site, process) {
            Ok(mut gateway) => {
                if is_new {
                    self.key = gateway.customer("acme", "100000");
                }
                let answered = self.trade(&mut gateway, &disk);
                let ending = if self.rng.random() { Signal::TERM } else { Signal::KILL };
                let ended_at = SystemTime::now();
                (gateway.end_with(ending), answered, ended_at)
            }
            Err(ended) if disk.cut_at().is_some() => (ended.0, Vec::new(), SystemTime::now()),
            Err(ended) => return Err(format!("it does not start: {:?}", ended.1.lines())),
        };
        let image = disk.image("data", &mut self.rng);
        image.install(&root, "data");
        self.tally.cuts += 1;
        self.check(&image, answered, disk.cut_at().unwrap_or(ended_at)).map(|()| site)
    }

    /// Returns the calls that were answered whole, and when.
    fn trade(&mut self, gateway: &mut Gateway, disk: &VolatileDisk) -> Vec<(String, SystemTime)> {
        let (address, admin, cut) = (gateway.address, gateway.admin_address, self.tally.cuts);
        let send = |address, request: Request, id: String| {
            let response =
                Client::connect(address).ok()?.send(&request.header("X-Request-Id", &id));
            (response.ok()?.status() < 300).then(|| (id, SystemTime::now()))
        };
        let call = |name: &str| send(address, get(SHOP).key(&self.key), format!("{cut}-{name}."));

        // With nothing else to prompt it, a charge must still reach the disk.
        let mut answered = Vec::from_iter(call("alone"));
        if let Some((id, _)) = answered.first().filter(|_| self.sync == "interval") {
            wait_until("a sync", || disk.has_synced(id) || gateway.process.has_ended());
            self.certain.extend(disk.has_synced(id).then(|| id.clone()));
        }
        let (calls, credits) = (self.rng.random_range(1..60), self.rng.random_range(0..3));
        let mut all = race(CALLERS + 1, |caller| -> Vec<_> {
            if caller < CALLERS {
                return (0..calls).map_while(|n| call(&format!("{caller}-{n}"))).collect();
            }
            let credit = post("/admin/accounts/acme/credits", r#"{"amount":"1"}"#).bearer(TOKEN);
            (0..credits).map_while(|n| send(admin, credit.clone(), format!("{cut}-{n}"))).collect()
        });
        self.certain.extend(all.pop().unwrap().into_iter().map(|(credit, _)| credit));
        answered.extend(all.concat());
        answered
    }

    /// Recovers a copy of the image, and compares its ledger with what was promised.
    fn check(
        &mut self,
        image: &DiskImage,
        answered: Vec<(String, SystemTime)>,
        cut_at: SystemTime,
    ) -> Result<(), String> {
        let copy = Site::on_sqlite("");
        image.install(&copy.path(""), "data");
        let verdict = copy.run(&["ledger", "verify"]);
        if !verdict.ok {
            return Err(verdict.output);
        }
        let store = rusqlite::Connection::open(copy.path("data/tollgate.db")).unwrap();
        let mut query = store.prepare("SELECT request_id FROM entries").unwrap();
        let mut entries = HashSet::new();
        for id in query.query_map([], |row| row.get::<_, String>(0)).unwrap() {
            if let Some(id) = entries.replace(id.unwrap()) {
                return Err(format!("{id} is in the ledger twice"));
            }
        }
        if let Some(id) = self.certain.difference(&entries).next() {
            return Err(format!("{id} was on disk or acknowledged, and is lost"));
        }
        if entries.is_empty() {
            return Err("the opening credit is lost".into());
        }
        let (kept, lost): (Vec<_>, Vec<_>) =
            answered.iter().partition(|it| entries.contains(&it.0));
        if let Some((id, _)) = lost.first().filter(|_| self.sync == "always") {
            return Err(format!("{id} was answered, and its charge is lost"));
        }
        let new_charges = entries.difference(&self.certain).filter(|id| id.ends_with('.'));
        let unanswered = new_charges.filter(|id| !kept.iter().any(|it| it.0 == **id)).count();
        if unanswered > CALLERS {
            return Err(format!("{unanswered} charges are for calls that had no answer"));
        }
        let ages = lost.iter().map(|(_, at)| cut_at.duration_since(*at).unwrap_or_default());
        self.tally.oldest_lost = ages.fold(self.tally.oldest_lost, Duration::max);
        self.tally.answered += answered.len();
        self.tally.lost += lost.len();
        self.tally.unanswered += unanswered;
        self.certain = entries;
        Ok(())
    }
}

#[test]
fn power_cuts_lose_no_answered_charge_when_every_charge_is_synced() {
    assert!(simulate("always", 1, 10, None).unwrap().answered > 0);
}

#[test]
fn power_cuts_lose_no_charge_that_the_periodic_sync_has_reached() {
    assert!(simulate("interval", 2, 10, None).unwrap().answered > 0);
}

#[test]
fn the_power_cut_simulation_fails_when_any_kind_of_sync_is_taken_out() {
    for ignored in [".journal", "/journal", "/data", "tollgate.db-wal"] {
        let outcome = simulate("always", 3, 100, Some(ignored));
        assert!(outcome.is_err(), "nothing was lost without the syncs of {ignored}");
    }
}

/// The time bound is checked only here, on a machine that has nothing else to do.
#[test]
#[ignore = "takes minutes; `make power-cuts` runs it"]
fn a_thousand_power_cuts_lose_at_most_50_ms_of_charges() {
    let seed = std::env::var("SEED").map_or_else(|_| rand::random(), |seed| seed.parse().unwrap());
    for sync in ["always", "interval"] {
        let tally = simulate(sync, seed, 500, None).unwrap();
        println!("seed {seed}, store.sync = {sync}: {tally:?}");
        assert!(tally.oldest_lost <= Duration::from_millis(50));
    }
}
