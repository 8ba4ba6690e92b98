//! Settling on Stellar: an account may be backed by a Soroban vault in place of credits.
//!
//! The ledger mirrors the vault's balance, so calls are admitted as for any account and never wait
//! for the chain. What has been spent and not yet deducted there is unsettled, and is capped.

pub mod rpc;
mod transaction;
pub mod vault;

use std::time::Duration;

use ed25519_dalek::SigningKey;

use crate::config::{ConfigError, ConfigFile, SorobanConfig, Span, WebUrl};
use crate::domain::Money;

/// The network, and the account that signs for the vaults.
pub struct Chain {
    rpc_url: WebUrl,
    pub passphrase: String,
    key: SigningKey,
    rpc_timeout: Duration,
    /// In stroops.
    inclusion_fee: u32,
    max_fee: u32,
    /// Between settlements of a vault, and between readings of its balance.
    pub interval: Duration,
    pub max_deduct: Money,
    /// Per account.
    pub max_unsettled: Money,
    /// How long a deduction's request waits for the chain.
    pub timeout: Duration,
}

impl Chain {
    pub fn build(config: &SorobanConfig, source: &ConfigFile) -> Result<Self, ConfigError> {
        let seed =
            stellar_strkey::ed25519::PrivateKey::from_string(config.secret_key.get_ref().expose())
                .map_err(|_| {
                    source.error(
                        config.secret_key.span(),
                        "`secret_key` is not a Stellar secret key, which starts with S",
                    )
                })?;
        let or_seconds = |span: Option<Span>, seconds| span.unwrap_or(Span::seconds(seconds)).0;
        Ok(Self {
            rpc_url: config.rpc_url.clone(),
            passphrase: config.passphrase.clone(),
            key: SigningKey::from_bytes(&seed.0),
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
