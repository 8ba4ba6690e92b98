//! An API as a 3scale service: its credentials and its metrics.

use crate::auth::secret;
use crate::config::{ApiConfig, ConfigError, ConfigFile, Secret};
use crate::domain::{Cost, HITS, Money};
use crate::errors::threescale::{clip, quoting};
use crate::errors::{Failure, Reason};

pub struct Service {
    provider_key: Option<[u8; 32]>,
    service_token: Option<[u8; 32]>,
    pub oauth: bool,
    pub referrer_filters_required: bool,
    /// `hits` first, and every parent before its children.
    metrics: Vec<Metric>,
}

struct Metric {
    name: Box<str>,
    parent: Option<usize>,
    price: Money,
}

impl Service {
    pub fn build(api: &ApiConfig, source: &ConfigFile) -> Result<Option<Self>, ConfigError> {
        let hash = |secret: &Option<Secret>| {
            secret.as_ref().map(|it| secret::hash(it.expose().as_bytes()))
        };
        let (provider_key, service_token) = (hash(&api.provider_key), hash(&api.service_token));
        if provider_key.or(service_token).is_none() {
            let needs_key =
                |span| Err(source.error(span, "metrics need `provider_key` or `service_token`"));
            return api.metrics.first().map_or(Ok(None), |metric| needs_key(metric.name.span()));
        }
        let mut metrics = vec![Metric { name: HITS.into(), parent: None, price: api.price }];
        for config in &api.metrics {
            let (name, error) =
                (config.name.get_ref().0.as_str(), |cause| source.error(config.name.span(), cause));
            let find = |wanted: &str| metrics.iter().position(|metric| *metric.name == *wanted);
            let parent = config.parent.as_ref().map(|parent| {
                find(&parent.0).ok_or_else(|| error("a parent is `hits` or an earlier metric"))
            });
            let parent = parent.transpose()?;
            match (find(name), parent) {
                (Some(0), None) => metrics[0].price = config.price.unwrap_or(api.price),
                (Some(_), _) => return Err(error("there is a metric of this name already")),
                (None, _) => {
                    let price = config
                        .price
                        .or(parent.map(|parent| metrics[parent].price))
                        .unwrap_or_default();
                    metrics.push(Metric { name: name.into(), parent, price });
                }
            }
        }
        Ok(Some(Self {
            provider_key,
            service_token,
            oauth: api.oauth,
            referrer_filters_required: api.referrer_filters_required,
            metrics,
        }))
    }

    pub fn has_provider_key(&self, offered: &str) -> bool {
        matches(self.provider_key, offered)
    }

    pub fn has_service_token(&self, offered: &str) -> bool {
        matches(self.service_token, offered)
    }

    pub fn has_metric(&self, name: &str) -> bool {
        self.metrics.iter().any(|metric| *metric.name == *name)
    }

    /// Each named metric is charged at its own price, and unless `flat` counts towards its ancestors too.
    pub fn cost(&self, usage: &[(&str, &str)], flat: bool) -> Result<Cost, Failure> {
        let (mut counts, mut money) = (vec![0u64; self.metrics.len()], Money::ZERO);
        for &(name, value) in usage {
            let position = self.metrics.iter().position(|metric| *metric.name == *name);
            let position =
                position.ok_or_else(|| quoting(Reason::MetricUnknown, "metric", name))?;
            let count =
                value.parse::<u32>().ok().filter(|_| !value.starts_with('+')).ok_or_else(|| {
                    Failure::from(Reason::UsageInvalid).saying(format!(
                        r#"usage value "{}" for metric "{name}" is invalid"#,
                        clip(value)
                    ))
                })?;
            money = money.saturating_add(self.metrics[position].price.times(count.into()));
            let lineage = std::iter::successors(Some(position), |&child| {
                self.metrics[child].parent.filter(|_| !flat)
            });
            lineage.for_each(|position| counts[position] += u64::from(count));
        }
        let metrics = self.metrics.iter().zip(&counts).skip(1).filter(|(_, count)| **count > 0);
        let metrics = metrics.map(|(metric, &count)| (metric.name.clone(), count)).collect();
        Ok(Cost { requests: counts[0], metrics, ..Cost::of_call(money, 0) })
    }

    /// Each metric that has children, with their names.
    pub fn hierarchy(&self) -> impl Iterator<Item = (&str, Vec<&str>)> {
        let children = |parent| {
            self.metrics
                .iter()
                .filter(|it| it.parent == Some(parent))
                .map(|it| &*it.name)
                .collect::<Vec<_>>()
        };
        let all = self
            .metrics
            .iter()
            .enumerate()
            .map(move |(position, metric)| (&*metric.name, children(position)));
        all.filter(|(_, children)| !children.is_empty())
    }
}

fn matches(expected: Option<[u8; 32]>, offered: &str) -> bool {
    expected.is_some_and(|expected| secret::matches(&expected, offered.as_bytes()))
}
