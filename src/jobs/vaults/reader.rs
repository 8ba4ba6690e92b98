//! Reading each vault's balance in turn, and checking first that it can be deducted from.

use std::sync::atomic::Ordering::SeqCst;

use super::{Job, JobError, Shared};
use crate::domain::Money;
use crate::gateway::Gateway;
use crate::protocols::soroban::Chain;
use crate::protocols::soroban::rpc::ChainError;

#[derive(Default)]
pub struct Reader;

impl Job for Reader {
    const HELD_UP: &str = "a vault's balance cannot be read";

    fn step(
        &mut self,
        gateway: &Gateway,
        chain: &Chain,
        shared: &Shared,
    ) -> Result<bool, JobError> {
        let (store, now) = (&gateway.store, gateway.clock.now());
        let due = shared
            .has_lease
            .load(SeqCst)
            .then(|| store.take_due_vault(now, now.after(chain.interval)));
        let Some(vault) = due.transpose()?.flatten() else { return Ok(false) };
        // It covers every deduction that `vault` shows. The store notices any that is later.
        let ledger_min = shared.ledger.load(SeqCst);
        shared.check_network(chain)?;
        let (balance, ledger) = match chain.balance(&vault.contract) {
            // The obstacle is named below.
            Err(ChainError::Trapped | ChainError::Contract(_)) => (None, ledger_min),
            read => read.map(|(balance, ledger)| (Some(balance), ledger))?,
        };
        let is_suspect = shared.suspects.lock().remove(&vault.id) || balance.is_none();
        let is_trusted = vault.read_at.is_some() && vault.collectable && !is_suspect;
        let obstacle = if is_trusted { None } else { chain.obstacle(&vault.contract)? };
        if let Some(cause) = obstacle.filter(|_| vault.collectable) {
            let (account, contract) = (&vault.account, &vault.contract);
            tracing::error!(
                account,
                contract,
                cause,
                "nothing can be deducted from a vault, so its account is not served"
            );
        }
        if ledger >= ledger_min && (balance.is_some() || obstacle.is_some()) {
            let unsettled_max = if obstacle.is_some() { Money::ZERO } else { chain.max_unsettled };
            let balance = balance.unwrap_or(vault.vault_balance);
            store.observe_vault(&vault, balance, unsettled_max, gateway.clock.now())?;
        }
        Ok(true)
    }
}
