//! What an MCP API sells.

use crate::config::{ApiConfig, ConfigError, ConfigFile, NamedPrice, Unlisted};
use crate::domain::{Money, PROMPT_LABEL, RESOURCE_LABEL, TOOL_LABEL};
use crate::errors::Reason;
use crate::protocols::mcp::{Sale, Subject, uri};

/// Names are in lower case, since a server may read `Forecast` as `forecast`.
type Prices = Vec<(String, Money)>;

pub struct McpPrices {
    /// Of a tool that has no price of its own. `None` if those are refused.
    usual: Option<Money>,
    tools: Prices,
    prompts: Prices,
    resources: Prices,
}

impl McpPrices {
    /// `None` unless it is an MCP API.
    pub fn build(api: &ApiConfig, source: &ConfigFile) -> Result<Option<Self>, ConfigError> {
        let Some(protocol) = &api.protocol else {
            return match [&api.tools, &api.prompts, &api.resources].into_iter().flatten().next() {
                Some(stray) => {
                    Err(source.error(stray.name.span(), "this needs `protocol = \"mcp\"`"))
                }
                None => Ok(None),
            };
        };
        if !api.models.is_empty()
            || !api.endpoints.is_empty()
            || api.upstream_path.is_some()
            || api.websocket
        {
            let cause = "an MCP API has no `models`, `endpoints`, `upstream_path` or `websocket`";
            return Err(source.error(protocol.span(), cause));
        }
        let prices = |all: &[NamedPrice]| {
            let mut prices = Prices::new();
            for NamedPrice { name, price } in all {
                let lower = name.get_ref().to_lowercase();
                if prices.iter().any(|(other, _)| *other == lower) {
                    return Err(source
                        .error(name.span(), format!("`{}` has a price already", name.get_ref())));
                }
                prices.push((lower, *price));
            }
            Ok(prices)
        };
        let [tools, prompts, resources] =
            [&api.tools, &api.prompts, &api.resources].map(|it| prices(it));
        let is_refused = api.unlisted.as_ref().is_some_and(|it| *it.get_ref() == Unlisted::Refuse);
        let usual = (!is_refused).then_some(api.price);
        Ok(Some(Self { usual, tools: tools?, prompts: prompts?, resources: resources? }))
    }

    pub fn of_tool(&self, name: &str) -> Result<Sale, Reason> {
        let price = find(&self.tools, name).or(self.usual).ok_or(Reason::ToolUnlisted)?;
        Ok(Sale { label: [TOOL_LABEL, name].concat(), price })
    }

    /// `None` for what is free.
    pub fn of(&self, subject: Subject, name: &str) -> Result<Option<Sale>, Reason> {
        Ok(match subject {
            Subject::Tool => Some(self.of_tool(name)?),
            Subject::Prompt => find(&self.prompts, name)
                .map(|price| Sale { price, label: [PROMPT_LABEL, name].concat() }),
            Subject::Resource => self.of_resource(name),
        })
    }

    /// The dearest reading counts.
    fn of_resource(&self, uri: &str) -> Option<Sale> {
        let longest = |uri: &String| {
            let starts = self.resources.iter().filter(|(start, _)| uri.starts_with(start));
            starts.max_by_key(|(start, _)| start.len())
        };
        let readings = if self.resources.is_empty() { Vec::new() } else { uri::readings(uri) };
        let (start, price) = readings.iter().filter_map(longest).max_by_key(|it| it.1)?;
        Some(Sale { label: [RESOURCE_LABEL, start].concat(), price: *price })
    }
}

fn find(prices: &Prices, name: &str) -> Option<Money> {
    let name = name.trim().to_lowercase();
    prices.iter().find(|(known, _)| *known == name).map(|(_, price)| *price)
}
