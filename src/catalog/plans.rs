//! Building the plans, and checking them against the APIs and each other.

use toml::Spanned;

use crate::config::{ApiConfig, Config, ConfigError, ConfigFile, PlanConfig, PlanTierConfig};
use crate::domain::{Money, Plan, Plans, Tier};

/// A call looks at each tier that is used up, so they must be few.
const TIERS_MAX: usize = 16;

pub fn build(config: &Config, source: &ConfigFile) -> Result<Plans, ConfigError> {
    for api in config.apis.iter().filter(|api| !api.sells_units()) {
        if let Some(meter) = &api.meter {
            return Err(source.error(meter.span(), no_units(api)));
        }
    }
    config.plans.iter().map(|(name, plan)| build_plan(name, plan, config, source)).collect()
}

/// Checks that `name` is a plan that an account can be put on without paying.
pub fn check_free(
    name: &Spanned<String>,
    config: &Config,
    source: &ConfigFile,
) -> Result<(), ConfigError> {
    let cause = match config.plans.get(name.get_ref()) {
        Some(plan) if plan.fee == Money::ZERO => return Ok(()),
        Some(_) => format!("`{name}` has a fee, which such an account cannot pay"),
        None => format!("no plan is called `{name}`"),
    };
    Err(source.error(name.span(), cause))
}

fn build_plan(
    name: &str,
    plan: &PlanConfig,
    config: &Config,
    source: &ConfigFile,
) -> Result<Plan, ConfigError> {
    let mut built = Plan {
        name: name.into(),
        limits: plan.limits(),
        fee: plan.fee,
        period: plan.period,
        tiers: Default::default(),
        overage: plan.overage.as_ref().is_none_or(|it| *it.get_ref()),
        credit: plan.credit,
        discount: plan.discount,
        public: plan.public,
        fallback: plan.fallback.clone().map(Spanned::into_inner),
    };
    for (meter, listed) in &plan.tiers {
        check_meter(meter.get_ref(), listed.len(), config)
            .map_err(|cause| source.error(meter.span(), cause))?;
        built.tiers.insert(meter.get_ref().as_str().into(), tiers(listed, source)?);
    }
    if let Some(overage) = plan.overage.as_ref().filter(|_| !built.overage && plan.tiers.is_empty())
    {
        let cause = "`overage = false` needs `tiers`; to stop at an amount, use `monthly_cost`";
        return Err(source.error(overage.span(), cause));
    }
    match &plan.fallback {
        Some(fallback) if plan.fee == Money::ZERO => {
            Err(source.error(fallback.span(), "`fallback` is for a plan with a `fee`"))
        }
        Some(fallback) => check_free(fallback, config, source).map(|()| built),
        None => Ok(built),
    }
}

fn check_meter(meter: &str, tiers: usize, config: &Config) -> Result<(), String> {
    if !(1..=TIERS_MAX).contains(&tiers) {
        return Err(format!("a meter has 1 to {TIERS_MAX} tiers"));
    }
    let by_the_unit = || config.apis.iter().filter(|api| api.sells_units());
    if by_the_unit().any(|api| api.meter() == meter) {
        return Ok(());
    }
    if let Some(api) = config.apis.iter().find(|api| api.meter() == meter) {
        return Err(no_units(api));
    }
    let known: Vec<_> = by_the_unit().map(|api| format!("`{}`", api.meter())).collect();
    Err(format!("no API has the meter `{meter}`; the meters are [{}]", known.join(", ")))
}

fn no_units(api: &ApiConfig) -> String {
    format!(
        "`{}` sells no units; include its tokens, tools or metrics with a plan's `credit`",
        api.id()
    )
}

fn tiers(
    listed: &[Spanned<PlanTierConfig>],
    source: &ConfigFile,
) -> Result<Vec<Tier>, ConfigError> {
    let (mut tiers, mut reached) = (Vec::new(), 0);
    for tier in listed {
        let PlanTierConfig { up_to, price } = *tier.get_ref();
        let up_to = up_to.map(u64::from);
        let end = up_to.and_then(|it| i64::try_from(it).ok()).unwrap_or(i64::MAX);
        if end <= reached {
            let cause =
                "each tier's `up_to` is above the one before, and only the last can lack it";
            return Err(source.error(tier.span(), cause));
        }
        tiers.push(Tier { up_to, price, size: end - reached });
        reached = end;
    }
    Ok(tiers)
}
