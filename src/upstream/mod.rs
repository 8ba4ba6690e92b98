//! Where an API's calls go: targets, their checked addresses, and choosing among those.

mod breaker;
mod dns;
mod health;
mod node;
mod pool;
mod settings;
mod split;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
pub use breaker::Sender;
pub use dns::diagnose;
pub use node::Node;
pub use pool::ConnectionPool;
pub use settings::UpstreamSettings;
pub use split::SplitStream;
use tokio::sync::SetOnce;

use crate::errors::{Failure, Reason};

pub struct Upstream {
    pub settings: UpstreamSettings,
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
        let (pool, resolved, maintained, turn) = Default::default();
        Self { settings, pool, resolved, maintained, turn }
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

    /// The next node in turn that is healthy, not in `tried`, and let through by its breaker.
    pub fn pick(
        &self,
        sender: Sender,
        tried: &[Arc<Node>],
        now: Duration,
    ) -> Result<Arc<Node>, Failure> {
        let pool = self.pool.load();
        if pool.nodes.is_empty() {
            return Err(pool.trouble.first().cloned().unwrap_or(Reason::UpstreamUnresolved.into()));
        }
        let mut shortest_wait = None;
        for _ in 0..pool.nodes.len() {
            // A node that is passed over uses up its turn, or its neighbour would get a double share.
            let turn =
                if pool.nodes.len() > 1 { self.turn.fetch_add(1, Ordering::Relaxed) } else { 0 };
            let node = &pool.nodes[turn % pool.nodes.len()];
            if Self::offers(node, sender, tried, now, &mut shortest_wait) {
                return Ok(node.clone());
            }
        }
        // Other threads take turns too, so the round above can have missed a node.
        if let Some(node) = pool
            .nodes
            .iter()
            .find(|node| Self::offers(node, sender, tried, now, &mut shortest_wait))
        {
            return Ok(node.clone());
        }
        let next_check = self.settings.health_check.as_ref().map(|check| check.interval.0);
        Err(match shortest_wait {
            Some(wait) => Failure::from(Reason::CircuitOpen).retry_after(wait),
            None => {
                Failure::from(Reason::NoHealthyTarget).retry_after(next_check.unwrap_or_default())
            }
        })
    }

    fn offers(
        node: &Arc<Node>,
        sender: Sender,
        tried: &[Arc<Node>],
        now: Duration,
        shortest_wait: &mut Option<Duration>,
    ) -> bool {
        if !node.is_healthy() || tried.iter().any(|other| Arc::ptr_eq(other, node)) {
            return false;
        }
        let note = |wait: &Duration| {
            *shortest_wait = Some(shortest_wait.map_or(*wait, |it| it.min(*wait)))
        };
        node.breaker.admit(sender, now).inspect_err(note).is_ok()
    }
}
