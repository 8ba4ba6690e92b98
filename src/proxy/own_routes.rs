//! The routes that Tollgate answers by itself, each handed to the module that knows it.

use http::Method;
use http::header::AUTHORIZATION;
use serde_json::json;

use super::admit::Decision;
use super::body::Trust;
use super::incoming::Incoming;
use crate::api::{account, billing, threescale, top_ups};
use crate::auth::Caller;
use crate::catalog::Operation;
use crate::errors::{Dialect, Failure, Reason, Reply};
use crate::ledger::ChargeWriter;

/// For load balancers, and so for anyone: it says nothing of why.
pub fn status(code: u16, word: &str) -> Reply {
    Reply::json(code, &json!({ "status": word }))
}

impl Incoming<'_> {
    pub async fn serve_3scale(
        &mut self,
        operation: Operation,
        charge_writer: ChargeWriter<'_>,
    ) -> Result<Decision, Failure> {
        self.call.dialect = Dialect::ThreeScale;
        let body = self.whole_body(threescale::BODY_BYTES_MAX, Trust::Unknown).await;
        let body = body.map_err(|failure| match failure.reason {
            Reason::BodyTooLarge => failure.saying("a request can have at most 8 MiB"),
            _ => failure,
        })?;
        let request = threescale::Request::new(
            self.gateway,
            self.catalog,
            charge_writer,
            self.call.id.as_str(),
            operation,
        );
        let (reply, outcome) =
            request.serve(self.session.req_header(), body, self.call.client).await;
        (self.call.api, self.call.caller, self.call.failure) =
            (outcome.api, outcome.caller, outcome.failure);
        self.call.paid(outcome.receipt);
        Ok(Decision::Answer(reply.into()))
    }

    pub fn answer_probe(&self, reply: Reply) -> Result<Decision, Failure> {
        let methods = [Method::GET, Method::HEAD];
        if !methods.contains(&self.session.req_header().method) {
            return Err(Failure::method_not_allowed(&methods));
        }
        Ok(Decision::Answer(reply.into()))
    }

    pub async fn read_statement(&mut self) -> Result<Decision, Failure> {
        let caller = self.authenticate(&self.catalog.account_auth).await?;
        self.require(Method::GET)?;
        Ok(Decision::Answer(Reply::json(200, &account::read(self.gateway, caller).await?).into()))
    }

    pub async fn order_top_up(&mut self) -> Result<Decision, Failure> {
        self.call.dialect = Dialect::Callora;
        let caller = self.authenticate(&self.catalog.account_auth).await?;
        self.require(Method::POST)?;
        let body = self.whole_body(top_ups::BODY_BYTES_MAX, Trust::Proven).await?;
        let account = caller.account().ok_or(Reason::KeyMissing)?;
        Ok(Decision::Answer(
            top_ups::order_with_key(self.gateway, account, self.headers(), &body).await?.into(),
        ))
    }

    pub async fn deduct(&mut self) -> Result<Decision, Failure> {
        let caller = self.authenticate_for_billing(Method::POST).await?;
        let body = self.whole_body(billing::BODY_BYTES_MAX, Trust::Proven).await?;
        let (reply, charged) =
            billing::deduct(self.gateway, self.catalog, caller, self.headers(), &body).await?;
        self.call.charged = charged;
        Ok(Decision::Answer(reply.into()))
    }

    pub async fn read_deduction(&mut self, id_at: usize) -> Result<Decision, Failure> {
        let caller = self.authenticate_for_billing(Method::GET).await?;
        let id = self.session.req_header().uri.path().get(id_at..).unwrap_or_default();
        Ok(Decision::Answer(
            billing::look_up(self.gateway, caller.account().ok_or(Reason::Internal)?, id)
                .await?
                .into(),
        ))
    }

    /// By token alone, which in this contract need not have an `exp`.
    async fn authenticate_for_billing(&mut self, method: Method) -> Result<Caller, Failure> {
        self.call.dialect = Dialect::Callora;
        self.require(method)?;
        let jwt = self
            .catalog
            .account_auth
            .jwt
            .as_ref()
            .filter(|_| self.headers().contains_key(AUTHORIZATION));
        let proven = jwt
            .ok_or(Reason::BillingUnauthenticated)?
            .authenticate(&self.gateway.auth, self.headers(), &[], false)
            .await;
        let caller = proven.map_err(|failure| self.gateway.throttle(self.call.client, failure))?;
        self.call.caller = Some(caller.clone());
        caller.check_account()?;
        Ok(caller)
    }

    pub fn require(&self, method: Method) -> Result<(), Failure> {
        (self.session.req_header().method == method)
            .then_some(())
            .ok_or_else(|| Failure::method_not_allowed(&[method]))
    }
}
