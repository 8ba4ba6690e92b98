//! The servers of one run: the gateway's nodes, their store and their upstream.

use rustix::process::Signal;

use super::prices::Prices;
use super::upstream::Upstream;
use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Store {
    /// One node.
    Sqlite,
    /// Two nodes.
    Postgres,
}

pub struct Credential {
    pub id: String,
    pub key: String,
    pub secret: Option<String>,
}

pub struct World {
    pub upstream: Upstream,
    /// For each account, in the model's order.
    pub keys: Vec<Vec<Credential>>,
    pub subscriber_keys: Vec<String>,
    nodes: Vec<Node>,
    /// The key of an account whose only use is to show how far a node has followed the store.
    marker_key: String,
    is_marker_suspended: bool,
    postgres: Option<Postgres>,
}

struct Node {
    gateway: Gateway,
    /// The processes that upgrades replaced, which live for as long as they have open calls.
    replaced: Vec<u32>,
}

/// The names use every sign that an account's id may have.
pub fn account_name(account: usize) -> String {
    format!("user{}{account}", ["-", "_", ".", "@", ":", "+", "|"][account % 7])
}

pub fn escaped(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC).to_string()
}

pub fn account_path(account: usize) -> String {
    format!("/admin/accounts/{}", escaped(&account_name(account)))
}

impl World {
    pub fn start(store: Store, prices: &Prices) -> Self {
        let mut world = Self {
            upstream: Upstream::start(),
            keys: Vec::new(),
            subscriber_keys: Vec::new(),
            nodes: Vec::new(),
            marker_key: String::new(),
            is_marker_suspended: false,
            postgres: (store == Store::Postgres).then(Postgres::new),
        };
        for _ in 0..if store == Store::Postgres { 2 } else { 1 } {
            // The configuration alone names the store, whatever the environment says.
            let gateway = Site::on_sqlite(&world.config(prices)).serve();
            world.nodes.push(Node { gateway, replaced: Vec::new() });
        }
        world.marker_key = world.node(0).customer("marker", "0");
        world
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    pub fn node(&self, node: usize) -> &Gateway {
        &self.nodes[node].gateway
    }

    /// Returns once the other nodes know every change made on `node`. They follow one counter, so
    /// it makes one more change and waits for that.
    pub fn spread_changes(&mut self, node: usize) {
        if self.nodes.len() == 1 {
            return;
        }
        self.is_marker_suspended = !self.is_marker_suspended;
        // The upstream answers 202 to a call that it has no script for.
        let (change, status) =
            if self.is_marker_suspended { ("suspend", 403) } else { ("resume", 202) };
        self.node(node).admin_ok(&format!("/admin/accounts/marker/{change}"), json!({}));
        for other in &self.nodes {
            wait_until("a change to reach every node", || {
                other.gateway.call("/free", &self.marker_key).status() == status
            });
            // The node may be halfway through a batch of changes, and a write waits for its end.
            other.gateway.patch("/admin/accounts/marker", json!({}));
        }
    }

    pub fn reload(&self, prices: &Prices) {
        for node in &self.nodes {
            node.gateway.reload(&self.config(prices));
        }
    }

    pub fn upgrade(&mut self, node: usize, meanwhile: impl FnOnce(&Self) + Send) {
        let old = self.node(node).pid;
        signal(old, Signal::USR2);
        // The handover is awaited even if `meanwhile` fails, or the new process would be left behind.
        std::thread::scope(|scope| {
            scope.spawn(|| meanwhile(self));
            await_message(self.node(node), "draining", old);
        });
        let Node { gateway, replaced } = &mut self.nodes[node];
        replaced.retain(|&pid| is_alive(pid));
        replaced.push(old);
        gateway.pid = wait_for("the new process to serve", || {
            let newest = gateway.logged("message", "serving").pop()?["pid"].as_u64()? as u32;
            (newest != old).then_some(newest)
        });
    }

    /// The node's open calls may still finish. [`Self::start_again`] must follow.
    pub fn begin_stop(&self, node: usize) {
        let gateway = self.node(node);
        signal(gateway.pid, Signal::TERM);
        await_message(gateway, "draining", gateway.pid);
    }

    pub fn await_clean_stop(&self, node: usize) {
        await_message(self.node(node), "stopped", self.node(node).pid);
    }

    /// Kills every process of the node. [`Self::start_again`] must follow.
    pub fn kill(&self, node: usize) {
        for process in self.nodes[node].processes() {
            // One that was draining may have just ended by itself.
            let _ = rustix::process::kill_process(pid(process), Signal::KILL);
        }
    }

    pub fn start_again(&mut self, node: usize) {
        let mut ended = self.nodes.remove(node);
        wait_until("the node's processes to end", || ended.processes().is_empty());
        ended.gateway.process.wait();
        let gateway = ended.gateway.kill().serve();
        self.nodes.insert(node, Node { gateway, replaced: Vec::new() });
    }

    fn config(&self, prices: &Prices) -> String {
        let apis = prices.config(&self.upstream.url());
        match &self.postgres {
            Some(postgres) => format!("store.postgres = '{}'\n{apis}", postgres.url()),
            None => apis,
        }
    }
}

impl Node {
    fn processes(&self) -> Vec<u32> {
        let mut processes = self.replaced.clone();
        processes.push(self.gateway.pid);
        processes.retain(|&pid| is_alive(pid));
        processes
    }
}

fn await_message(gateway: &Gateway, message: &str, pid: u32) {
    wait_until(&format!("process {pid} to log {message:?}"), || {
        gateway.logged("message", message).iter().any(|line| line["pid"] == pid)
    });
}

/// An upgrade's process is no child of the test, so it cannot be waited for. One that has ended
/// and is not yet reaped has a single thread, and holds no lock.
fn is_alive(pid: u32) -> bool {
    let Ok(status) = std::fs::read_to_string(format!("/proc/{pid}/status")) else { return false };
    !(status.contains("State:\tZ") && status.contains("Threads:\t1\n"))
}
