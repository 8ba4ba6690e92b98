//! Sessions, which are kept in the store so that every node knows them and can end them.

use std::sync::Arc;

use axum::Json;
use axum::extract::FromRequestParts;
use axum::response::{AppendHeaders, IntoResponse};
use http::HeaderMap;
use http::header::SET_COOKIE;
use http::request::Parts;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Answer, State, Visit};
use crate::api::rest::extract::Body;
use crate::auth::{Account, Caller, secret};
use crate::catalog::Portal;
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;

const SHOWN_ACCOUNT: &str = "tollgate-account";

/// Someone who is signed in.
pub struct Customer {
    pub account: Arc<Account>,
    pub portal: Arc<Portal>,
    session: [u8; 32],
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SignOut {
    #[serde(default)]
    everywhere: bool,
}

impl Customer {
    async fn find(
        gateway: &Arc<Gateway>,
        portal: Arc<Portal>,
        request: &HeaderMap,
    ) -> Answer<Option<Self>> {
        let Some(session) = portal.session_cookie.read(request).map(secret::hash) else {
            return Ok(None);
        };
        let look_up = move |gateway: &Gateway| {
            let Some(name) = gateway.store.session(&session, gateway.clock.now())? else {
                return Answer::Ok(None);
            };
            // Another node may have just opened the account, or made a key for it.
            gateway.auth.follow_store()?;
            Ok(gateway.auth.directory.account(&name))
        };
        Ok(gateway.off_thread(look_up).await?.map(|account| Self { account, portal, session }))
    }

    /// Another tab may have signed in to another account since the page was drawn.
    async fn shown(gateway: &Arc<Gateway>, visit: Visit, request: &HeaderMap) -> Answer<Self> {
        let customer = Self::find(gateway, visit.portal, request).await?;
        let is_shown =
            |it: &Self| request.get(SHOWN_ACCOUNT).is_none_or(|name| *name == *it.account.name);
        Ok(customer.filter(is_shown).ok_or(Reason::SignInRequired)?)
    }

    pub fn as_caller(&self) -> Caller {
        Caller::Token { account: self.account.clone(), user: None }
    }

    /// A suspended account can still look, and revoke its keys.
    pub fn check_active(&self) -> Answer<()> {
        Ok(self.as_caller().check_account()?)
    }

    /// A new key would escape whatever the operator has set on another. So such an account makes
    /// none, unless the operator has given it a number of its own.
    pub fn keys_max(&self) -> u16 {
        let usual = if self.account.has_restricted_key() { 0 } else { self.portal.keys_max };
        self.account.record.load().terms.max_keys.unwrap_or(usual)
    }
}

impl FromRequestParts<Arc<Gateway>> for Customer {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, gateway: &Arc<Gateway>) -> Answer<Self> {
        let visit = Visit::from_request_parts(request, gateway).await?;
        let customer = Self::shown(gateway, visit, &request.headers).await?;
        gateway.admission.pace_customer(customer.account.id).map(|()| customer)
    }
}

/// Being signed out is no error here.
pub async fn show(gateway: State, visit: Visit, request: HeaderMap) -> Answer<Json<Value>> {
    let account = Customer::find(&gateway, visit.portal, &request).await?.map(|it| it.account);
    let email = account.as_ref().and_then(|account| account.record.load().email.clone());
    Ok(Json(json!({ "account": account.as_ref().map(|account| &account.name), "email": email })))
}

/// It is not paced, so that whoever has stolen a session cannot keep its owner from ending it.
pub async fn end(
    gateway: State,
    visit: Visit,
    request: HeaderMap,
    Body(wish): Body<SignOut>,
) -> Answer<impl IntoResponse> {
    let Customer { account, portal, session } = Customer::shown(&gateway, visit, &request).await?;
    let end = move |gateway: &Gateway| match wish.everywhere {
        true => gateway.store.end_sign_ins(account.id).map(drop),
        false => gateway.store.end_session(&session),
    };
    gateway.off_thread(end).await?;
    Ok((AppendHeaders([(SET_COOKIE, portal.session_cookie.clear())]), Json(json!({}))))
}
