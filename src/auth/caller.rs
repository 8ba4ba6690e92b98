//! Who a request comes from, and what they may reach.

use std::net::IpAddr;
use std::sync::Arc;

use smallvec::SmallVec;

use super::records::in_scope;
use super::{Account, Key};
use crate::catalog::{Api, Readings};
use crate::clock::Timestamp;
use crate::errors::{Failure, Reason};
use crate::ledger::{Owner, Purchase};
use crate::limits::{Guest, Layered, Limited, Limits, Plans, Quota, Rates, Whose};

#[derive(Clone)]
pub enum Caller {
    Key(Arc<Key>),
    Token {
        account: Arc<Account>,
        user: Option<Arc<str>>,
    },
    /// On a public API, known only by an address.
    Guest {
        guest: Guest,
        rates: Arc<Rates>,
        limits: Arc<Limits>,
    },
}

/// One set of limits that applies to a caller.
pub struct Allotment<'a> {
    /// Whose quotas they are. A guest has none.
    pub owner: Option<Owner>,
    pub limited: Limited<'a>,
}

impl Allotment<'_> {
    pub fn add_quotas(&self, now: Timestamp, quotas: &mut Vec<Quota>) {
        self.owner
            .into_iter()
            .for_each(|owner| Quota::all(owner, self.limited.limits, now, quotas));
    }
}

impl Caller {
    pub fn key(&self) -> Option<&Key> {
        if let Self::Key(key) = self { Some(key) } else { None }
    }

    pub fn account(&self) -> Option<&Account> {
        match self {
            Self::Key(key) => Some(&key.account),
            Self::Token { account, .. } => Some(account),
            Self::Guest { .. } => None,
        }
    }

    pub fn user(&self) -> Option<String> {
        match self {
            Self::Key(key) => key.record.load().terms.user.clone(),
            Self::Token { user, .. } => user.as_deref().map(str::to_owned),
            Self::Guest { .. } => None,
        }
    }

    /// `None` for a guest, whose calls leave no record.
    pub fn purchase<'a>(
        &self,
        at: Timestamp,
        api: &'a str,
        endpoint: &'a str,
        request_id: &'a str,
    ) -> Option<Purchase<'a>> {
        Some(Purchase {
            at,
            account: self.account()?.id,
            key: self.key().map(|key| key.id),
            api,
            endpoint,
            request_id,
            metered: None,
        })
    }

    pub fn check_account(&self) -> Result<(), Reason> {
        let Some(account) = self.account().map(|account| account.record.load()) else {
            return Ok(());
        };
        if account.suspended {
            return Err(Reason::AccountSuspended);
        }
        if !account.banned_users.is_empty()
            && self.user().is_some_and(|user| account.banned_users.contains(&user))
        {
            return Err(Reason::UserBanned);
        }
        Ok(())
    }

    pub fn check_address(&self, client: IpAddr) -> Result<(), Reason> {
        let Some(key) = self.key().map(|key| key.record.load()) else { return Ok(()) };
        let allowed = key
            .terms
            .allowed_ips
            .as_ref()
            .is_none_or(|all| all.iter().any(|it| it.0.contains(&client)));
        allowed.then_some(()).ok_or(Reason::AddressDenied)
    }

    pub fn check_api(&self, api: &Api) -> Result<(), Reason> {
        let granted = self.key().is_none_or(|key| key.record.load().terms.grants(&api.id));
        granted.then_some(()).ok_or(Reason::KeyWrongApi)
    }

    /// Every endpoint that the path could mean must be in scope.
    pub fn check_path(&self, api: &Api, path: &Readings<'_>) -> Result<(), Reason> {
        let Some(key) = self.key().map(|key| key.record.load()) else { return Ok(()) };
        let Some(scope) = key.terms.scopes.endpoints.as_deref() else { return Ok(()) };
        let allowed =
            api.endpoints.candidates(path).all(|(_, endpoint)| in_scope(Some(scope), &endpoint.id));
        allowed.then_some(()).ok_or(Reason::EndpointDenied)
    }

    pub fn may_use_model(&self, model: &str) -> bool {
        self.key()
            .is_none_or(|key| in_scope(key.record.load().terms.scopes.models.as_deref(), model))
    }

    /// Runs `count` on the key's limits and then the account's, which all its keys share.
    pub fn with_limits<T>(
        &self,
        plans: &Plans,
        count: impl FnOnce(&[Allotment<'_>]) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        if let Self::Guest { guest, rates, limits } = self {
            let limited =
                Limited { whose: Whose::Guest(guest), rates, limits: Layered::only(limits) };
            return count(&[Allotment { owner: None, limited }]);
        }
        let key = self.key().map(|key| (key, key.record.load()));
        let account = self.account().map(|account| (account, account.record.load()));
        let of_key = key
            .iter()
            .map(|(key, it)| (Owner::Key(key.id), &key.rates, &it.terms.plan, &it.terms.limits));
        let of_account = account
            .iter()
            .map(|(of, it)| (Owner::Account(of.id), &of.rates, &it.terms.plan, &it.terms.limits));
        let mut all = SmallVec::<[_; 2]>::new();
        for (owner, rates, plan, own) in of_key.chain(of_account) {
            let limits = plans.layer(plan.as_deref(), own.as_deref())?;
            all.extend(limits.map(|limits| Allotment {
                owner: Some(owner),
                limited: Limited { whose: Whose::Owner(owner), rates, limits },
            }));
        }
        count(&all)
    }
}
