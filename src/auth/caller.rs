//! Who a request comes from, and what they may reach.

use std::net::IpAddr;
use std::sync::Arc;

use smallvec::SmallVec;

use super::{Account, Key};
use crate::base::clock::Timestamp;
use crate::domain::{Layered, Limits, Owner, Plans, Purchase, in_scope};
use crate::errors::{Failure, Reason};
use crate::limits::{KeylessSubject, Limited, Quota, RateOwner, Rates};

#[derive(Clone)]
pub enum Caller {
    Key(Arc<Key>),
    Token {
        account: Arc<Account>,
        user: Option<Arc<str>>,
    },
    /// On a public API, known only by an address.
    Anonymous {
        subject: KeylessSubject,
        rates: Arc<Rates>,
        limits: Arc<Limits>,
    },
}

/// One set of limits that applies to a caller.
pub struct OwnerLimits<'a> {
    /// Who owns the quotas. An anonymous caller has none.
    pub owner: Option<Owner>,
    pub limited: Limited<'a>,
}

impl OwnerLimits<'_> {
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

    pub fn account(&self) -> Option<&Arc<Account>> {
        match self {
            Self::Key(key) => Some(&key.account),
            Self::Token { account, .. } => Some(account),
            Self::Anonymous { .. } => None,
        }
    }

    pub fn user(&self) -> Option<String> {
        match self {
            Self::Key(key) => key.record.load().terms.user.clone(),
            Self::Token { user, .. } => user.as_deref().map(str::to_owned),
            Self::Anonymous { .. } => None,
        }
    }

    /// `None` for an anonymous caller, whose calls leave no record.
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

    pub fn check_api(&self, api_id: &str) -> Result<(), Reason> {
        let granted = self.key().is_none_or(|key| key.record.load().terms.grants(api_id));
        granted.then_some(()).ok_or(Reason::KeyWrongApi)
    }

    /// All of `endpoints`, which a path could mean, must be in the key's scope.
    pub fn check_endpoints<'a>(
        &self,
        mut endpoints: impl Iterator<Item = &'a str>,
    ) -> Result<(), Reason> {
        let Some(key) = self.key().map(|key| key.record.load()) else { return Ok(()) };
        let Some(scope) = key.terms.scopes.endpoints.as_deref() else { return Ok(()) };
        let allowed = endpoints.all(|id| in_scope(Some(scope), id));
        allowed.then_some(()).ok_or(Reason::EndpointDenied)
    }

    pub fn may_use_model(&self, model: &str) -> bool {
        self.key()
            .is_none_or(|key| in_scope(key.record.load().terms.scopes.models.as_deref(), model))
    }

    pub fn check_tool(&self, tool: &str) -> Result<(), Reason> {
        let allows = |key: &Key| in_scope(key.record.load().terms.scopes.tools.as_deref(), tool);
        self.key().is_none_or(allows).then_some(()).ok_or(Reason::ToolDenied)
    }

    /// Runs `count` on the key's limits and then the account's, which all its keys share.
    pub fn with_limits<T>(
        &self,
        plans: &Plans,
        count: impl FnOnce(&[OwnerLimits<'_>]) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        if let Self::Anonymous { subject, rates, limits } = self {
            let limited = Limited {
                owner: RateOwner::Keyless(subject),
                rates,
                limits: Layered::only(limits),
            };
            return count(&[OwnerLimits { owner: None, limited }]);
        }
        let key = self.key().map(|key| (key, key.record.load()));
        let account = self.account().map(|account| (account, account.record.load()));
        let of_key = key.iter().map(|(key, it)| {
            let (terms, cap) = (&it.terms, it.settings.cap.as_ref());
            (Owner::Key(key.id), &key.rates, &terms.plan, &terms.limits, cap)
        });
        let of_account = account.iter().map(|(of, it)| {
            (Owner::Account(of.id), &of.rates, &it.terms.plan, &it.terms.limits, None)
        });
        let mut all = SmallVec::<[_; 2]>::new();
        for (owner, rates, plan, own, cap) in of_key.chain(of_account) {
            let limits = Layered::capped(plans.layer(plan.as_deref(), own.as_deref())?, cap);
            all.extend(limits.map(|limits| OwnerLimits {
                owner: Some(owner),
                limited: Limited { owner: RateOwner::Owner(owner), rates, limits },
            }));
        }
        count(&all)
    }
}
