//! Stripe Checkout: its two calls, its events and their signature.

use std::time::Duration;

use http::{HeaderMap, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use subtle::ConstantTimeEq;
use toml::Spanned;
use ureq::RequestBuilder;

use super::{Checkout, CheckoutError, Event, Order, PaymentProvider, PaymentTerms, Progress};
use crate::auth::secret::hmac;
use crate::base::clock::Timestamp;
use crate::base::outbound;
use crate::config::{Config, ConfigError, ConfigFile, Secret, StripeConfig};
use crate::domain::{Currency, Money, PaymentState, Price, Reversal, ReversalKind};
use crate::errors::{Failure, Reason};

const API_URL: &str = "https://api.stripe.com";
const API_VERSION: &str = "2026-12-16.endive";
const RETRY_AFTER: Duration = Duration::from_secs(5);
const ANSWER_BYTES_MAX: u64 = 1024 * 1024;
const SIGNATURE_TOLERANCE_SECONDS: u64 = 300;
const ID_ESCAPES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-');

/// In Stripe's minor units: the default bounds of a top-up, and the most that Stripe takes.
const MINOR_MIN_DEFAULT: i64 = 50;
const MINOR_MAX_DEFAULT: i64 = 1_000_000;
const MINOR_MAX: i64 = 99_999_999;

const WHOLE: Money = Money::from_units(10_000_000);
const HUNDREDTH: Money = Money::from_units(100_000);
const WITHOUT_DECIMALS: [&str; 15] = [
    "BIF", "CLP", "DJF", "GNF", "JPY", "KMF", "KRW", "MGA", "PYG", "RWF", "VND", "VUV", "XAF",
    "XOF", "XPF",
];
/// Stripe describes UGX in two ways, and the others have three decimals. A wrong guess would charge
/// a customer ten or a hundred times too much or too little.
const UNSUPPORTED: [&str; 6] = ["UGX", "BHD", "JOD", "KWD", "OMR", "TND"];

pub struct Stripe {
    sessions_url: String,
    secret_key: Secret,
    webhook_secret: Secret,
    terms: PaymentTerms,
}

impl Stripe {
    pub fn build(
        stripe: &Spanned<StripeConfig>,
        config: &Config,
        source: &ConfigFile,
    ) -> Result<Self, ConfigError> {
        let currency =
            config.currency().filter(|it| minor_unit(it).is_some()).ok_or_else(|| {
                let span = config.currency.as_ref().map_or(stripe.span(), Spanned::span);
                let others = UNSUPPORTED.join(", ");
                source.error(
                    span,
                    format!("[stripe] needs a three-letter `currency` other than {others}"),
                )
            })?;
        let stripe = stripe.get_ref();
        let key = stripe.secret_key.get_ref().expose();
        if key.starts_with("pk_") || !key.bytes().all(|byte| byte.is_ascii_graphic()) {
            let cause = "expected Stripe's secret or restricted key, which starts with sk_ or rk_";
            return Err(source.error(stripe.secret_key.span(), cause));
        }
        let live = key.starts_with("sk_live_") || key.starts_with("rk_live_");
        let url = stripe.api_url.as_ref().map_or(API_URL, |url| url.as_str().trim_end_matches('/'));
        Ok(Self {
            sessions_url: format!("{url}/v1/checkout/sessions"),
            secret_key: stripe.secret_key.get_ref().clone(),
            webhook_secret: stripe.webhook_secret.clone(),
            terms: terms(stripe, currency, live, source)?,
        })
    }

    fn prepare<B>(&self, request: RequestBuilder<B>) -> RequestBuilder<B> {
        request
            .header("Authorization", format!("Bearer {}", self.secret_key.expose()))
            .header("Stripe-Version", API_VERSION)
    }
}

impl PaymentProvider for Stripe {
    fn name(&self) -> &'static str {
        "stripe"
    }

    fn terms(&self) -> &PaymentTerms {
        &self.terms
    }

    fn create_checkout(&self, order: &Order) -> Result<Checkout, CheckoutError> {
        let (id, Price { amount, currency, .. }) =
            (order.payment.id.as_str(), &order.payment.price);
        let unit = minor_unit(currency).ok_or(CheckoutError::Refused(Reason::Internal.into()))?;
        let fields = [
            ("mode", "payment"),
            ("client_reference_id", id),
            ("line_items[0][quantity]", "1"),
            ("line_items[0][price_data][currency]", &currency.0.to_lowercase()),
            (
                "line_items[0][price_data][unit_amount]",
                &(amount.units() / unit.units()).to_string(),
            ),
            ("line_items[0][price_data][product_data][name]", &order.title),
            ("payment_intent_data[metadata][order]", id),
            // An account may have these on by default, and either could change what is paid.
            ("adaptive_pricing[enabled]", "false"),
            ("managed_payments[enabled]", "false"),
            ("success_url", &order.return_url),
            ("cancel_url", &order.cancel_url),
        ];
        let request = self.prepare(outbound::api_agent().post(&self.sessions_url));
        let (status, answer) = read(request.header("Idempotency-Key", id).send_form(fields))
            .map_err(CheckoutError::Unanswered)?;
        let url = text(&answer["url"])
            .filter(|url| url.starts_with("https://") || url.starts_with("http://"));
        match (status, text(&answer["id"]).zip(url)) {
            (StatusCode::OK, Some((external_id, url))) => Ok(Checkout { external_id, url }),
            (StatusCode::CONFLICT, _) => {
                Err(CheckoutError::Unanswered(Reason::IdempotencyInProgress.into()))
            }
            _ => Err(CheckoutError::Refused(refusal(status, &answer))),
        }
    }

    fn look_up(&self, external_id: &str) -> Result<Option<Progress>, Failure> {
        let url = format!("{}/{}", self.sessions_url, utf8_percent_encode(external_id, ID_ESCAPES));
        match read(self.prepare(outbound::api_agent().get(url)).call())? {
            (StatusCode::OK, session) => Ok(progress(&session, self.terms.live, false)),
            (StatusCode::NOT_FOUND, _) => Ok(None),
            (status, answer) => Err(refusal(status, &answer)),
        }
    }

    fn read_event(
        &self,
        headers: &HeaderMap,
        body: &[u8],
        now: Timestamp,
    ) -> Result<Option<Event>, Failure> {
        let header = headers.get("stripe-signature").and_then(|value| value.to_str().ok());
        if !header.is_some_and(|header| is_signed(header, body, self.webhook_secret.expose(), now))
        {
            return Err(Reason::EventSignatureInvalid.into());
        }
        Ok(event(&serde_json::from_slice(body).map_err(|_| Reason::JsonInvalid)?, self.terms.live))
    }
}

/// What one of Stripe's integers is worth.
fn minor_unit(Currency(code): &Currency) -> Option<Money> {
    let is_supported = code.len() == 3 && !UNSUPPORTED.contains(&code.as_str());
    is_supported.then_some(if WITHOUT_DECIMALS.contains(&code.as_str()) {
        WHOLE
    } else {
        HUNDREDTH
    })
}

fn terms(
    stripe: &StripeConfig,
    currency: Currency,
    live: bool,
    source: &ConfigFile,
) -> Result<PaymentTerms, ConfigError> {
    let unit = minor_unit(&currency).unwrap_or(HUNDREDTH);
    // Stripe writes krónur with two decimals, which must both be zero.
    let step = if currency.0 == "ISK" { WHOLE } else { unit };
    let minor = |count: i64| Money::from_units(count * unit.units());
    let bound = |setting: &Option<Spanned<Money>>, least: Money, default: Money| {
        let Some(setting) = setting else { return Ok(default.max(least)) };
        let (amount, most) = (*setting.get_ref(), minor(MINOR_MAX));
        let fits = (least..=most).contains(&amount) && amount.units() % step.units() == 0;
        fits.then_some(amount).ok_or_else(|| {
            source.error(setting.span(), format!("expected {least} to {most}, in steps of {step}"))
        })
    };
    let min_amount = bound(&stripe.min_amount, step, minor(MINOR_MIN_DEFAULT))?;
    let max_amount = bound(&stripe.max_amount, min_amount, minor(MINOR_MAX_DEFAULT))?;
    Ok(PaymentTerms { currency, live, min_amount, max_amount, step })
}

fn unavailable(cause: impl std::fmt::Display) -> Failure {
    Failure::from(Reason::PaymentProviderUnavailable)
        .retry_after(RETRY_AFTER)
        .because(format_args!("Stripe: {cause}"))
}

fn read(
    sent: Result<http::Response<ureq::Body>, ureq::Error>,
) -> Result<(StatusCode, Value), Failure> {
    let mut response = sent.map_err(unavailable)?;
    let status = response.status();
    let answer = response.body_mut().with_config().limit(ANSWER_BYTES_MAX).read_json();
    Ok((
        status,
        answer.map_err(|_| unavailable(format_args!("{status}, with no whole JSON body")))?,
    ))
}

/// Stripe's own message is left out, since it can quote a part of the key.
fn refusal(status: StatusCode, answer: &Value) -> Failure {
    let [kind, code, param] = ["type", "code", "param"].map(|name| &answer["error"][name]);
    let cause = format!("{status}, type {kind}, code {code}, param {param}");
    match code.as_str() {
        Some("amount_too_small" | "amount_too_large") => {
            let message = "the payment provider does not take an amount of this size";
            Failure::invalid("body.amount", message).because(cause)
        }
        _ => unavailable(cause),
    }
}

/// While a secret is being rolled, the header has a signature for each.
fn is_signed(header: &str, body: &[u8], secret: &str, now: Timestamp) -> bool {
    let values = |wanted| {
        let fields = header.split(',').filter_map(|field| field.trim().split_once('='));
        fields.filter(move |(name, _)| *name == wanted).map(|(_, value)| value)
    };
    let is_recent = |time: &&str| {
        time.parse::<i64>()
            .is_ok_and(|seconds| seconds.abs_diff(now.0 / 1000) <= SIGNATURE_TOLERANCE_SECONDS)
    };
    let Some(time) = values("t").next().filter(is_recent) else { return false };
    let expected = hex::encode(hmac(secret.as_bytes(), &[time.as_bytes(), b".", body].concat()));
    values("v1").any(|offered| offered.as_bytes().ct_eq(expected.as_bytes()).into())
}

fn event(event: &Value, live: bool) -> Option<Event> {
    // With `account`, it is about a Connect account's money and not the seller's.
    if event["livemode"] != live || !event["account"].is_null() {
        return None;
    }
    let (name, object) = (event["type"].as_str()?, &event["data"]["object"]);
    let reversal = |kind, amount: &str, released| {
        Some(Event::Reversal(Reversal {
            external_id: text(&object["id"])?,
            reference: reference(object)?,
            kind,
            price: price(object, amount, live)?,
            released,
        }))
    };
    match (name.rsplit_once('.')?, object["status"].as_str().unwrap_or_default()) {
        (("checkout.session", "async_payment_failed"), _) => {
            progress(object, live, true).map(Event::Progress)
        }
        (("checkout.session", _), _) => progress(object, live, false).map(Event::Progress),
        (("refund" | "charge.refund", _), "failed" | "canceled") => {
            reversal(ReversalKind::Refund, "amount", true)
        }
        (("refund" | "charge.refund", _), _) => reversal(ReversalKind::Refund, "amount", false),
        (("charge", "refunded"), _) => {
            reversal(ReversalKind::RefundTotal, "amount_refunded", false)
        }
        // A part of a lost dispute's funds is reinstated if that part had been refunded.
        (("charge.dispute", _), "lost") => reversal(ReversalKind::Dispute, "amount", false),
        (("charge.dispute", "funds_reinstated"), _) | (("charge.dispute", _), "won") => {
            reversal(ReversalKind::Dispute, "amount", true)
        }
        // An inquiry takes nothing.
        (("charge.dispute", "funds_withdrawn"), status) if !status.starts_with("warning_") => {
            reversal(ReversalKind::Dispute, "amount", false)
        }
        _ => None,
    }
}

/// Only an event tells a payment that has failed from one that is still on its way.
fn progress(session: &Value, live: bool, has_failed: bool) -> Option<Progress> {
    let state = match (session["payment_status"].as_str(), session["status"].as_str()) {
        _ if has_failed => PaymentState::Failed,
        (Some("paid"), _) => PaymentState::Paid,
        (_, Some("expired")) => PaymentState::Expired,
        (_, Some("complete")) => PaymentState::Pending,
        _ => PaymentState::Open,
    };
    let is_single = session["mode"].as_str().is_none_or(|mode| mode == "payment");
    Some(Progress {
        external_id: text(&session["id"])?,
        payment: text(&session["client_reference_id"]),
        state,
        price: price(session, "amount_total", live).filter(|_| is_single),
        reference: reference(session),
    })
}

fn price(object: &Value, field: &str, live: bool) -> Option<Price> {
    let currency = Currency::try_from(text(&object["currency"])?).ok()?;
    let count = object[field].as_i64().filter(|count| *count >= 0)?;
    let amount = Money::from_units(count.checked_mul(minor_unit(&currency)?.units())?);
    (object["livemode"].as_bool() != Some(!live)).then_some(Price { amount, currency, live })
}

/// The PaymentIntent, which is an id or, when it has been expanded, an object.
fn reference(object: &Value) -> Option<String> {
    text(&object["payment_intent"]).or_else(|| text(&object["payment_intent"]["id"]))
}

fn text(value: &Value) -> Option<String> {
    value.as_str().map(str::to_owned)
}

#[test]
fn a_signature_holds_for_its_own_time_body_and_secret_only() {
    let good = "v1=c89214b5b5da833daed6f0b8c5bb6bd58cea9022bd80ccc78230f3942d632925";
    let body = br#"{"id":"evt_1"}"#;
    for (header, seconds_later, expected) in [
        (format!("t=1700000000,{good}"), 0, true),
        (format!("v0=00,v1=00, {good},t=1700000000"), 300, true),
        (format!("t=1700000000,{good}"), 301, false),
        (format!("t=1700000000,{good}"), -301, false),
        (format!("t=1700000001,{good}"), 0, false),
        (format!("t=1700000000,{}", good.replace("v1", "v0")), 0, false),
        (format!("t=1700000000,{}", &good[..60]), 0, false),
        (format!("t=-9223372036854775808,{good}"), 0, false),
        ("t=1700000000,v1=".into(), 0, false),
        (good.into(), 0, false),
    ] {
        let now = Timestamp((1_700_000_000 + seconds_later) * 1000);
        assert_eq!(is_signed(&header, body, "whsec_test", now), expected, "{header}");
        assert!(
            !is_signed(&header, body, "whsec_other", now)
                && !is_signed(&header, b"{}", "whsec_test", now)
        );
    }
}
