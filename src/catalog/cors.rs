//! Which web pages may call an API from a browser.

use std::time::Duration;

use http::HeaderValue;

use crate::config::{CorsConfig, Origin};

#[derive(Clone, Debug)]
pub struct Cors {
    origins: Vec<Origin>,
    pub max_age: Duration,
}

impl Cors {
    pub fn build(config: &CorsConfig) -> Self {
        Self {
            origins: config.origins.0.iter().map(|origin| origin.0.clone()).collect(),
            max_age: config.max_age.map_or(Duration::from_mins(10), |span| span.0),
        }
    }

    /// The `Access-Control-Allow-Origin` for a page at `origin`, if it may call.
    pub fn grant(&self, origin: &HeaderValue) -> Option<HeaderValue> {
        self.origins.iter().find_map(|allowed| match allowed.0.as_str() {
            "*" => Some(HeaderValue::from_static("*")),
            allowed => (origin == allowed).then(|| origin.clone()),
        })
    }
}
