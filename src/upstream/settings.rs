//! How to reach an API's upstream, with the defaults filled in.

use std::sync::Arc;
use std::time::Duration;

use openssl::x509::X509;

use crate::config::{
    ApiConfig, BreakerConfig, ConfigError, ConfigFile, HealthCheckConfig, Span, Target,
    UpstreamsConfig,
};

pub const RETRIES_MAX: u8 = 8;

#[derive(Debug, PartialEq)]
pub struct UpstreamSettings {
    pub api: Box<str>,
    pub targets: Vec<Target>,
    pub shared: UpstreamsConfig,
    /// Trusted in place of the system's roots.
    pub ca: Option<Arc<Box<[X509]>>>,
    pub timeout: Duration,
    pub connect_timeout: Duration,
    /// How long an idle connection is kept. The default is below that of the common servers.
    pub keepalive: Duration,
    pub retries: u8,
    pub max_in_flight: Option<u32>,
    pub websocket: bool,
    pub breaker: BreakerConfig,
    pub health_check: Option<HealthCheckConfig>,
}

impl UpstreamSettings {
    pub fn build(
        api: &ApiConfig,
        targets: Vec<Target>,
        shared: &UpstreamsConfig,
        source: &ConfigFile,
    ) -> Result<Self, ConfigError> {
        if let Some(retries) =
            api.retries.as_ref().filter(|retries| *retries.get_ref() > RETRIES_MAX)
        {
            return Err(source.error(retries.span(), format!("`retries` is at most {RETRIES_MAX}")));
        }
        let ca = api.ca.as_ref().map(|file| source.certificates(file)).transpose()?;
        // The official SDKs wait ten minutes for a model, and would repeat a call that we gave up on.
        let usual = Span::seconds(if api.models.is_empty() { 30 } else { 600 });
        let timeout = api.timeout.unwrap_or(usual).0;

        Ok(Self {
            api: api.id().into(),
            // With one target a check could only turn a 502 into a 503, which the breaker does.
            health_check: api
                .health_check
                .clone()
                .or_else(|| (targets.len() > 1).then(Default::default)),
            targets,
            shared: shared.clone(),
            ca: ca.map(|certificates| Arc::new(certificates.into())),
            timeout,
            connect_timeout: api
                .connect_timeout
                .map_or(timeout.min(Duration::from_secs(5)), |span| span.0),
            keepalive: api.keepalive.unwrap_or(Span::seconds(1)).0,
            retries: api.retries.as_ref().map_or(2, |retries| *retries.get_ref()),
            max_in_flight: api.max_in_flight.map(Into::into),
            websocket: api.websocket,
            breaker: api.breaker,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_model_gets_as_long_as_its_sdks_wait() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let source = ConfigFile::read(file.path()).unwrap();
        let timeout = |more: &str| {
            let api: ApiConfig = toml::from_str(&format!("slug = 'a'\n{more}")).unwrap();
            UpstreamSettings::build(&api, Vec::new(), &Default::default(), &source).unwrap().timeout
        };
        let models = "models = [{ name = 'm', input_price = 1 }]";
        let all = ["", models, &format!("timeout = '5s'\n{models}")].map(timeout);
        assert_eq!(all.map(|it| it.as_secs()), [30, 600, 5]);
    }
}
