//! The vault contract's interface, as Callora-Contracts has it from commit 3828d940 to 0e143f8c.

use stellar_xdr::{InvokeContractArgs, ScAddress, ScMap, ScMapEntry, ScVal};

use super::rpc::ChainError;
use super::transaction::other;
use super::{Bid, Chain};
use crate::domain::Money;
use crate::store::{Settlement, Submission};

pub const UNAUTHORIZED: u32 = 3;
const PAUSED: u32 = 4;
pub const INSUFFICIENT_BALANCE: u32 = 5;
const EXCEEDS_MAX_DEDUCT: u32 = 7;
pub const DUPLICATE_REQUEST_ID: u32 = 29;

impl Chain {
    /// The balance, and the ledger at which it was read.
    pub fn balance(&self, contract: &str) -> Result<(Money, u32), ChainError> {
        let simulated = self.simulate(&invocation(contract, "balance", Vec::new())?)?;
        let units = i128::try_from(simulated.value)
            .map_err(|()| other("`balance` did not return an i128"))?;
        // Half the range leaves room for all that has been settled so far.
        Ok((
            Money::from_units(units.clamp(0, (i64::MAX / 2).into()) as i64),
            simulated.reply.latest_ledger,
        ))
    }

    pub fn is_processed(&self, contract: &str, id: &str) -> Result<bool, ChainError> {
        match self
            .simulate(&invocation(contract, "is_request_processed", vec![symbol(id)?])?)?
            .value
        {
            ScVal::Bool(processed) => Ok(processed),
            _ => Err(other("`is_request_processed` did not return a bool")),
        }
    }

    /// Why nothing could be deducted from this vault, if that is so. Other versions of the contract have
    /// the same `balance`, so this simulates a deduction that is too large, and sees how it is refused.
    pub fn obstacle(&self, contract: &str) -> Result<Option<&'static str>, ChainError> {
        let caller = ScVal::Address(ScAddress::Account(self.account()));
        let probe =
            invocation(contract, "deduct", vec![caller, i128::MAX.into(), symbol("probe")?])?;
        let outcome = match self.simulate(&probe) {
            Err(ChainError::Contract(INSUFFICIENT_BALANCE | EXCEEDS_MAX_DEDUCT)) => {
                self.is_processed(contract, "probe").map(drop)
            }
            Ok(_) => Err(ChainError::Trapped),
            Err(error) => Err(error),
        };
        Ok(Some(match outcome {
            Ok(()) => return Ok(None),
            Err(ChainError::Contract(UNAUTHORIZED)) => "`secret_key` is not its authorised caller",
            Err(ChainError::Contract(PAUSED)) => "it is paused",
            Err(ChainError::Contract(_) | ChainError::Trapped) => {
                "it is another version of the contract; see docs/billing.md for the one that is needed"
            }
            Err(error) => return Err(error),
        }))
    }

    /// Simulates and signs the deduction of `items`. Nothing is sent.
    pub fn prepare(
        &self,
        contract: &str,
        items: &[Settlement],
        bid: Bid,
    ) -> Result<Submission, ChainError> {
        let caller = ScVal::Address(ScAddress::Account(self.account()));
        let amount = |item: &Settlement| ScVal::from(i128::from(item.amount.units()));
        let call = match items {
            [item] => invocation(contract, "deduct", vec![caller, amount(item), symbol(&item.id)?]),
            _ => {
                let describe = |item: &Settlement| {
                    record([("amount", amount(item)), ("request_id", symbol(&item.id)?)])
                };
                let items = items.iter().map(describe).collect::<Result<Vec<_>, _>>()?;
                invocation(
                    contract,
                    "batch_deduct",
                    vec![caller, ScVal::Vec(Some(items.try_into()?))],
                )
            }
        }?;
        self.sign_call(&call, bid)
    }
}

fn invocation(
    contract: &str,
    function: &str,
    args: Vec<ScVal>,
) -> Result<InvokeContractArgs, ChainError> {
    let (contract_address, function_name) =
        (ScAddress::Contract(contract.parse()?), stellar_xdr::ScSymbol(function.try_into()?));
    Ok(InvokeContractArgs { contract_address, function_name, args: args.try_into()? })
}

fn symbol(text: &str) -> Result<ScVal, ChainError> {
    Ok(ScVal::Symbol(stellar_xdr::ScSymbol(text.try_into()?)))
}

/// A contract's struct is a map from its field names, which must be in order.
fn record(fields: [(&str, ScVal); 2]) -> Result<ScVal, ChainError> {
    let entries = fields.into_iter().map(|(name, val)| Ok(ScMapEntry { key: symbol(name)?, val }));
    Ok(ScVal::Map(Some(ScMap(entries.collect::<Result<Vec<_>, ChainError>>()?.try_into()?))))
}
