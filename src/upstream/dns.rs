//! Turning targets into checked addresses, away from the request path.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::proto::rr::Name;

use super::{Addresses, Node, Upstream};
use crate::config::Target;
use crate::errors::{Failure, Reason};

/// The soonest that a name is asked for again, whatever its TTL or after a failure.
const REFRESH_MIN: Duration = Duration::from_secs(1);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);

/// Keeps the upstream's addresses current for as long as it is in use.
pub async fn maintain(upstream: Weak<Upstream>) {
    let mut resolver = None;
    while let Some(upstream) = upstream.upgrade() {
        let settings = &upstream.settings;
        let has_names = settings.targets.iter().any(|target| target.ip().is_none());
        if has_names && resolver.is_none() {
            resolver = build_resolver(&settings.shared.nameservers)
                .inspect_err(|error| tracing::warn!(%error, "cannot set up DNS"))
                .ok();
        }
        let valid_for = refresh(&upstream, resolver.as_ref()).await;
        if !has_names {
            return;
        }
        let pause = valid_for.max(REFRESH_MIN).min(settings.shared.dns_refresh.0);
        drop(upstream);
        tokio::time::sleep(pause).await;
    }
}

fn build_resolver(nameservers: &[SocketAddr]) -> Result<TokioResolver, NetError> {
    let server = |address: &SocketAddr| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        server
    };
    let mut builder = if nameservers.is_empty() {
        TokioResolver::builder_tokio()?
    } else {
        let config = ResolverConfig::from_name_servers(nameservers.iter().map(server).collect());
        TokioResolver::builder_with_config(config, Default::default())
    };
    let options = builder.options_mut();
    options.ip_strategy = LookupIpStrategy::Ipv4thenIpv6;
    options.timeout = Duration::from_secs(1);
    // The resolver needs no cache, since the pool keeps its answers.
    options.cache_size = 0;
    builder.build()
}

/// Publishes a new pool, and returns how long it is good for.
async fn refresh(upstream: &Upstream, resolver: Option<&TokioResolver>) -> Duration {
    let (settings, old) = (&upstream.settings, upstream.pool.load_full());
    let lookups = settings.targets.iter().map(|target| resolve(upstream, target, resolver));
    let (mut pool, mut valid_for) = (Addresses::default(), Duration::MAX);
    for (target, outcome) in settings.targets.iter().zip(join_all(lookups).await) {
        let known = old.nodes.iter().filter(|node| node.target == *target);
        match outcome {
            Ok((addresses, ttl)) => {
                valid_for = valid_for.min(ttl);
                for address in addresses.into_iter().map(|ip| SocketAddr::new(ip, target.port)) {
                    let node = known.clone().find(|node| node.address == address).cloned();
                    pool.nodes.push(
                        node.unwrap_or_else(|| Arc::new(Node::new(target, address, settings))),
                    );
                }
            }
            Err(DnsFailure { failure, passing }) => {
                valid_for = Duration::ZERO;
                pool.nodes.extend(known.filter(|_| passing).cloned());
                if old.trouble.iter().all(|earlier| earlier.cause() != failure.cause()) {
                    let (reason, cause) = (failure.reason.info().name, failure.cause());
                    tracing::warn!(
                        api = &*settings.api,
                        reason,
                        cause,
                        "an upstream target cannot be used"
                    );
                }
                pool.trouble.push(failure);
            }
        }
    }
    upstream.pool.store(Arc::new(pool));
    let _ = upstream.resolved.set(());
    valid_for
}

/// Why each target that cannot be used now cannot be.
pub async fn diagnose(upstream: &Upstream) -> Vec<Failure> {
    let settings = &upstream.settings;
    let resolver = build_resolver(&settings.shared.nameservers).ok();
    let lookups = settings.targets.iter().map(|it| resolve(upstream, it, resolver.as_ref()));
    join_all(lookups).await.into_iter().filter_map(|it| Some(it.err()?.failure)).collect()
}

/// A checked address of the first target, for one request.
pub async fn first_node(upstream: &Upstream) -> Result<Node, Failure> {
    let settings = &upstream.settings;
    let target = settings.targets.first().ok_or(Reason::UpstreamUnresolved)?;
    let resolver = build_resolver(&settings.shared.nameservers).ok();
    let (addresses, _) =
        resolve(upstream, target, resolver.as_ref()).await.map_err(|it| it.failure)?;
    let address = addresses.first().ok_or(Reason::UpstreamUnresolved)?;
    Ok(Node::new(target, SocketAddr::new(*address, target.port), settings))
}

/// Label by label, since hickory's parser refuses names that containers have, such as `tide_tables`.
fn dns_name(host: &str) -> Option<Name> {
    let mut name = Name::from_labels(host.split_terminator('.').map(str::as_bytes)).ok()?;
    name.set_fqdn(host.ends_with('.'));
    Some(name)
}

struct DnsFailure {
    failure: Failure,
    /// The resolver failed, not the name, so the last good addresses stay in use.
    passing: bool,
}

async fn resolve(
    upstream: &Upstream,
    target: &Target,
    resolver: Option<&TokioResolver>,
) -> Result<(Vec<IpAddr>, Duration), DnsFailure> {
    let (allow, host) = (&upstream.settings.shared.allow, target.host.as_str());
    let trouble = |reason: Reason, passing, what: String| DnsFailure {
        failure: Failure::from(reason).because(format!("{host} {what}")),
        passing,
    };
    if !allow.may_permit(host) {
        let advice = format!("is not in upstreams.allow; add \"{host}\" there");
        return Err(trouble(Reason::TargetBlocked, false, advice));
    }
    let unresolved = |passing, why: &str| {
        trouble(Reason::UpstreamUnresolved, passing, format!("does not resolve: {why}"))
    };
    let (addresses, ttl) = match (target.ip(), resolver) {
        (Some(address), _) => (vec![address], Duration::MAX),
        (None, None) => return Err(unresolved(true, "no resolver is configured")),
        (None, Some(resolver)) => {
            let name = dns_name(host).ok_or_else(|| unresolved(false, "it is no DNS name"))?;
            match tokio::time::timeout(LOOKUP_TIMEOUT, resolver.lookup_ip(name)).await {
                Ok(Ok(found)) => (
                    found.iter().collect(),
                    found.valid_until().saturating_duration_since(Instant::now()),
                ),
                Ok(Err(error)) if error.is_no_records_found() => {
                    return Err(unresolved(false, "no such name"));
                }
                Ok(Err(error)) => return Err(unresolved(true, &error.to_string())),
                Err(_) => return Err(unresolved(true, "the resolver does not answer")),
            }
        }
    };
    // One blocked address blocks the whole name, since whoever controls it is pointing at our
    // network.
    match addresses.iter().find(|&&address| !allow.permits(host, address)) {
        Some(address) => Err(trouble(
            Reason::TargetBlocked,
            false,
            format!("is at {address}, outside upstreams.allow; add \"{host}\" there"),
        )),
        None => Ok((addresses, ttl)),
    }
}
