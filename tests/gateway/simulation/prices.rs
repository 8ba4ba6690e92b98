//! What is for sale, and the configuration that sells it. Amounts are in units of 10^-7.

use super::dice::Dice;
use crate::support::JWT_SECRET;

pub const CENT: i64 = 100_000;
/// The one tool that has a price of its own.
pub const LISTED_TOOL: &str = "forecast";
/// Any translated request is longer, so a bridged call's reservation does not depend on its length.
pub const BRIDGE_INPUT_TOKENS_MAX: i64 = 20;

/// What a call of the API `units` reserves.
pub const UNITS_MAX: i64 = 4;

pub struct Plan {
    pub fee: i64,
    pub free_up_to: i64,
    pub cheap_up_to: i64,
    pub cheap_price: i64,
    pub credit: i64,
    pub has_overage: bool,
}

/// In rising order of fee. Each is named `p` and its position.
#[rustfmt::skip]
pub const PLANS: [Plan; 4] = [
    Plan { fee: 7 * CENT,  free_up_to: 5,  cheap_up_to: 11, cheap_price: 33_333, credit: 3 * CENT, has_overage: true },
    Plan { fee: 19 * CENT, free_up_to: 7,  cheap_up_to: 9,  cheap_price: 70_001, credit: CENT,     has_overage: false },
    Plan { fee: 31 * CENT, free_up_to: 13, cheap_up_to: 40, cheap_price: 12_345, credit: 9 * CENT, has_overage: true },
    Plan { fee: 53 * CENT, free_up_to: 29, cheap_up_to: 90, cheap_price: 9_999,  credit: 7 * CENT, has_overage: true },
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Prices {
    pub flat: i64,
    pub signed: i64,
    pub listed_tool: i64,
    pub other_tool: i64,
    pub hit: i64,
    pub export: i64,
    pub chat_fee: i64,
    pub million_input: i64,
    pub million_output: i64,
}

impl Prices {
    /// All seven decimals are used, so that a wrong rounding shows.
    pub fn roll(dice: &mut Dice) -> Self {
        Self {
            flat: dice.within(CENT..=4 * CENT),
            signed: dice.within(1..=4 * CENT),
            listed_tool: dice.within(5 * CENT..=20 * CENT),
            other_tool: dice.within(1..=2 * CENT),
            hit: dice.within(1..=2 * CENT),
            export: dice.within(3 * CENT..=9 * CENT),
            chat_fee: dice.within(0..=CENT),
            million_input: dice.within(100 * CENT..=2000 * CENT),
            million_output: dice.within(5000 * CENT..=15_000 * CENT),
        }
    }

    /// No timeout, breaker or throttle may act, since the model has no clock.
    pub fn config(&self, upstream: &str) -> String {
        let api = |slug: &str, price: i64| {
            format!(
                "[[apis]]\nslug = '{slug}'\nupstream = '{upstream}'\nprice = '{}'
                 timeout = '1h'\nbreaker.failures = 0",
                decimal(price)
            )
        };
        let model = format!(
            "after_hang_up = '0s'\n[[apis.models]]\nname = 'small'\ninput_price = '{}'\noutput_price = '{}'",
            decimal(self.million_input),
            decimal(self.million_output)
        );
        let (shop, signed) = (api("shop", self.flat), api("signed", self.signed));
        let (llm, bridge) = (api("llm", self.chat_fee), api("bridge", 0));
        let (tides, search) = (api("tides", self.other_tool), api("search", self.hit));
        let (listed_tool, export) = (decimal(self.listed_tool), decimal(self.export));
        let (units, plans) = (api("units", self.flat), plans());
        format!(
            "access_log = 'access.log'\ndrain_timeout = '1h'\njwt.secret = '{JWT_SECRET}'
             clients.auth_failures_per_minute = 0
             {plans}
             {units}\nunits = {{ header = 'X-Cost', max = {UNITS_MAX} }}
             {shop}\nwebsocket = true\nendpoints = [{{ path = '/free', price = 0 }}]
             {signed}\nauth = 'signed'
             {llm}\n{model}
             {bridge}\nbridge = 'responses'\n{model}\nmax_input_tokens = {BRIDGE_INPUT_TOKENS_MAX}
             {tides}\nprotocol = 'mcp'
             tools = [{{ name = '{LISTED_TOOL}', price = '{listed_tool}' }}]
             {search}\nprovider_key = 'provider'
             metrics = [{{ name = 'export', parent = 'hits', price = '{export}' }}]"
        )
    }
}

fn plans() -> String {
    let describe = |(position, plan): (usize, &Plan)| {
        let [fee, price, credit] = [plan.fee, plan.cheap_price, plan.credit].map(decimal);
        let Plan { free_up_to, cheap_up_to, has_overage, .. } = plan;
        format!(
            "[plans.p{position}]\nfee = {fee}\ncredit = {credit}\noverage = {has_overage}
             tiers.units = [{{ up_to = {free_up_to}, price = 0 }}, {{ up_to = {cheap_up_to}, price = {price} }}]\n"
        )
    };
    PLANS.iter().enumerate().map(describe).collect()
}

pub fn decimal(units: i64) -> String {
    let sign = if units < 0 { "-" } else { "" };
    format!("{sign}{}.{:07}", units.abs() / 10_000_000, units.abs() % 10_000_000)
}

pub fn units(decimal: &str) -> i64 {
    let (whole, fraction) = decimal.split_once('.').unwrap();
    format!("{whole}{fraction:0<7}").parse().unwrap()
}
