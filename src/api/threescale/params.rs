//! The parameters of a 3scale request: its query string, its form, and the `3scale-options` header.

use std::collections::BTreeMap;

use bytes::Bytes;
use http::HeaderMap;
use percent_encoding::percent_decode;

use crate::base::media;
use crate::errors::threescale::clip;
use crate::errors::{Failure, Reason};

const PARAMS_MAX: usize = 200_000;
const TRANSACTIONS_MAX: usize = 10_000;

/// A repeated name keeps its last value.
#[derive(Default)]
pub struct Params(BTreeMap<String, String>);

impl Params {
    /// `redirect_url` counts, unless the request has only `redirect_uri`. The answer uses the same name.
    pub fn redirect_parameter(&self) -> (&'static str, Reason) {
        if self.has("redirect_uri") && !self.has("redirect_url") {
            ("redirect_uri", Reason::RedirectUriInvalid)
        } else {
            ("redirect_url", Reason::RedirectUrlInvalid)
        }
    }

    pub fn add_encoded(&mut self, encoded: &[u8]) -> Result<(), Failure> {
        let decode = |text: &[u8]| {
            let spaced: Vec<u8> =
                text.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
            String::from_utf8(percent_decode(&spaced).collect()).map_err(|_| Reason::TextInvalid)
        };
        for pair in encoded.split(|&byte| byte == b'&').filter(|pair| !pair.is_empty()) {
            let mut halves = pair.splitn(2, |&byte| byte == b'=').map(decode);
            self.add(
                halves.next().transpose()?.unwrap_or_default(),
                halves.next().transpose()?.unwrap_or_default(),
            )?;
        }
        Ok(())
    }

    pub async fn add_form(&mut self, request: &HeaderMap, body: Bytes) -> Result<(), Failure> {
        let content_type = media::content_type(request);
        let essence = media::essence(content_type);
        if essence.is_empty() || essence.eq_ignore_ascii_case("application/x-www-form-urlencoded") {
            return self.add_encoded(&body);
        }
        let unsupported = |_| {
            Failure::from(Reason::EncodingUnsupported)
                .saying(format!("invalid Content-Type: {}", clip(essence)))
        };
        let boundary = multer::parse_boundary(content_type).map_err(unsupported)?;
        let mut parts = multer::Multipart::new(
            futures_util::stream::iter([Ok::<_, std::io::Error>(body)]),
            boundary,
        );
        while let Some(part) = parts.next_field().await.map_err(|_| Reason::RequestMalformed)? {
            let name = part.name().unwrap_or_default().to_owned();
            let value = part.bytes().await.map_err(|_| Reason::RequestMalformed)?;
            self.add(name, String::from_utf8(value.into()).map_err(|_| Reason::TextInvalid)?)?;
        }
        Ok(())
    }

    fn add(&mut self, name: String, value: String) -> Result<(), Failure> {
        self.0.insert(canonical(name), value);
        (self.0.len() <= PARAMS_MAX).then_some(()).ok_or_else(|| {
            Failure::from(Reason::BodyTooLarge)
                .saying("a request can have at most 200,000 parameters")
        })
    }

    /// Even with a blank value.
    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// A blank value counts as absent.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str).filter(|value| !value.trim().is_empty())
    }

    pub fn is_on(&self, name: &str) -> bool {
        matches!(self.get(name), Some("1" | "true"))
    }

    /// Each `usage[metric]`, as the metric and its value. Any other name that speaks of usage is refused,
    /// since ignoring it would make the call free.
    pub fn usage(&self) -> Result<Vec<(&str, &str)>, Failure> {
        let is_about_usage = |name: &str| {
            name.to_ascii_lowercase().contains("usage") && !name.starts_with("transactions[")
        };
        let fields = self.0.iter().filter(|(name, _)| is_about_usage(name));
        fields
            .map(|(name, value)| match name.strip_prefix("usage").and_then(first_subscript) {
                Some((metric, "")) => Ok((metric, value.as_str())),
                _ => Err(Failure::from(Reason::RequestMalformed)
                    .saying(format!(r#"parameter "{}" is not usage[metric]"#, clip(name)))),
            })
            .collect()
    }

    /// Each `transactions[n]`, with its fields named as they would be at the top level.
    pub fn transactions(&self) -> Result<Vec<Self>, Failure> {
        let mut transactions: BTreeMap<(usize, &str), Self> = BTreeMap::new();
        for (name, value) in
            self.0.iter().filter(|(name, value)| *name != "transactions" || !value.is_empty())
        {
            let Some(subscripts) = name.strip_prefix("transactions") else { continue };
            let (index, rest) = first_subscript(subscripts).ok_or(Reason::TransactionsMalformed)?;
            let (field, rest) = first_subscript(rest).ok_or(Reason::TransactionsMalformed)?;
            transactions
                .entry((index.len(), index))
                .or_default()
                .0
                .insert(format!("{field}{rest}"), value.clone());
        }
        match transactions.len() {
            0 => Err(Reason::TransactionsBlank.into()),
            1..=TRANSACTIONS_MAX => Ok(transactions.into_values().collect()),
            _ => Err(Failure::from(Reason::TransactionsMalformed)
                .saying("a report can have at most 10,000 transactions")),
        }
    }
}

/// Rack, which parses for the original, reads `[usage][hits]` as `usage[hits]`.
fn canonical(name: String) -> String {
    match first_subscript(&name) {
        Some((first, rest)) => [first, rest].concat(),
        None => name,
    }
}

/// `[a][b]` gives `a` and `[b]`.
fn first_subscript(text: &str) -> Option<(&str, &str)> {
    text.strip_prefix('[')?.split_once(']').filter(|(name, _)| !name.is_empty())
}

#[cfg(test)]
mod fuzz {
    use proptest::prelude::*;

    use super::*;

    const FORMS: [&str; 2] = [
        "provider_key=a+b&usage%5Bhits%5D=1&usage[caf%C3%A9]=2&no_body",
        "transactions[0][usage][hits]=1&transactions[10][app_id]=x&transactions[2][user_key]=k",
    ];

    proptest! {
        #![proptest_config(crate::base::fuzzing::seeded(2000))]

        #[test]
        fn parameters_read_as_the_url_crate_reads_them(form in crate::base::fuzzing::damaged(FORMS.map(Into::into).into())) {
            let mut params = Params::default();
            if params.add_encoded(&form).is_ok() {
                let expected: BTreeMap<_, _> = url::form_urlencoded::parse(&form).into_owned().map(|(name, value)| (canonical(name), value)).collect();
                prop_assert_eq!(&params.0, &expected);
                let named = |prefix| expected.keys().filter(|name| name.starts_with(prefix)).count();
                prop_assert!(params.usage().ok().is_none_or(|usage| usage.len() == named("usage")));
                for transaction in params.transactions().unwrap_or_default() {
                    prop_assert!((1..=named("transactions")).contains(&transaction.0.len()));
                }
            }
        }
    }
}
