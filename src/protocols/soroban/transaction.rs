//! Simulating, signing and sending a transaction that calls a contract.

use ed25519_dalek::Signer;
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

impl Chain {
    pub fn check_network(&self) -> Result<(), ChainError> {
        let network: Network = self.call("getNetwork", None)?;
        (network.passphrase == self.passphrase)
            .then_some(())
            .ok_or_else(|| other("the node is on another network than `passphrase`"))
    }

    /// Simulates `call`, and signs it with what the simulation says that it needs.
    pub fn sign_call(
        &self,
        call: &InvokeContractArgs,
        expires_at: u64,
    ) -> Result<Submission, ChainError> {
        let Simulated { auth, reply, .. } = self.simulate(call)?;
        if reply.restore_preamble.is_some() {
            return Err(other("the vault's state is archived and must be restored"));
        }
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
        let fee = reply
            .min_resource_fee
            .checked_add(self.inclusion_fee.into())
            .and_then(|fee| u32::try_from(fee).ok());
        let fee = fee
            .filter(|&fee| fee <= self.max_fee)
            .ok_or_else(|| other("the fee is above `max_fee`"))?;
        let resources = SorobanTransactionData::from_xdr_base64(
            reply.transaction_data.unwrap_or_default(),
            XDR_LIMITS,
        )?;
        let transaction = Transaction {
            fee,
            seq_num: self.sequence()?.saturating_add(1).into(),
            cond: Preconditions::Time(TimeBounds {
                min_time: 0.into(),
                max_time: expires_at.into(),
            }),
            ext: TransactionExt::V1(resources),
            ..self.transaction(call, auth)?
        };
        self.sign(transaction, expires_at)
    }

    /// An error here settles nothing: the same bytes may have been applied before.
    pub fn send(&self, submission: &Submission) -> Result<(), ChainError> {
        let sent: Sent =
            self.call("sendTransaction", Some(json!({ "transaction": submission.envelope })))?;
        if sent.status != "ERROR" {
            return Ok(());
        }
        let result = TransactionResult::from_xdr_base64(
            sent.error_result_xdr.unwrap_or_default(),
            XDR_LIMITS,
        )?;
        Err(ChainError::Other(format!(
            "the node rejected the transaction: {}",
            result.result.name()
        )))
    }

    pub fn look_up(&self, hash: &str) -> Result<Lookup, ChainError> {
        self.call("getTransaction", Some(json!({ "hash": hash })))
    }

    pub fn simulate(&self, call: &InvokeContractArgs) -> Result<Simulated, ChainError> {
        let unsigned = TransactionV1Envelope {
            tx: self.transaction(call, Vec::new())?,
            signatures: Default::default(),
        };
        let envelope = TransactionEnvelope::Tx(unsigned).to_xdr_base64(XDR_LIMITS)?;
        let mut reply: Simulation =
            self.call("simulateTransaction", Some(json!({ "transaction": envelope })))?;
        if let Some(error) = &reply.error {
            let code = error.lines().next().and_then(|line| {
                line.split_once("Error(Contract, #")?.1.split_once(')')?.0.parse().ok()
            });
            return Err(code.map_or_else(
                || other("the simulation failed outside the vault's own code"),
                ChainError::Contract,
            ));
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

    fn sequence(&self) -> Result<i64, ChainError> {
        let key = LedgerKey::Account(LedgerKeyAccount { account_id: self.account() })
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
            _ => Err(other("the account of `secret_key` does not exist on this network")),
        }
    }

    fn transaction(
        &self,
        call: &InvokeContractArgs,
        auth: Vec<SorobanAuthorizationEntry>,
    ) -> Result<Transaction, ChainError> {
        let invoke = InvokeHostFunctionOp {
            host_function: HostFunction::InvokeContract(call.clone()),
            auth: auth.try_into()?,
        };
        Ok(Transaction {
            source_account: MuxedAccount::Ed25519(self.public_key()),
            fee: self.inclusion_fee,
            seq_num: 0.into(),
            cond: Preconditions::None,
            memo: Memo::None,
            operations: vec![Operation {
                source_account: None,
                body: OperationBody::InvokeHostFunction(invoke),
            }]
            .try_into()?,
            ext: TransactionExt::V0,
        })
    }

    fn sign(&self, transaction: Transaction, expires_at: u64) -> Result<Submission, ChainError> {
        let hash = transaction.hash(secret::hash(self.passphrase.as_bytes()))?;
        let [.., a, b, c, d] = self.public_key().0;
        let signature = DecoratedSignature {
            hint: SignatureHint([a, b, c, d]),
            signature: self.key.sign(&hash).to_bytes().to_vec().try_into()?,
        };
        let envelope = TransactionEnvelope::Tx(TransactionV1Envelope {
            tx: transaction,
            signatures: vec![signature].try_into()?,
        });
        Ok(Submission {
            hash: hex::encode(hash),
            envelope: envelope.to_xdr_base64(XDR_LIMITS)?,
            expires_at: expires_at as i64,
        })
    }

    fn public_key(&self) -> Uint256 {
        Uint256(self.key.verifying_key().to_bytes())
    }

    pub fn account(&self) -> AccountId {
        AccountId(PublicKey::PublicKeyTypeEd25519(self.public_key()))
    }
}

pub fn other(what: &str) -> ChainError {
    ChainError::Other(what.to_owned())
}
