//! What the store keeps for the portal: payments, sign-ins and identities. Every write is on disk
//! when it returns.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Serialize;

use super::{Page, Result};
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::domain::{AccountRecord, Money, Payment, PaymentState, Price, Reversal};

/// The most unfinished payments that an account may have begun within a day.
pub const OPEN_PAYMENTS_MAX: i64 = 100;

pub trait Payments {
    /// Also returns whether an earlier request with the same idempotency key made it.
    fn open_payment(&self, new: &NewPayment, now: Timestamp) -> Result<(Payment, bool)>;
    /// Returns the payment, with the first checkout that it was given.
    fn attach_checkout(
        &self,
        id: &str,
        external_id: &str,
        url: &str,
        due_at: Timestamp,
    ) -> Result<Payment>;
    /// Deletes a payment, unless it has a checkout.
    fn discard_payment(&self, id: &str) -> Result<()>;
    fn payment(&self, by: PaymentLookup<'_>) -> Result<Option<Payment>>;
    /// Those that have a checkout, newest first.
    fn payments(&self, account: AccountId, page: Page) -> Result<Vec<Payment>>;
    /// Moves a payment on to `state`, unless it is there or further already. Reaching `Paid` credits
    /// the account, less the reversals that have been reported under `reference`.
    fn advance_payment(
        &self,
        id: &str,
        state: PaymentState,
        reference: Option<&str>,
        now: Timestamp,
    ) -> Result<Moved>;
    /// Notes the reversal, and brings its payment's account into line if that has been credited.
    fn reverse_payment(&self, provider: &str, reversal: &Reversal, now: Timestamp)
    -> Result<Moved>;
    /// Takes some of the unfinished payments that are due, and puts each off by `pause(age)`.
    fn take_due_payments(
        &self,
        now: Timestamp,
        pause: fn(Duration) -> Duration,
    ) -> Result<Vec<Payment>>;
}

pub trait SignIns {
    /// `link` makes the link from a seed. Returns the seed, which an earlier request with the
    /// same idempotency key may have chosen.
    fn issue_link(
        &self,
        account: AccountId,
        idempotency_key: Option<&str>,
        link: &dyn Fn(i64) -> SignIn,
        now: Timestamp,
    ) -> Result<i64>;
    /// Spends the link and opens `session` for its account. False if there is no such link.
    fn redeem_link(&self, hash: &[u8; 32], session: SignIn, now: Timestamp) -> Result<bool>;
    /// False if the identity has no account.
    fn open_session(&self, identity: &Identity, session: SignIn) -> Result<bool>;
    /// The name of the session's account.
    fn session(&self, hash: &[u8; 32], now: Timestamp) -> Result<Option<String>>;
    fn end_session(&self, hash: &[u8; 32]) -> Result<()>;
    /// Ends every session and link of the account, and returns how many there were.
    fn end_sign_ins(&self, account: AccountId) -> Result<usize>;
}

pub trait Identities {
    /// Opens an account for the identity, unless it has one by now.
    fn sign_up(&self, new: &SignUp, now: Timestamp) -> Result<()>;
    fn identities(&self, account: AccountId) -> Result<Vec<Identity>>;
    fn add_identity(&self, account: AccountId, identity: &Identity) -> Result<()>;
    /// Also ends the account's sign-ins, since some may be that person's.
    fn remove_identity(&self, account: AccountId, subject: &str) -> Result<()>;
}

pub struct NewPayment {
    pub account: AccountId,
    pub provider: &'static str,
    pub price: Price,
    pub idempotency_key: Option<String>,
}

#[derive(Clone, Copy)]
pub enum PaymentLookup<'a> {
    Id(&'a str),
    Checkout { provider: &'a str, external_id: &'a str },
    Reference { provider: &'a str, reference: &'a str },
}

/// What a report about a payment did to its account.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Moved {
    pub credited: Money,
    /// Negative if an earlier reversal was undone.
    pub reversed: Money,
}

/// A session or a link.
#[derive(Clone, Copy)]
pub struct SignIn {
    pub hash: [u8; 32],
    pub expires_at: Timestamp,
}

/// A person, as an OpenID Connect provider names them.
#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct Identity {
    pub issuer: String,
    pub subject: String,
}

pub struct SignUp {
    pub identity: Identity,
    pub name: String,
    pub record: AccountRecord,
    pub trial_credit: Money,
    pub address: IpAddr,
    pub per_hour: NonZeroU32,
    pub per_address_per_day: NonZeroU32,
}
