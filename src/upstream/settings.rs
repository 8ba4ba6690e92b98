//! How to reach an API's upstream, with the defaults filled in.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use openssl::x509::X509;
use pingora::utils::tls::CertKey;

use crate::config::{
    ApiConfig, BreakerConfig, ConfigError, ConfigFile, HealthCheckConfig, Span, Target,
    UpstreamsConfig,
};

const RETRIES_MAX: u8 = 8;
const WEBSOCKET_IDLE: Duration = Duration::from_mins(10);

#[derive(Debug, PartialEq)]
pub struct UpstreamSettings {
    pub api: Box<str>,
    pub targets: Vec<Target>,
    pub shared: UpstreamsConfig,
    /// Trusted in place of the system's roots.
    pub ca: Option<Arc<Box<[X509]>>>,
    pub client_certificate: Option<ClientCertificate>,
    pub timeout: Duration,
    pub connect_timeout: Duration,
    /// How long an idle connection is kept. The default is below that of the common servers.
    pub keepalive: Duration,
    pub retries: u8,
    pub max_in_flight: Option<u32>,
    /// How long a WebSocket may be silent, if they are allowed.
    pub websocket_idle: Option<Duration>,
    pub breaker: BreakerConfig,
    pub health_check: Option<HealthCheckConfig>,
    /// What the operator adds to a call, and so to a health check.
    pub probe_headers: Vec<(HeaderName, HeaderValue)>,
}

#[derive(Debug)]
pub struct ClientCertificate(pub Arc<CertKey>);

impl PartialEq for ClientCertificate {
    /// A certificate has only one key.
    fn eq(&self, other: &Self) -> bool {
        self.0.leaf() == other.0.leaf() && self.0.intermediates() == other.0.intermediates()
    }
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
        let identity = match (&api.client_cert, &api.client_key) {
            (Some(cert), key) => Some(source.identity(cert, key.as_ref().unwrap_or(cert))?),
            (None, Some(key)) => {
                return Err(source.error(key.span(), "`client_key` needs `client_cert`"));
            }
            (None, None) => None,
        };
        // The official SDKs wait ten minutes for a model, and would repeat a call that we gave up on.
        let usual =
            Span::seconds(if api.models.is_empty() && api.protocol.is_none() { 30 } else { 600 });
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
            client_certificate: identity
                .map(|(chain, key)| ClientCertificate(CertKey::new(chain, key).into())),
            timeout,
            connect_timeout: api
                .connect_timeout
                .map_or(timeout.min(Duration::from_secs(5)), |span| span.0),
            keepalive: api.keepalive.unwrap_or(Span::seconds(1)).0,
            retries: api.retries.as_ref().map_or(2, |retries| *retries.get_ref()),
            max_in_flight: api.max_in_flight.map(Into::into),
            websocket_idle: api
                .websocket
                .then(|| api.websocket_idle.map_or(timeout.max(WEBSOCKET_IDLE), |span| span.0)),
            breaker: api.breaker.clone(),
            probe_headers: Vec::new(),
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
