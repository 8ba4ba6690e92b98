//! Simulating, signing and sending a transaction that calls a contract.

use ed25519_dalek::{Signer, SigningKey};
use serde_json::json;
use stellar_xdr::{
    AccountId, DecoratedSignature, HostFunction, InvokeContractArgs, InvokeHostFunctionOp,
    LedgerEntryData, LedgerKey, LedgerKeyAccount, Limits, Memo, MuxedAccount, Operation,
    OperationBody, Preconditions, PublicKey, ReadXdr, ScVal, SignatureHint,
    SorobanAuthorizationEntry, SorobanCredentials, SorobanTransactionData, TimeBounds, Transaction,
    TransactionEnvelope, TransactionExt, TransactionResult, TransactionV1Envelope, Uint256,
    WriteXdr,
};

use super::Chain;
use super::rpc::{ChainError, LedgerEntries, Lookup, Network, Sent, Simulation};
use crate::auth::secret;
use crate::store::Submission;

/// Bounds what a node's reply can make the decoder do.
const XDR_LIMITS: Limits = Limits { depth: 64, len: 1024 * 1024 };

pub struct Simulated {
    pub value: ScVal,
    auth: Vec<SorobanAuthorizationEntry>,
    pub reply: Simulation,
}

/// The position of the account that a transaction is sent from.
#[derive(Clone, Copy, PartialEq)]
pub struct Channel(usize);

/// The terms on which a transaction is offered to the network.
#[derive(Clone, Copy)]
pub struct Bid {
    pub channel: Channel,
    /// In Unix seconds.
    pub expires_at: u64,
    /// Multiplies `inclusion_fee`.
    pub fee_factor: u32,
}

impl Chain {
    pub fn channel_count(&self) -> usize {
        self.channels.len()
    }

    /// The channels that none of these transactions uses.
    pub fn free_channels<'a>(
        &self,
        in_flight: impl Iterator<Item = &'a Submission>,
    ) -> Vec<Channel> {
        let source = |it: &Submission| match TransactionEnvelope::from_xdr_base64(
            &it.envelope,
            XDR_LIMITS,
        ) {
            Ok(TransactionEnvelope::Tx(envelope)) => Some(envelope.tx.source_account),
            _ => None,
        };
        let busy: Vec<_> = in_flight.filter_map(source).collect();
        let is_free = |&index: &usize| !busy.contains(&muxed(&self.channels[index]));
        (0..self.channels.len()).filter(is_free).map(Channel).collect()
    }

    pub fn check_network(&self) -> Result<(), ChainError> {
        let network: Network = self.call("getNetwork", None)?;
        (network.passphrase == self.passphrase)
            .then_some(())
            .ok_or_else(|| other("the node is on another network than `passphrase`"))
    }

    /// Simulates `call`, and signs it with what the simulation says that it needs. Since protocol 23,
    /// that includes restoring whatever of the vault's state is archived.
    pub fn sign_call(&self, call: &InvokeContractArgs, bid: Bid) -> Result<Submission, ChainError> {
        let Simulated { auth, reply, .. } = self.simulate(call)?;
        // Our signature on the envelope would authorise whatever the node put in these.
        let is_just_this_call = |entry: &SorobanAuthorizationEntry| {
            let invoked = stellar_xdr::SorobanAuthorizedFunction::ContractFn(call.clone());
            entry.credentials == SorobanCredentials::SourceAccount
                && entry.root_invocation.function == invoked
                && entry.root_invocation.sub_invocations.is_empty()
        };
        if !auth.iter().all(is_just_this_call) {
            return Err(other("the simulation asks to authorise more than the deduction"));
        }
        let fee_with = |factor: u32| {
            reply.min_resource_fee.saturating_add(u64::from(self.inclusion_fee) * u64::from(factor))
        };
        if fee_with(1) > self.max_fee.into() {
            return Err(ChainError::FeeTooHigh(fee_with(1)));
        }
        let fee = u32::try_from(fee_with(bid.fee_factor)).unwrap_or(u32::MAX).min(self.max_fee);
        let (source, expires_at) = (&self.channels[bid.channel.0], bid.expires_at);
        let resources = SorobanTransactionData::from_xdr_base64(
            reply.transaction_data.unwrap_or_default(),
            XDR_LIMITS,
        )?;
        let transaction = Transaction {
            fee,
            seq_num: self.sequence(source)?.saturating_add(1).into(),
            cond: Preconditions::Time(TimeBounds {
                min_time: 0.into(),
                max_time: expires_at.into(),
            }),
            ext: TransactionExt::V1(resources),
            ..self.transaction(source, call, auth)?
        };
        self.sign(source, transaction, expires_at)
    }

    /// Returns why the node did not take it, if it did not. That settles nothing, and neither does an
    /// error: the same bytes may have been applied before.
    pub fn send(&self, submission: &Submission) -> Result<Option<&'static str>, ChainError> {
        let sent: Sent =
            self.call("sendTransaction", Some(json!({ "transaction": submission.envelope })))?;
        Ok(match sent.status.as_str() {
            "ERROR" => Some(result_name(sent.error_result_xdr.as_deref())),
            "TRY_AGAIN_LATER" => Some("TRY_AGAIN_LATER"),
            _ => None,
        })
    }

    pub fn look_up(&self, hash: &str) -> Result<Lookup, ChainError> {
        self.call("getTransaction", Some(json!({ "hash": hash })))
    }

    pub fn simulate(&self, call: &InvokeContractArgs) -> Result<Simulated, ChainError> {
        let unsigned = TransactionV1Envelope {
            tx: self.transaction(&self.key, call, Vec::new())?,
            signatures: Default::default(),
        };
        let envelope = TransactionEnvelope::Tx(unsigned).to_xdr_base64(XDR_LIMITS)?;
        let mut reply: Simulation =
            self.call("simulateTransaction", Some(json!({ "transaction": envelope })))?;
        if let Some(error) = &reply.error {
            let code = error.lines().next().and_then(|line| {
                line.split_once("Error(Contract, #")?.1.split_once(')')?.0.parse().ok()
            });
            return Err(code.map_or(ChainError::Trapped, ChainError::Contract));
        }
        let result = reply
            .results
            .take()
            .into_iter()
            .flatten()
            .next()
            .ok_or_else(|| other("the simulation has no result"))?;
        let auth = result
            .auth
            .iter()
            .flatten()
            .map(|entry| SorobanAuthorizationEntry::from_xdr_base64(entry, XDR_LIMITS));
        Ok(Simulated {
            value: ScVal::from_xdr_base64(&result.xdr, XDR_LIMITS)?,
            auth: auth.collect::<Result<_, _>>()?,
            reply,
        })
    }

    fn sequence(&self, source: &SigningKey) -> Result<i64, ChainError> {
        let key = LedgerKey::Account(LedgerKeyAccount { account_id: account_of(source) })
            .to_xdr_base64(XDR_LIMITS)?;
        let found: LedgerEntries = self.call("getLedgerEntries", Some(json!({ "keys": [key] })))?;
        match found
            .entries
            .iter()
            .flatten()
            .next()
            .map(|entry| LedgerEntryData::from_xdr_base64(&entry.xdr, XDR_LIMITS))
            .transpose()?
        {
            Some(LedgerEntryData::Account(account)) => Ok(account.seq_num.0),
            _ => Err(ChainError::Other(format!(
                "the account {} does not exist on this network",
                account_of(source)
            ))),
        }
    }

    /// The operation is always the authorised caller's, whichever account sends it.
    fn transaction(
        &self,
        source: &SigningKey,
        call: &InvokeContractArgs,
        auth: Vec<SorobanAuthorizationEntry>,
    ) -> Result<Transaction, ChainError> {
        let invoke = InvokeHostFunctionOp {
            host_function: HostFunction::InvokeContract(call.clone()),
            auth: auth.try_into()?,
        };
        Ok(Transaction {
            source_account: muxed(source),
            fee: self.inclusion_fee,
            seq_num: 0.into(),
            cond: Preconditions::None,
            memo: Memo::None,
            operations: vec![Operation {
                source_account: (*source != self.key).then(|| muxed(&self.key)),
                body: OperationBody::InvokeHostFunction(invoke),
            }]
            .try_into()?,
            ext: TransactionExt::V0,
        })
    }

    fn sign(
        &self,
        source: &SigningKey,
        transaction: Transaction,
        expires_at: u64,
    ) -> Result<Submission, ChainError> {
        let hash = transaction.hash(secret::hash(self.passphrase.as_bytes()))?;
        let signature = |key: &SigningKey| {
            let [.., a, b, c, d] = key.verifying_key().to_bytes();
            let signature = key.sign(&hash).to_bytes().to_vec().try_into()?;
            Ok(DecoratedSignature { hint: SignatureHint([a, b, c, d]), signature })
        };
        let signers = [source].into_iter().chain((*source != self.key).then_some(&self.key));
        let signatures = signers.map(signature).collect::<Result<Vec<_>, ChainError>>()?;
        let envelope = TransactionEnvelope::Tx(TransactionV1Envelope {
            tx: transaction,
            signatures: signatures.try_into()?,
        });
        Ok(Submission {
            hash: hex::encode(hash),
            envelope: envelope.to_xdr_base64(XDR_LIMITS)?,
            expires_at: expires_at as i64,
        })
    }

    pub fn account(&self) -> AccountId {
        account_of(&self.key)
    }
}

fn account_of(key: &SigningKey) -> AccountId {
    AccountId(PublicKey::PublicKeyTypeEd25519(Uint256(key.verifying_key().to_bytes())))
}

fn muxed(key: &SigningKey) -> MuxedAccount {
    MuxedAccount::Ed25519(Uint256(key.verifying_key().to_bytes()))
}

/// The code of a transaction's result, such as `TxInsufficientFee`.
pub fn result_name(xdr: Option<&str>) -> &'static str {
    let result = TransactionResult::from_xdr_base64(xdr.unwrap_or_default(), XDR_LIMITS);
    result.map_or("unknown", |result| result.result.name())
}

pub fn other(what: &str) -> ChainError {
    ChainError::Other(what.to_owned())
}
