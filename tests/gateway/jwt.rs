//! Callers who bring a JWT.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use openssl::bn::{BigNum, BigNumContext};
use openssl::ec::{EcGroup, EcKey};
use openssl::ecdsa::EcdsaSig;
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;

use crate::support::*;

struct Issuer {
    algorithm: &'static str,
    key: PKey<Private>,
}

impl Issuer {
    fn new(algorithm: &'static str) -> Self {
        let key = match algorithm {
            "RS256" => PKey::from_rsa(Rsa::generate(2048).unwrap()),
            _ => PKey::from_ec_key(
                EcKey::generate(&EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).unwrap()).unwrap(),
            ),
        };
        Self { algorithm, key: key.unwrap() }
    }

    fn token(&self, id: &str) -> String {
        token(json!({ "alg": self.algorithm, "kid": id }), json!({}), |message| {
            let signature = openssl::sign::Signer::new(MessageDigest::sha256(), &self.key)
                .unwrap()
                .sign_oneshot_to_vec(message)
                .unwrap();
            match EcdsaSig::from_der(&signature).ok().filter(|_| self.algorithm == "ES256") {
                Some(pair) => {
                    [pair.r(), pair.s()].map(|half| half.to_vec_padded(32).unwrap()).concat()
                }
                None => signature,
            }
        })
    }

    fn jwk(&self, id: &str) -> Value {
        if let Ok(rsa) = self.key.rsa() {
            return json!({ "kty": "RSA", "kid": id, "n": base64url(rsa.n().to_vec()), "e": base64url(rsa.e().to_vec()) });
        }
        let (key, [mut x, mut y]) =
            (self.key.ec_key().unwrap(), [(); 2].map(|()| BigNum::new().unwrap()));
        key.public_key()
            .affine_coordinates(key.group(), &mut x, &mut y, &mut BigNumContext::new().unwrap())
            .unwrap();
        let [x, y] = [x, y].map(|coordinate| base64url(coordinate.to_vec_padded(32).unwrap()));
        json!({ "kty": "EC", "crv": "P-256", "kid": id, "x": x, "y": y })
    }
}

#[test]
fn every_claim_of_a_jwt_is_checked() {
    let origin = Origin::start();
    let jwt = format!(
        "[jwt]\nsecret = '{JWT_SECRET}'\nissuer = 'us'\naudience = 'shop'\nscopes = ['read']\n"
    );
    let (gateway, key) =
        Gateway::selling(&(jwt + &api(&origin.url(), "auth = 'jwt'\nscopes = ['buy']")));
    gateway.admin_ok("/admin/accounts/acme/ban", json!({ "user": "intern" }));
    let with = |claim: &str, value: Value| {
        let mut claims = json!({ "iss": "us", "aud": ["other", "shop"], "scope": "read buy" });
        claims[claim] = value;
        if claims["sub"] == "intern" {
            claims["userId"] = json!("acme");
        }
        get(SHOP).bearer(&hs256(claims))
    };
    let unsigned = token(
        json!({ "alg": "none" }),
        json!({ "iss": "us", "aud": "shop", "scope": "read buy" }),
        |_| Vec::new(),
    );
    for (request, verdict) in [
        (with("nbf", json!(unix_now())), (200, "")),
        (with("scope", json!(["buy", "read"])), (200, "")),
        (get(SHOP).key(&key), (401, "auth.token.missing")),
        (get(SHOP).header("Authorization", "Basic abc"), (401, "auth.token.header_malformed")),
        (get(SHOP).bearer(&key), (401, "auth.token.invalid")),
        (get(SHOP).bearer(&unsigned), (401, "auth.token.invalid")),
        (with("iss", json!("them")), (401, "auth.token.invalid")),
        (with("iss", Value::Null), (401, "auth.token.invalid")),
        (with("aud", json!("other")), (401, "auth.token.invalid")),
        (with("aud", json!(7)), (401, "auth.token.invalid")),
        (with("exp", Value::Null), (401, "auth.token.invalid")),
        (with("nbf", json!("later")), (401, "auth.token.invalid")),
        (with("exp", json!(unix_now() - 1)), (401, "auth.token.expired")),
        (with("nbf", json!(unix_now() + 60)), (401, "auth.token.not_active")),
        (with("sub", json!(" ")), (401, "auth.token.claims_missing")),
        (with("scope", json!("read buyer")), (403, "access.scope.missing")),
        (with("scope", json!("buy")), (403, "access.scope.missing")),
        (with("userId", json!("stranger")), (403, "access.account.unknown")),
        (with("sub", json!("intern")), (403, "access.user.banned")),
    ] {
        assert_eq!(
            gateway.send(request.clone()).verdict(),
            verdict,
            "{}",
            String::from_utf8_lossy(&request.bytes())
        );
    }
    assert_eq!((gateway.balance().as_str(), origin.last().header("authorization")), ("0.98", None));
}

#[test]
fn a_key_file_pins_its_algorithm_and_keys_still_work_beside_tokens() {
    let origin = Origin::start();
    for algorithm in ["RS256", "ES256"] {
        let (issuer, jwt) = (
            Issuer::new(algorithm),
            format!("[jwt]\npublic_key = 'issuer.pem'\nalgorithm = '{algorithm}'\n"),
        );
        let (site, pem) = (
            Site::new(&(jwt + &api(&origin.url(), "auth = ['key', 'jwt']"))),
            issuer.key.public_key_to_pem().unwrap(),
        );
        site.write("issuer.pem", &pem);
        let gateway = site.serve();
        let confused =
            token(json!({ "alg": "HS256" }), json!({}), |message| hmac_sha256(&pem, message));
        let bearers = [
            gateway.customer("acme", "1"),
            issuer.token("a"),
            Issuer::new(algorithm).token("a"),
            confused,
        ];
        assert_eq!(
            bearers.map(|bearer| gateway.send(get(SHOP).bearer(&bearer)).status()),
            [200, 200, 401, 401],
            "{algorithm}"
        );
    }
}

#[test]
fn published_keys_are_fetched_again_when_a_new_one_appears() {
    for algorithm in ["RS256", "ES256"] {
        let (origin, published) = (Origin::start(), Arc::new(Mutex::new(Value::Null)));
        let document = published.clone();
        let keys = Origin::with(move |exchange| {
            exchange.respond_json(&json!({ "keys": *document.lock().unwrap() }))
        });
        let jwt = format!("[jwt]\njwks_url = '{}/keys'\nalgorithm = '{algorithm}'\n", keys.url());
        let (gateway, _) = Gateway::selling(&(jwt + &api(&origin.url(), "auth = 'jwt'")));
        let (old, new) = (Issuer::new(algorithm), Issuer::new(algorithm));
        let status =
            |issuer: &Issuer, id| gateway.send(get(SHOP).bearer(&issuer.token(id))).status();
        assert_eq!(status(&old, "old"), 503);

        *published.lock().unwrap() = json!([{ "kty": "unheard-of" }, old.jwk("old")]);
        gateway.advance_clock(Duration::from_mins(1));
        assert_eq!(status(&old, "old"), 200);

        *published.lock().unwrap() = json!([new.jwk("new")]);
        gateway.advance_clock(Duration::from_mins(1));
        assert_eq!(status(&new, "new"), 200);
        let fetches = keys.hits();
        assert_eq!([status(&old, "old"), status(&old, "new"), status(&old, "other")], [401; 3]);
        assert_eq!(keys.hits(), fetches, "unknown ids must not each cost a fetch");
    }
}
