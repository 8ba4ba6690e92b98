//! `tollgate price`: what a sample request would cost, found by the code that prices real ones.

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;
use http::header::CONTENT_TYPE;
use http::request::Parts;

use super::{ConfigPath, print};
use crate::base::clock::Clock;
use crate::base::ids::AccountId;
use crate::catalog::{Api, Catalog, Endpoint, Route};
use crate::config::UnitSource;
use crate::domain::{AccountRecord, Cost, Discount, Money, Plan, Pricing, Tariff};
use crate::protocols::path::Readings;
use crate::server::Setup;

#[derive(Args)]
pub struct Options {
    /// The API's slug and the rest of the path, such as search/find?depth=deep, or the whole URL
    target: String,
    /// The default is GET, or POST with a body
    #[arg(long, short = 'X')]
    method: Option<String>,
    /// The request's JSON body
    #[arg(long, short, value_name = "JSON")]
    data: Option<String>,
    /// The account's plan
    #[arg(long)]
    plan: Option<String>,
    /// How many units of the API's meter the period has used already
    #[arg(long, value_name = "UNITS", default_value_t = 0)]
    used: u64,
    /// The account's own discount, such as 0.20
    #[arg(long, value_name = "FRACTION")]
    discount: Option<Money>,
    /// The units that the response reports, where it does. The default is the endpoint's `max`
    #[arg(long)]
    units: Option<u32>,
    /// For an API that is billed by the token
    #[arg(long)]
    model: Option<String>,
    #[arg(long, value_name = "COUNT", default_value_t = 1000, requires = "model")]
    input_tokens: u32,
    #[arg(long, value_name = "COUNT", default_value_t = 1000, requires = "model")]
    output_tokens: u32,
    /// For an MCP API
    #[arg(long, conflicts_with = "model")]
    tool: Option<String>,
    #[command(flatten)]
    file: ConfigPath,
}

/// Lines of a name and a text.
#[derive(Default)]
struct Explanation(Vec<String>);

pub fn run(options: &Options) -> Result<()> {
    let catalog = Setup::load(&options.file.config, None)?.catalog;
    let plan = catalog.plans.find(options.plan.as_deref());
    let plan = plan.map_err(|unknown| anyhow!("{}", unknown.cause().unwrap_or_default()))?;
    let mut record = AccountRecord::default();
    let discount = options
        .discount
        .map_or(Ok(plan.map(|it| it.discount).unwrap_or_default()), Discount::try_from);
    record.terms.discount = Some(discount.map_err(|cause| anyhow!(cause))?);
    let tariff = Tariff::of(AccountId(0), &record, plan, Clock::default().now());
    let tariff = tariff.context("the account has no tariff")?;

    let mut explanation = Explanation::default();
    let cost = cost_of(&catalog, options, &mut explanation)?;
    let mut used = options.used;
    let pricing = tariff.price(&cost, |_, tier, wanted| {
        let gone = used.min(tier.size.unsigned_abs());
        used -= gone;
        wanted.min(tier.size.unsigned_abs() - gone)
    });
    if let Some(plan) = plan {
        explanation.add("Plan", describe(plan));
    }
    let has_tiers = tariff.tiers_for(&cost).is_some();
    if has_tiers && pricing.units_at_list() > 0 && !tariff.sells_overage() {
        explanation.add("Refused", "it would pass the last tier, and `overage` is false");
    } else {
        explanation.add_pricing(&pricing);
        explanation.add("Cost", pricing.total());
        if pricing.total() > Money::ZERO && tariff.credit_claim().is_some() {
            explanation
                .add("Paid from", "the plan's credit while that lasts, and then the balance");
        }
    }
    print(explanation.0.join("\n"))
}

fn cost_of(catalog: &Catalog, options: &Options, explanation: &mut Explanation) -> Result<Cost> {
    let head = sample(options)?;
    let Route::Api { api, rest_at } = catalog.route(head.uri.path()) else {
        bail!("no API is served at {}", head.uri.path());
    };
    explanation.add("API", &api.slug);
    if let Some(prices) = &api.mcp {
        let tool = options
            .tool
            .as_deref()
            .context("an MCP API is priced by the tool; name one with --tool")?;
        explanation.add("Tool", tool);
        let sale = prices.of_tool(tool).ok().context("it has no price, and would be refused")?;
        return Ok(Cost::of_call(sale.price, 0));
    }
    let endpoint = endpoint_of(api, &head, rest_at, options, explanation)?;
    let cost = endpoint.cost_of(units_of(endpoint, options, explanation)?);
    match &options.model {
        Some(name) => {
            let model = api
                .model_known_as(name)
                .with_context(|| format!("the API has no model `{name}`"))?;
            let (input, output) = (options.input_tokens, options.output_tokens);
            explanation
                .add("Tokens", format_args!("{input} in and {output} out, of {}", model.name));
            let tokens = model.price_of(input.into(), output.into());
            Ok(Cost::of_call(tokens.saturating_add(cost.money), 0))
        }
        None if endpoint.metered => bail!("this is billed by the token; name a model with --model"),
        None => Ok(cost),
    }
}

fn sample(options: &Options) -> Result<Parts> {
    let is_whole = options.target.starts_with('/')
        || options.target.starts_with("http://")
        || options.target.starts_with("https://");
    let target =
        if is_whole { options.target.clone() } else { format!("/v1/call/{}", options.target) };
    let implied = if options.data.is_some() { "POST" } else { "GET" };
    let method = options.method.as_deref().unwrap_or(implied).to_ascii_uppercase();
    let request = http::Request::builder()
        .method(&*method)
        .uri(target)
        .header(CONTENT_TYPE, "application/json");
    Ok(request.body(()).context("that is not a valid request")?.into_parts().0)
}

fn endpoint_of<'a>(
    api: &'a Api,
    head: &Parts,
    rest_at: usize,
    options: &Options,
    explanation: &mut Explanation,
) -> Result<&'a Endpoint> {
    let path = Readings::of(&head.uri.path()[rest_at..])
        .context("the path is ambiguous, and would be refused")?;
    let mut candidates = api.endpoints.candidates(&path, head);
    candidates.narrow(candidates
        .apply_conditions(head, options.data.clone().unwrap_or_default().into())(
    ));
    let chosen = api.check_method(&head.method).and_then(|()| candidates.choose());
    let endpoint = &api.endpoints
        [chosen.map_err(|refusal| anyhow!("it would be refused: {}", refusal.message()))?];
    explanation.add("Endpoint", &endpoint.id);
    for other in candidates.iter().filter(|it| it.id != endpoint.id) {
        explanation
            .add("", format_args!("it could also be read as {}, which costs no more", other.id));
    }
    Ok(endpoint)
}

fn units_of(endpoint: &Endpoint, options: &Options, explanation: &mut Explanation) -> Result<u64> {
    let max = endpoint.units_max();
    let place = match endpoint.unit_source() {
        Some(UnitSource::Header(name)) => format!("the header {name}"),
        Some(UnitSource::Json(pointer)) => format!("the JSON at \"{pointer}\""),
        None if options.units.is_some() => {
            bail!("this endpoint always uses {max}, so --units does not apply")
        }
        None => return Ok(max),
    };
    explanation.add("Reserves", format_args!("{}, and settles what {place} reports", counted(max)));
    Ok(options.units.map_or(max, u64::from))
}

fn describe(plan: &Plan) -> String {
    match plan.fee {
        Money::ZERO => plan.name.clone(),
        fee => format!("{}, for {fee} a {}", plan.name, plan.period.name()),
    }
}

fn counted(units: u64) -> String {
    format!("{units} unit{}", if units == 1 { "" } else { "s" })
}

impl Explanation {
    fn add(&mut self, name: &str, text: impl std::fmt::Display) {
        self.0.push(format!("{name:<10} {text}"));
    }

    fn add_pricing(&mut self, pricing: &Pricing) {
        for it in &pricing.tiers {
            self.add(
                &format!("Tier {}", it.tier),
                format_args!("{} at {}", counted(it.units), it.price),
            );
        }
        match (pricing.units, pricing.units_at_list()) {
            (None, _) => self.add("List", pricing.list_price),
            (Some(0), _) => return self.add("List", "no units"),
            (_, 0) => return,
            (_, units) => {
                self.add("List", format_args!("{} at {}", counted(units), pricing.list_price))
            }
        }
        if !pricing.discount.is_zero() {
            self.add("Discount", format_args!("{} of the list price", pricing.discount));
        }
    }
}
