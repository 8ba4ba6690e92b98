//! What an MCP API sells.

use percent_encoding::percent_decode_str;

use crate::config::{ApiConfig, ConfigError, ConfigFile, NamedPrice};
use crate::domain::{Money, PROMPT_LABEL, RESOURCE_LABEL, TOOL_LABEL};
use crate::protocols::mcp::Subject;

/// Names are in lower case, since a server may read `Forecast` as `forecast`.
type Prices = Vec<(String, Money)>;

pub struct McpPrices {
    /// Of a tool that has no price of its own.
    usual: Money,
    tools: Prices,
    prompts: Prices,
    resources: Prices,
}

/// What a message buys.
pub struct Sale {
    /// The entry's endpoint, such as `tool:forecast`.
    pub label: String,
    pub price: Money,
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
        Ok(Some(Self { usual: api.price, tools: tools?, prompts: prompts?, resources: resources? }))
    }

    pub fn of_tool(&self, name: &str) -> Sale {
        let price = find(&self.tools, name).unwrap_or(self.usual);
        Sale { label: [TOOL_LABEL, name].concat(), price }
    }

    /// `None` for what is free.
    pub fn of(&self, subject: Subject, name: &str) -> Option<Sale> {
        match subject {
            Subject::Tool => Some(self.of_tool(name)),
            Subject::Prompt => Some(Sale {
                price: find(&self.prompts, name)?,
                label: [PROMPT_LABEL, name].concat(),
            }),
            Subject::Resource => {
                // A server may decode the URI and resolve its dots, so the dearest reading counts.
                let decoded = percent_decode_str(name).decode_utf8_lossy();
                let resolved = url::Url::parse(&decoded).map(String::from).unwrap_or_default();
                let longest = |uri: &str| {
                    let uri = uri.to_lowercase();
                    self.resources
                        .iter()
                        .filter(|it| uri.starts_with(&it.0))
                        .max_by_key(|it| it.0.len())
                };
                let (start, price) = [name, &decoded, &resolved]
                    .into_iter()
                    .filter_map(longest)
                    .max_by_key(|it| it.1)?;
                Some(Sale { label: [RESOURCE_LABEL, start].concat(), price: *price })
            }
        }
    }
}

fn find(prices: &Prices, name: &str) -> Option<Money> {
    let name = name.trim().to_lowercase();
    prices.iter().find(|(known, _)| *known == name).map(|(_, price)| *price)
}
