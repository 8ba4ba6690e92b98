//! Which service and which application a request is about.

use std::sync::Arc;

use super::masked;
use super::params::Params;
use crate::auth::Key;
use crate::catalog::{Api, Catalog, Service};
use crate::errors::threescale::{clip, quoting};
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;

pub fn service<'c>(
    catalog: &'c Catalog,
    params: &Params,
) -> Result<(&'c Arc<Api>, &'c Service), Failure> {
    let mut services = catalog.apis.iter().filter_map(|api| Some((api, api.service.as_ref()?)));
    let id = params.get("service_id");
    match (params.get("provider_key"), params.get("service_token")) {
        (Some(key), _) => {
            let mut owned =
                services.filter(|(_, service)| service.has_provider_key(key)).peekable();
            owned
                .peek()
                .ok_or_else(|| quoting(Reason::ProviderKeyInvalid, "provider key", &masked(key)))?;
            // Without an id it is the provider's first service.
            let found = owned.find(|(api, _)| id.is_none_or(|id| *api.id == *id));
            found.ok_or_else(|| quoting(Reason::ApiUnknown, "service id", id.unwrap_or_default()))
        }
        (None, Some(token)) => {
            let id = id.ok_or(Reason::ServiceIdMissing)?;
            let found =
                services.find(|(api, service)| *api.id == *id && service.has_service_token(token));
            let message = || {
                format!(
                    r#"service token "{}" or service id "{}" is invalid"#,
                    masked(token),
                    clip(id)
                )
            };
            found.ok_or_else(|| Failure::from(Reason::ServiceTokenInvalid).saying(message()))
        }
        (None, None) => Err(Reason::ServiceCredentialMissing.into()),
    }
}

pub struct Application {
    pub key: Arc<Key>,
    /// Whether the key that was sent with the application's id, if any, is still valid.
    pub validity: Result<(), Reason>,
    /// `user_key` both names an application and proves it.
    pub proven: bool,
}

pub fn application(gateway: &Gateway, api: &Api, params: &Params) -> Result<Application, Failure> {
    if params.get("user_id").is_some() {
        return Err(Reason::EndUsersUnsupported.into());
    }
    let (directory, clock) = (&gateway.auth.directory, &gateway.clock);
    let serves = |key: &Key| key.record.load().terms.grants(&api.id);
    match (params.get("user_key"), params.get("app_id")) {
        (Some(_), Some(_)) => Err(Reason::ApplicationAmbiguous.into()),
        (None, None) => {
            Err(Failure::from(Reason::KeyMissing).saying("either app_id or user_key is required"))
        }
        (Some(text), None) => {
            match directory.find(text.as_bytes(), clock).filter(|(key, _)| serves(key)) {
                Some((key, validity)) => Ok(Application { key, validity, proven: true }),
                None => Err(gateway.auth.unless_cut_off(quoting(
                    Reason::KeyUnknown,
                    "user key",
                    &masked(text),
                ))),
            }
        }
        (None, Some(id)) => {
            let unknown = || {
                Failure::from(Reason::ApplicationUnknown)
                    .saying(format!(r#"application with id="{}" was not found"#, clip(id)))
            };
            let key = directory
                .application(id)
                .filter(|key| serves(key))
                .ok_or_else(|| gateway.auth.unless_cut_off(unknown()))?;
            let by_text =
                params.get("app_key").and_then(|text| directory.find(text.as_bytes(), clock));
            Ok(match by_text.filter(|(other, _)| other.id == key.id) {
                Some((key, validity)) => Application { key, validity, proven: true },
                None => Application { validity: key.check_valid(None, clock), key, proven: false },
            })
        }
    }
}
