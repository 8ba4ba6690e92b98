//! What is for sale, and the configuration that sells it. Amounts are in units of 10^-7.

use super::dice::Dice;
use crate::support::JWT_SECRET;

pub const CENT: i64 = 100_000;
/// The one tool that has a price of its own.
pub const LISTED_TOOL: &str = "forecast";
/// Any translated request is longer, so a bridged call's reservation does not depend on its length.
pub const BRIDGE_INPUT_TOKENS_MAX: i64 = 20;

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
            "[[apis.models]]\nname = 'small'\ninput_price = '{}'\noutput_price = '{}'",
            decimal(self.million_input),
            decimal(self.million_output)
        );
        let (shop, signed) = (api("shop", self.flat), api("signed", self.signed));
        let (llm, bridge) = (api("llm", self.chat_fee), api("bridge", 0));
        let (tides, search) = (api("tides", self.other_tool), api("search", self.hit));
        let (listed_tool, export) = (decimal(self.listed_tool), decimal(self.export));
        format!(
            "access_log = 'access.log'\ndrain_timeout = '1h'\njwt.secret = '{JWT_SECRET}'
             clients.auth_failures_per_minute = 0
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

pub fn decimal(units: i64) -> String {
    let sign = if units < 0 { "-" } else { "" };
    format!("{sign}{}.{:07}", units.abs() / 10_000_000, units.abs() % 10_000_000)
}

pub fn units(decimal: &str) -> i64 {
    let (whole, fraction) = decimal.split_once('.').unwrap();
    format!("{whole}{fraction:0<7}").parse().unwrap()
}
