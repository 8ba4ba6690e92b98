//! Settings that are valid, and likely to lose the seller money.

use super::{Api, Catalog, Endpoint};
use crate::domain::{Money, Plan};

/// A tier that fewer calls than this can fill is easily held by calls that are never charged.
const TIER_CALLS_MIN: u64 = 1000;

impl Catalog {
    pub fn warnings(&self) -> Vec<String> {
        let mut all = Vec::new();
        for api in &self.apis {
            all.extend(of_models(api));
            all.extend(self.plans.iter().flat_map(|plan| of_tiers(api, plan)));
        }
        all
    }
}

fn of_models(api: &Api) -> Vec<String> {
    let (mut all, slug) = (Vec::new(), &api.slug);
    if !api.models.is_empty() && api.unlisted.is_none() {
        all.push(format!(
            "`{slug}` passes routes that nothing prices to its provider, with your credentials. \
             Set `unlisted = \"refuse\"`, and list your own routes as endpoints."
        ));
    }
    if api.failover.is_empty() && api.models.iter().any(|model| model.sources.len() > 1) {
        all.push(format!(
            "`{slug}` has no `failover`, so each model uses only its first provider."
        ));
    }
    all
}

fn of_tiers(api: &Api, plan: &Plan) -> Option<String> {
    let meter = api.endpoints.usual().meter()?;
    let (tiers, slug, plan) = (plan.tiers.get(meter)?, &api.slug, &plan.name);
    let sold: Vec<&Endpoint> =
        api.endpoints.iter().filter(|it| !it.metered && it.units_max() > 0).collect();
    let cheapest = sold.iter().map(|it| it.price).filter(|price| *price > Money::ZERO).min()?;
    if let Some(dearer) = sold.iter().find(|it| it.price > cheapest) {
        return Some(format!(
            "on the plan `{plan}`, the tiers replace the higher `price` of `{}` in `{slug}`. \
             Give it more `units` instead.",
            dearer.id
        ));
    }
    let held = sold.iter().map(|it| it.units_max()).max()?.saturating_mul(TIER_CALLS_MIN);
    let is_skippable = tiers
        .windows(2)
        .any(|pair| pair[0].price > pair[1].price && pair[0].size.unsigned_abs() < held);
    is_skippable.then(|| {
        format!(
            "on the plan `{plan}`, fewer than {TIER_CALLS_MIN} open calls to `{slug}` can hold a whole \
             tier, and others then get the next one's lower price."
        )
    })
}
