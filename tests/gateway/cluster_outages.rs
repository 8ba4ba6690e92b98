//! A cluster's money under load, and through the loss of a node, PostgreSQL or Redis.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use rustix::process::Signal;

use crate::cluster::{Cluster, await_state, known, limited_key};
use crate::support::*;

const CALLS: usize = 3000;
const AFFORDABLE: usize = 1000;
const BUYERS: usize = 12;
/// Buyers wait here for [`Race::carry_on`], so that a fault always comes while money remains.
const CALLS_BEFORE_FAULT_MAX: usize = 700;

/// [`CALLS`] racing calls against a balance worth [`AFFORDABLE`].
struct Race(Arc<Buyers>, Vec<JoinHandle<()>>);

struct Buyers {
    request: Request,
    begun: AtomicUsize,
    carrying_on: AtomicBool,
    /// The request id of each whole 200, and the node that gave it.
    served: Mutex<Vec<(String, SocketAddr)>>,
}

impl Race {
    /// Returns in the thick of it. The key's limits are never reached, but send each call to Redis.
    fn start(nodes: &[Gateway]) -> Self {
        nodes[0].customer("acme", "10.00");
        let key = limited_key(nodes, json!({ "rpm": 1_000_000, "concurrent": 1000 }));
        let shared = Arc::new(Buyers {
            request: get(SHOP).key(&key),
            begun: AtomicUsize::new(0),
            carrying_on: AtomicBool::new(false),
            served: Mutex::default(),
        });
        let buyer = |index: usize| {
            let mut addresses: Vec<_> = nodes.iter().map(|node| node.address).collect();
            addresses.rotate_left(index % nodes.len());
            let shared = shared.clone();
            thread::spawn(move || shared.keep_buying(addresses))
        };
        let buyers = (0..BUYERS).map(buyer).collect();
        wait_until("the race to be under way", || shared.served.lock().unwrap().len() >= 200);
        Self(shared, buyers)
    }

    fn carry_on(&self) {
        self.0.carrying_on.store(true, SeqCst);
    }

    /// Waits for the buyers, retries what was refused, and returns what was served.
    fn finish(self, nodes: &[Gateway]) -> Vec<(String, SocketAddr)> {
        self.carry_on();
        self.1.into_iter().for_each(|buyer| buyer.join().unwrap());
        self.0.sell_out(nodes);
        std::mem::take(&mut self.0.served.lock().unwrap())
    }
}

impl Buyers {
    /// Retries a 503, and takes a broken call to the next node.
    fn keep_buying(&self, mut addresses: Vec<SocketAddr>) {
        let mut client = None;
        while let number @ ..CALLS = self.begun.fetch_add(1, SeqCst) {
            wait_until("the fault", || {
                number < CALLS_BEFORE_FAULT_MAX || self.carrying_on.load(SeqCst)
            });
            wait_until("a 200 or a 402", || match self.call(addresses[0], &mut client) {
                Ok(status) => status != 503,
                Err(_) => {
                    addresses.rotate_left(1);
                    false
                }
            });
        }
    }

    fn call(&self, address: SocketAddr, kept: &mut Option<Client>) -> std::io::Result<u16> {
        let mut client = kept.take().map_or_else(|| Client::connect(address), Ok)?;
        let response = client.send(&self.request)?;
        assert!(matches!(response.status(), 200 | 402 | 503), "{}", response.text());
        if response.status() == 200 {
            let id = response.header("x-request-id").unwrap().to_owned();
            self.served.lock().unwrap().push((id, address));
        }
        if response.header("connection") != Some("close") {
            *kept = Some(client);
        }
        Ok(response.status())
    }

    /// Calls until the balance is gone and each of `nodes` says so.
    fn sell_out(&self, nodes: &[Gateway]) {
        let is_sold_out = |node: &Gateway| {
            let mut client = None;
            let mut statuses =
                (0..=AFFORDABLE).map(|_| self.call(node.address, &mut client).unwrap());
            statuses.find(|&status| status != 200) == Some(402)
                && node.account("acme")["balance"] == "0.00"
        };
        wait_until("the balance to be spent", || {
            nodes.iter().filter(|node| is_sold_out(node)).count() == nodes.len()
        });
    }
}

/// Checks that the whole balance was collected and each served call charged once.
#[track_caller]
fn audited_charges(nodes: &[Gateway], served: &[(String, SocketAddr)]) -> Vec<Value> {
    nodes.iter().for_each(|node| assert_eq!(node.balance(), "0.00"));
    let charges = wait_for("every journal to be folded", || {
        Some(nodes[0].charges()).filter(|charges| charges.len() >= served.len())
    });
    let charged: HashSet<_> =
        charges.iter().map(|entry| entry["request_id"].as_str().unwrap()).collect();
    assert_eq!(charged.len(), charges.len(), "a call was charged twice");
    assert!(served.iter().all(|(id, _)| charged.contains(id.as_str())), "a call was not charged");
    assert_eq!(charges.iter().filter(|entry| entry["amount"] == "-0.01").count(), AFFORDABLE);
    nodes[0].verify();
    charges
}

#[track_caller]
fn assert_exact(race: Race, nodes: &[Gateway], origin: &Origin) {
    let served = race.finish(nodes);
    let charges = audited_charges(nodes, &served);
    assert_eq!([served.len(), charges.len(), origin.hits()], [AFFORDABLE; 3]);
}

/// The amount and the uncollected part of `acme`'s newest charges, once there are `total`.
#[track_caller]
fn newest_charges(node: &Gateway, newest: usize, total: usize) -> Vec<Value> {
    wait_until("the journal to be folded", || node.charges().len() >= total);
    let charges = node.charges();
    assert_eq!(charges.len(), total);
    charges[..newest].iter().map(|entry| json!([entry["amount"], entry["uncollected"]])).collect()
}

#[test]
fn three_thousand_calls_racing_over_three_nodes_buy_exactly_one_thousand() {
    let cluster = Cluster::start();
    let nodes = cluster.nodes::<3>("");
    assert_exact(Race::start(&nodes), &nodes, &cluster.origin);
}

#[test]
fn racing_calls_spend_a_balance_exactly_through_a_restart_of_postgres() {
    let mut cluster = Cluster::start();
    let nodes = cluster.nodes::<3>("");
    let race = Race::start(&nodes);
    cluster.postgres.stop();
    race.carry_on();
    await_state(&nodes, "postgres", "down");
    cluster.postgres.start();
    assert_exact(race, &nodes, &cluster.origin);
}

#[test]
fn racing_calls_spend_a_balance_exactly_through_a_restart_of_redis() {
    let mut cluster = Cluster::start();
    let nodes = cluster.nodes::<3>("store.redis_down = 'refuse'");
    let race = Race::start(&nodes);
    cluster.redis.stop();
    race.carry_on();
    await_state(&nodes, "redis", "down");
    cluster.redis.start();
    assert_exact(race, &nodes, &cluster.origin);
}

#[test]
fn racing_calls_spend_a_balance_exactly_through_kill_9_of_a_node_except_those_it_cut() {
    let cluster = Cluster::start();
    let nodes = cluster.nodes::<3>("");
    let race = Race::start(&nodes);
    let [first, second, third] = nodes;
    let site = first.kill();
    race.carry_on();
    let nodes = [site.serve(), second, third];
    let served = race.finish(&nodes);
    assert_eq!(audited_charges(&nodes, &served).len(), AFFORDABLE);
    assert!(served.len() >= AFFORDABLE - BUYERS / 3, "only a call in flight may be charged unseen");
}

#[test]
fn a_node_paused_past_its_lease_costs_only_the_calls_it_had_not_folded() {
    let cluster = Cluster::start();
    let nodes = cluster.nodes::<3>("store.lease = '3s'");
    let race = Race::start(&nodes);
    signal(nodes[0].pid, Signal::STOP);
    race.carry_on();
    race.0.sell_out(&nodes[1..]);
    signal(nodes[0].pid, Signal::CONT);

    let served = race.finish(&nodes);
    let charges = audited_charges(&nodes, &served);
    assert_eq!(charges.len(), served.len());
    for entry in charges.iter().filter(|entry| entry["amount"] != "-0.01") {
        assert_eq!(entry["uncollected"], "0.01");
        let id = entry["request_id"].as_str().unwrap().to_owned();
        assert!(served.contains(&(id, nodes[0].address)), "a live node oversold: {entry}");
    }
}

#[test]
fn a_node_woken_after_its_lease_records_its_open_call_and_spends_no_more() {
    let cluster = Cluster::start();
    let nodes = cluster.nodes::<2>("store.lease = '3s'");
    let key = known(&nodes, nodes[0].customer("acme", "0.50"));
    let [sleeper, other] = &nodes;
    let (mut open, mut waiting) = (sleeper.connect(), sleeper.connect());
    open.write(get(&shop("/hold")).key(&key).bytes()).unwrap();
    cluster.origin.await_hits(1);

    signal(sleeper.pid, Signal::STOP);
    other.buy(&key, 50);
    wait_until("the balance to be spent", || other.balance() == "0.00");
    waiting.write(get(SHOP).key(&key).bytes()).unwrap();
    signal(sleeper.pid, Signal::CONT);
    assert!(matches!(waiting.receive().unwrap().status(), 402 | 503));
    cluster.origin.release();
    assert_eq!(open.receive().unwrap().status(), 200);
    sleeper.await_refusal(&key, 402);
    assert_eq!(newest_charges(other, 1, 51), [json!(["0.00", "0.01"])]);

    other.credit("acme", "0.01");
    assert_eq!(other.standing(), ["0.00", "0.00"], "the first credit pays for the late call");
    other.credit("acme", "0.01");
    sleeper.buy(&key, 1);
    assert_eq!((sleeper.balance().as_str(), cluster.origin.hits()), ("0.00", 52));
    sleeper.verify();
}

#[test]
fn a_dead_nodes_allowance_is_reclaimed_and_its_journal_folds_once_when_it_returns() {
    let mut cluster = Cluster::start();
    let nodes = cluster.nodes::<2>("store.lease = '3s'");
    let key = known(&nodes, nodes[0].customer("acme", "0.50"));
    let [dying, other] = nodes;
    dying.buy(&key, 1);
    assert_eq!(dying.balance(), "0.49");
    cluster.postgres.stop();
    assert_eq!([(); 3].map(|()| dying.call("", &key).status()), [200; 3]);
    let mut site = dying.kill();
    cluster.postgres.start();

    other.buy(&key, 49);
    other.await_refusal(&key, 402);
    other.credit("acme", "0.015");
    assert_eq!(other.balance(), "0.015");
    for _ in 0..2 {
        let returned = site.serve();
        assert_eq!(
            newest_charges(&returned, 3, 53),
            [json!(["0.00", "0.01"]), json!(["-0.005", "0.005"]), json!(["-0.01", null])]
        );
        assert_eq!(returned.balance(), "0.00");
        site = returned.kill();
    }
    other.verify();
}

#[test]
fn without_postgres_known_keys_go_on_for_a_lease_and_no_refusal_blames_the_caller() {
    const UNKNOWN: &str = "a-key-that-was-never-issued";
    let mut cluster = Cluster::start();
    let nodes = cluster.nodes::<1>("store.lease = '5s'");
    let [node] = &nodes;
    let (key, penniless) = (node.customer("acme", "1.00"), node.customer("penniless", "0"));
    let statuses = || {
        let call = |key: &str| node.call("", key).status();
        [call(&key), node.readiness().status(), call(UNKNOWN), call(&penniless)]
    };
    assert_eq!(statuses(), [200, 200, 401, 402]);

    cluster.postgres.stop();
    await_state(&nodes, "postgres", "down");
    assert_eq!(statuses(), [200, 200, 503, 503]);
    wait_until("the lease to end", || node.readiness().status() == 503);
    assert_eq!(statuses(), [503; 4]);

    cluster.postgres.start();
    await_state(&nodes, "postgres", "ok");
    wait_until("the node to be ready", || node.readiness().status() == 200);
    node.await_refusal(UNKNOWN, 401);
    assert_eq!(statuses(), [200, 200, 401, 402]);
    assert_eq!((node.balance().as_str(), node.charges().len()), ("0.97", 3));
    node.verify();
}
