//! The Stripe double in `tests/portal`, whose events the official package signs.

use super::*;

pub const STRIPE_KEY: &str = "sk_test_0123456789";
const WEBHOOK_SECRET: &str = "whsec_0123456789";
pub const COMPLETED: &str = "checkout.session.completed";

pub struct Stripe(pub Peer);

impl Stripe {
    pub fn start() -> Self {
        Self(Peer::start(python("portal/stripe_double.py").args([STRIPE_KEY, WEBHOOK_SECRET])))
    }

    /// Dotted keys, to go with [`PORTAL`].
    pub fn config(&self) -> String {
        format!(
            "stripe.secret_key = '{STRIPE_KEY}'\nstripe.webhook_secret = '{WEBHOOK_SECRET}'
             stripe.api_url = '{}'\n",
            self.0.url
        )
    }

    /// A gateway that takes payments, and the key of `acme`, which has no money.
    pub fn gateway(&self, more: &str) -> (Gateway, String) {
        let gateway = Gateway::start(&format!("{PORTAL}{}{more}", self.config()));
        let key = gateway.customer("acme", "0");
        (gateway, key)
    }

    pub fn control(&self, name: &str, arguments: Value) -> Value {
        self.0.send(post(&format!("/control/{name}"), arguments.to_string())).json()
    }

    pub fn fail_with(&self, fault: Option<&str>) {
        self.control("settings", json!({ "fault": fault }));
    }

    /// Orders a top-up, and returns its Checkout Session.
    #[track_caller]
    pub fn order(&self, gateway: &Gateway, key: &str, amount: &str) -> Value {
        let response = gateway.send(top_up(key, amount));
        assert_eq!(response.status(), 201, "{}", response.text());
        let order = response.json();
        let session = self
            .update(&json!({ "id": order["url"].as_str().unwrap().rsplit('/').next() }), json!({}));
        assert_eq!(session["client_reference_id"], order["id"]);
        session
    }

    pub fn update(&self, session: &Value, fields: Value) -> Value {
        self.control("update", json!({ "name": session["id"], "fields": fields }))
    }

    /// The session as it is once paid. The double itself does not learn of it, so only a webhook can tell.
    pub fn paid(session: &Value) -> Value {
        let intent = session["id"].as_str().unwrap().replace("cs_test", "pi");
        with(
            session,
            json!({ "status": "complete", "payment_status": "paid", "payment_intent": intent }),
        )
    }

    pub fn pay(&self, session: &Value) -> Value {
        self.update(session, Self::paid(session))
    }

    pub fn event(&self, name: &str, about: &Value) -> Request {
        self.event_with(name, about, json!({}))
    }

    /// `options` may have the event's other `fields`, the time `at` which it is signed, and a `secret`.
    pub fn event_with(&self, name: &str, about: &Value, options: Value) -> Request {
        let event = self.control("event", with(&options, json!({ "name": name, "about": about })));
        post("/stripe/webhook", event["payload"].as_str().unwrap())
            .header("Stripe-Signature", event["signature"].as_str().unwrap())
    }

    #[track_caller]
    pub fn deliver(&self, gateway: &Gateway, name: &str, about: &Value) {
        let response = gateway.portal(self.event(name, about));
        assert_eq!(response.status(), 200, "{}", response.text());
    }
}

impl Drop for Stripe {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(self.control("settings", json!({}))["violations"], json!([]));
        }
    }
}

pub fn top_up(key: &str, amount: &str) -> Request {
    post("/v1/account/top-ups", json!({ "amount": amount }).to_string()).key(key)
}

/// `object`, with these fields changed.
pub fn with(object: &Value, changes: Value) -> Value {
    let mut fields = object.as_object().unwrap().clone();
    fields.extend(changes.as_object().unwrap().clone());
    fields.into()
}

impl Gateway {
    /// One field of each of `acme`'s payments, newest first.
    pub fn payments(&self, field: &str) -> Vec<Value> {
        let payments = self.list("/admin/accounts/acme/payments?limit=1000", "payments");
        payments.into_iter().map(|mut payment| payment[field].take()).collect()
    }
}
