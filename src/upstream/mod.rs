//! Where an API's calls go: targets, their checked addresses, and choosing among those.

mod breaker;
mod dns;
mod fetch;
mod health;
mod node;
mod pool;
mod rest;
mod settings;
mod split;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
pub use breaker::Sender;
pub use dns::diagnose;
pub use fetch::fetch;
pub use node::Node;
pub use pool::ConnectionPool;
use rest::Rest;
pub use settings::UpstreamSettings;
pub use split::SplitStream;
use tokio::sync::SetOnce;

use crate::errors::{Failure, Reason};

pub struct Upstream {
    pub settings: UpstreamSettings,
    /// Of the provider as a whole. Each node has one too.
    pub rest: Rest,
    pool: ArcSwap<Addresses>,
    /// Set once the first pool is published, whatever it holds.
    resolved: SetOnce<()>,
    maintained: AtomicBool,
    turn: AtomicUsize,
}

#[derive(Default)]
struct Addresses {
    nodes: Vec<Arc<Node>>,
    /// Why some targets have no address.
    trouble: Vec<Failure>,
}

impl Upstream {
    pub fn new(settings: UpstreamSettings) -> Self {
        let (rest, pool, resolved, maintained, turn) = Default::default();
        Self { settings, rest, pool, resolved, maintained, turn }
    }

    /// Starts DNS and health checks on the current runtime, once. They end with the upstream.
    pub fn maintain(self: &Arc<Self>) {
        if !self.maintained.swap(true, Ordering::Relaxed) {
            tokio::spawn(dns::maintain(Arc::downgrade(self)));
            if let Some(config) = self.settings.health_check.clone() {
                tokio::spawn(health::maintain(Arc::downgrade(self), config));
            }
        }
    }

    /// Waits only in the moments after a start or reload, before the first lookup has ended.
    pub async fn resolved(&self) {
        self.resolved.wait().await;
    }

    pub fn nodes(&self) -> Vec<Arc<Node>> {
        self.pool.load().nodes.clone()
    }

    /// The next node in turn that is healthy, not in `tried`, and let through by its breaker. With
    /// `pinned`, only the node that has this address will do.
    pub fn pick(
        &self,
        sender: Sender,
        pinned: Option<SocketAddr>,
        tried: &[Arc<Node>],
        now: Duration,
    ) -> Result<Arc<Node>, Failure> {
        let pool = self.pool.load();
        let count = pool.nodes.len();
        if count == 0 {
            return Err(pool.trouble.first().cloned().unwrap_or(Reason::UpstreamUnresolved.into()));
        }
        // A node that is passed over uses up its turn, or its neighbour would get a double share.
        let next_turn = || if count > 1 { self.turn.fetch_add(1, Ordering::Relaxed) } else { 0 };
        let in_turn = (0..count).map(|_| &pool.nodes[next_turn() % count]);
        let mut shortest_wait = None;
        // Other threads take turns too, so that round can miss a node.
        for node in in_turn.chain(&pool.nodes) {
            let is_tried = tried.iter().any(|other| Arc::ptr_eq(other, node));
            if is_tried || !node.is_healthy() || pinned.is_some_and(|it| it != node.address) {
                continue;
            }
            match node.breaker.admit(sender, now) {
                Ok(()) => return Ok(node.clone()),
                Err(wait) => shortest_wait = Some(wait.min(shortest_wait.unwrap_or(wait))),
            }
        }
        let next_check = self.settings.health_check.as_ref().map(|check| check.interval.0);
        Err(match shortest_wait {
            Some(wait) => Failure::from(Reason::CircuitOpen).retry_after(wait),
            None => {
                Failure::from(Reason::NoHealthyTarget).retry_after(next_check.unwrap_or_default())
            }
        })
    }
}
