//! Signatures and tokens, made with OpenSSL so that they share no code with the gateway's checks.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::*;

pub const JWT_SECRET: &str = "a secret that is long enough for HS256";

pub struct Signer {
    pub key: String,
    pub secret: String,
}

impl Signer {
    /// A signing key of `acme`'s.
    pub fn issue(gateway: &Gateway) -> Self {
        let issued = gateway
            .admin_ok("/admin/keys", json!({ "account": "acme", "apis": ["*"], "signing": true }));
        let [key, secret] = ["key", "secret"].map(|name| issued[name].as_str().unwrap().to_owned());
        Self { key, secret }
    }

    pub fn sign(&self, request: Request, timestamp: u64, nonce: &str, body: &[u8]) -> Request {
        let message =
            format!("{}{timestamp}{nonce}{}", self.key, hex::encode(openssl::sha::sha256(body)));
        let signature = hex::encode(hmac_sha256(self.secret.as_bytes(), message.as_bytes()));
        request
            .key(&self.key)
            .header("X-Timestamp", timestamp)
            .header("X-Nonce", nonce)
            .header("X-Signature", signature)
    }
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// For `acme`, valid for an hour, with `changes` on top; a null removes a claim.
pub fn token(header: Value, changes: Value, sign: impl Fn(&[u8]) -> Vec<u8>) -> String {
    let mut claims =
        json!({ "sub": "acme", "exp": unix_now() + 3600 }).as_object().unwrap().clone();
    claims.extend(changes.as_object().unwrap().clone());
    claims.retain(|_, value| !value.is_null());
    let message =
        format!("{}.{}", base64url(header.to_string()), base64url(json!(claims).to_string()));
    format!("{message}.{}", base64url(sign(message.as_bytes())))
}

/// A billing request from `acme`.
pub fn deduct(request_id: &str, amount: &str) -> Request {
    post("/api/billing/deduct", deduction(request_id, amount).to_string()).bearer(&hs256(json!({})))
}

pub fn deduction(request_id: &str, amount: &str) -> Value {
    json!({ "requestId": request_id, "apiId": "api_001", "endpointId": "forecast", "apiKeyId": "key_001", "amountUsdc": amount })
}

pub fn look_up(request_id: &str) -> Request {
    get(&format!("/api/billing/request/{request_id}")).bearer(&hs256(json!({})))
}

pub fn hs256(changes: Value) -> String {
    token(json!({ "alg": "HS256", "typ": "JWT" }), changes, |message| {
        hmac_sha256(JWT_SECRET.as_bytes(), message)
    })
}
