//! One endpoint: the requests that it describes, and what each of them uses.

use std::sync::Arc;

use http::Method;
use schemars::JsonSchema;
use serde::Serialize;
use toml::Spanned;

use super::template::PathTemplate;
use crate::config::{
    ApiConfig, ConfigError, ConfigFile, EndpointConfig, UnitRule, UnitSource, WhenConfig,
};
use crate::domain::{Cost, Money, Units};
use crate::protocols::conditions::{Condition, text_of};
use crate::protocols::pattern::Pattern;

const CONDITIONS_MAX: usize = 8;
const USUAL_ID: &str = "default";

#[derive(Clone, Debug)]
pub struct Endpoint {
    pub id: Box<str>,
    /// As it was written. The endpoint that takes all other requests has none.
    path: Option<Box<str>>,
    pub pattern: Pattern,
    /// Empty for any method.
    pub methods: Vec<Method>,
    pub conditions: Vec<Condition>,
    /// Of one unit.
    pub price: Money,
    pub units: UnitRule,
    /// `None` unless some plan has tiers for it.
    meter: Option<Arc<str>>,
    /// Whether its API has models, and bills its calls by the token.
    pub metered: bool,
    pub upstream_path: Option<Arc<PathTemplate>>,
}

/// An endpoint as a price list shows it.
#[derive(Clone, Serialize, JsonSchema)]
pub struct EndpointView {
    id: Box<str>,
    pub path: Option<Box<str>>,
    methods: Vec<String>,
    /// Such as `depth=deep`, or `/depth=deep` for a JSON field.
    when: Vec<String>,
    /// The list price of one unit.
    price: Money,
    /// If the response reports them, this is how many are reserved.
    units: u64,
    units_reported: bool,
    /// The list price of those units.
    call_price: Money,
}

impl Endpoint {
    /// The endpoint of every request that no other describes.
    pub fn usual(
        api: &ApiConfig,
        meter: Option<Arc<str>>,
        source: &ConfigFile,
    ) -> Result<Self, ConfigError> {
        let mut endpoint = Self {
            id: USUAL_ID.into(),
            path: None,
            pattern: Pattern::default(),
            methods: Vec::new(),
            conditions: Vec::new(),
            price: api.price,
            units: UnitRule::Fixed(1),
            meter,
            metered: !api.models.is_empty(),
            upstream_path: template(api, &api.upstream_path, source)?,
        };
        endpoint.set_units(api, &api.units, source)?;
        Ok(endpoint)
    }

    /// Takes from `self`, the API's usual endpoint, whatever `config` leaves out.
    pub fn refined(
        &self,
        api: &ApiConfig,
        config: &EndpointConfig,
        source: &ConfigFile,
    ) -> Result<Self, ConfigError> {
        let (path, is_unmetered) = (config.path.get_ref(), config.metered == Some(false));
        // An unmetered endpoint must not lead to the path at which tokens are sold.
        let inherited = self.upstream_path.clone().filter(|_| !is_unmetered);
        let mut endpoint = Self {
            path: Some(path.as_str().into()),
            pattern: path.parse().map_err(|cause| source.error(config.path.span(), cause))?,
            methods: methods(api, config, source)?,
            price: config.price.unwrap_or(self.price),
            metered: self.metered && !is_unmetered,
            upstream_path: template(api, &config.upstream_path, source)?.or(inherited),
            ..self.clone()
        };
        if let Some(when) = &config.when {
            let built = conditions(when.get_ref());
            endpoint.conditions = built.map_err(|cause| source.error(when.span(), cause))?;
        }
        // What the seller gives away must not use up a plan's units, or take a tier's price.
        if config.price == Some(Money::ZERO) {
            endpoint.units = UnitRule::Fixed(0);
        }
        endpoint.set_units(api, &config.units, source)?;
        endpoint.id =
            config.id.as_ref().map_or(endpoint.describe(), |it| it.get_ref().0.clone()).into();
        Ok(endpoint)
    }

    fn set_units(
        &mut self,
        api: &ApiConfig,
        units: &Option<Spanned<UnitRule>>,
        source: &ConfigFile,
    ) -> Result<(), ConfigError> {
        let Some(units) = units else { return Ok(()) };
        if self.metered || !api.sells_units() {
            let cause =
                "`units` is not for calls that are billed by the token, the tool or the metric";
            return Err(source.error(units.span(), cause));
        }
        self.units = units.get_ref().clone();
        Ok(())
    }

    /// Such as `POST /find?depth=deep`.
    fn describe(&self) -> String {
        let EndpointView { path, methods, when, .. } = self.view();
        let described =
            format!("{} {}?{}", methods.join(","), path.unwrap_or_default(), when.join("&"));
        described.trim_start().trim_end_matches('?').into()
    }

    pub fn view(&self) -> EndpointView {
        EndpointView {
            id: self.id.clone(),
            path: self.path.clone(),
            methods: self.methods.iter().map(Method::to_string).collect(),
            when: self.conditions.iter().map(Condition::to_string).collect(),
            price: self.price,
            units: self.units_max(),
            units_reported: self.unit_source().is_some(),
            call_price: self.price.times(self.units_max()),
        }
    }

    pub fn path(&self) -> Option<&str> {
        self.path.as_deref()
    }

    pub fn is_usual(&self) -> bool {
        self.path.is_none()
    }

    pub fn meter(&self) -> Option<&Arc<str>> {
        self.meter.as_ref()
    }

    pub fn units_max(&self) -> u64 {
        let (UnitRule::Fixed(max) | UnitRule::Reported { max, .. }) = self.units;
        max
    }

    pub fn unit_source(&self) -> Option<&UnitSource> {
        if let UnitRule::Reported { source, .. } = &self.units { Some(source) } else { None }
    }

    /// What a call that uses this many units takes.
    pub fn cost_of(&self, count: u64) -> Cost {
        if self.metered {
            return Cost::of_call(self.price.times(count), 0);
        }
        let (meter, is_reported) = (self.meter.clone(), self.unit_source().is_some());
        Cost::of_units(Units { count, price: self.price, meter, is_reported })
    }

    pub fn is_twin_of(&self, other: &Self) -> bool {
        let shares_a_method = self.methods.iter().any(|method| other.methods.contains(method));
        self.pattern == other.pattern
            && self.conditions == other.conditions
            && (self.methods == other.methods || shares_a_method)
    }

    /// Whether it is a special case of `other`, so that a request that is surely this is not that.
    pub fn refines(&self, other: &Self) -> bool {
        let has_its_conditions = other.conditions.iter().all(|it| self.conditions.contains(it));
        let is_narrower = !other.pattern.is_within(&self.pattern)
            || self.conditions.len() > other.conditions.len()
            || (other.methods.is_empty() && !self.methods.is_empty());
        has_its_conditions && self.pattern.is_within(&other.pattern) && is_narrower
    }

    /// Whether a call that the upstream serves as `other` costs no less when it is charged as this.
    pub fn covers(&self, other: &Self) -> bool {
        let count = match self.unit_source() {
            Some(source) if Some(source) == other.unit_source() => {
                return self.price >= other.price;
            }
            // The other's response would have no report.
            Some(_) => 1,
            None => self.units_max(),
        };
        count >= other.units_max()
            && self.price.times(count) >= other.price.times(other.units_max())
    }
}

fn template(
    api: &ApiConfig,
    text: &Option<Spanned<String>>,
    source: &ConfigFile,
) -> Result<Option<Arc<PathTemplate>>, ConfigError> {
    let Some(text) = text else { return Ok(None) };
    let parsed = PathTemplate::parse(text.get_ref(), !api.models.is_empty());
    parsed.map(|it| Some(it.into())).map_err(|cause| source.error(text.span(), cause))
}

fn methods(
    api: &ApiConfig,
    config: &EndpointConfig,
    source: &ConfigFile,
) -> Result<Vec<Method>, ConfigError> {
    let Some(listed) = &config.methods else { return Ok(Vec::new()) };
    let (methods, allowed) = (listed.get_ref().in_upper_case(), api.allowed_methods());
    if let Some(stray) = methods.iter().find(|it| it.as_str().contains(['*', '|'])) {
        let cause = format!("`{stray}` is not a method; leave `methods` out for any method");
        return Err(source.error(listed.span(), cause));
    }
    match methods.iter().find(|it| !allowed.is_empty() && !allowed.contains(it)) {
        Some(stray) => {
            Err(source.error(listed.span(), format!("the API's `methods` do not allow {stray}")))
        }
        None => Ok(methods),
    }
}

fn conditions(when: &WhenConfig) -> Result<Vec<Condition>, &'static str> {
    let mut values = when.query.values().chain(when.json.values());
    if !(1..=CONDITIONS_MAX).contains(&values.clone().count()) {
        return Err("`when` names 1 to 8 parameters, in `query` or `json`");
    }
    if values.any(|value| value.is_array() || value.is_object()) {
        return Err(
            "a value in `when` is text, a number or a boolean; give each value its own endpoint",
        );
    }
    let mut all = Vec::new();
    for (name, value) in &when.query {
        all.push(Condition::Query(name.clone(), text_of(value)));
    }
    for (pointer, value) in &when.json {
        all.push(Condition::Json(pointer.parse()?, value.clone()));
    }
    Ok(all)
}
