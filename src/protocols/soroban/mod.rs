//! Settling on Stellar: an account may be backed by a Soroban vault in place of credits.
//!
//! The ledger mirrors the vault's balance, so calls are admitted as for any account and never wait
//! for the chain. What has been spent and not yet deducted there is unsettled, and is capped.

pub mod rpc;
mod transaction;
pub mod vault;

use std::time::Duration;

use ed25519_dalek::SigningKey;
use toml::Spanned;
pub use transaction::{Bid, result_name};

use crate::config::{ConfigError, ConfigFile, SorobanConfig, Span, WebUrl};
use crate::domain::Money;

/// The network, and the account that signs for the vaults.
pub struct Chain {
    rpc_url: WebUrl,
    pub passphrase: String,
    /// The vaults' authorised caller.
    key: SigningKey,
    /// Stellar takes one transaction per account and ledger, so each of these lends its sequence
    /// number to one more, and pays its fee. The first is `key`.
    channels: Vec<SigningKey>,
    rpc_timeout: Duration,
    /// In stroops.
    inclusion_fee: u32,
    max_fee: u32,
    /// Between settlements of a vault, and between readings of its balance.
    pub interval: Duration,
    pub max_deduct: Money,
    /// Per account.
    pub max_unsettled: Money,
    /// Calls that add up to less are not worth a fee.
    pub min_settlement: Money,
    /// How long a deduction's request waits for the chain.
    pub timeout: Duration,
}

impl Chain {
    pub fn build(config: &SorobanConfig, source: &ConfigFile) -> Result<Self, ConfigError> {
        let mut channels: Vec<SigningKey> = Vec::new();
        for secret in [&config.secret_key].into_iter().chain(&config.channel_keys) {
            let error = |cause| source.error(secret.span(), cause);
            let seed = stellar_strkey::ed25519::PrivateKey::from_string(secret.get_ref().expose())
                .map_err(|_| error("this is not a Stellar secret key, which starts with S"))?;
            let key = SigningKey::from_bytes(&seed.0);
            if channels.contains(&key) {
                return Err(error("this key is named twice"));
            }
            channels.push(key);
        }
        let min_settlement = config.min_settlement.as_ref();
        let is_too_high =
            |min: &&Spanned<Money>| min.get_ref().units() > config.max_unsettled.units() / 2;
        if let Some(min) = min_settlement.filter(is_too_high) {
            return Err(
                source.error(min.span(), "`min_settlement` is at most half of `max_unsettled`")
            );
        }
        let or_seconds = |span: Option<Span>, seconds| span.unwrap_or(Span::seconds(seconds)).0;
        Ok(Self {
            rpc_url: config.rpc_url.clone(),
            passphrase: config.passphrase.clone(),
            key: channels[0].clone(),
            channels,
            min_settlement: min_settlement.map_or(Money::ZERO, |min| *min.get_ref()),
            rpc_timeout: or_seconds(config.rpc_timeout, 5),
            inclusion_fee: config.inclusion_fee.unwrap_or(1000),
            max_fee: config.max_fee.unwrap_or(10_000_000),
            interval: or_seconds(config.interval, 10),
            max_deduct: config.max_deduct.filter(|&max| max > Money::ZERO).unwrap_or(Money::MAX),
            max_unsettled: config.max_unsettled,
            timeout: or_seconds(config.timeout, 20),
        })
    }
}

pub fn is_contract_address(text: &str) -> bool {
    text.parse::<stellar_xdr::ContractId>().is_ok()
}
