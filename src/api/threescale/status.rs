//! The `<status>` document, and the headers that `3scale-options` asks for.

use std::cmp::Reverse;
use std::fmt::{self, Write};
use std::time::Duration;

use http::{HeaderName, HeaderValue};

use super::Request;
use super::identify::Application;
use crate::base::clock::Timestamp;
use crate::catalog::{Api, Service};
use crate::domain::Cost;
use crate::errors::threescale::{self, Escaped, LIMITS_EXCEEDED};
use crate::errors::{Dialect, Failure, Reply, whole_seconds};
use crate::limits::{LimitStatus, Quota};

/// Too large for its header, which is then left out.
const NO_MAXIMUM: u64 = u64::MAX;

pub struct UsageReport {
    pub quota: Quota,
    used: i64,
    /// What the request would add; `None` if it names no usage at all.
    asked: Option<i64>,
}

impl UsageReport {
    /// `None` for a quota that is not on a metric.
    pub fn of(quota: Quota, used: i64, cost: Option<&Cost>) -> Option<Self> {
        let asked = cost.map(|cost| cost.of(&quota.budget.unit));
        quota.metric().is_some().then_some(Self { quota, used, asked })
    }

    pub fn metric(&self) -> &str {
        self.quota.metric().unwrap_or_default()
    }

    /// A request with usage is held only to the limits that it touches.
    pub fn has_room(&self) -> bool {
        self.asked == Some(0)
            || self.used.saturating_add(self.asked.unwrap_or(0)) <= self.quota.limit
    }

    /// How many more requests like this one fit.
    fn calls_left(&self) -> Option<i64> {
        (self.quota.limit - self.used).max(0).checked_div(self.asked.unwrap_or(1))
    }
}

pub struct Status<'a> {
    pub request: &'a Request<'a>,
    pub api: &'a Api,
    pub service: &'a Service,
    pub application: &'a Application,
    pub reports: &'a [UsageReport],
    /// The tightest rate, if the request was counted against one.
    pub rate: Option<LimitStatus>,
    pub denial: Option<&'a Failure>,
}

impl Status<'_> {
    pub fn reply(&self) -> Reply {
        let (document, options) = (threescale::document(200, self), &self.request.options);
        let Some(denial) = self.denial else { return self.with_limit_headers(document) };
        let mut reply = Reply {
            body: document.body,
            ..denial.render(Dialect::ThreeScale, self.request.call.id.as_str())
        };
        let code =
            Dialect::ThreeScale.spelling(denial.reason).map(|(_, code)| code).unwrap_or_default();
        if options.is_on("rejection_reason_header") {
            reply.headers.insert("3scale-rejection-reason", HeaderValue::from_static(code));
        }
        if code == LIMITS_EXCEEDED { self.with_limit_headers(reply) } else { reply }
    }

    fn with_limit_headers(&self, mut reply: Reply) -> Reply {
        if self.request.options.is_on("limit_headers") {
            let tightest = self.tightest_limit();
            let reset = tightest.and_then(|it| it.reset).map(|wait| whole_seconds(wait) as i64);
            let figures = [
                ("3scale-limit-remaining", Some(tightest.map_or(-1, |it| it.remaining as i64))),
                ("3scale-limit-reset", Some(reset.unwrap_or(-1))),
                ("3scale-limit-max-value", tightest.and_then(|it| i64::try_from(it.limit).ok())),
            ];
            reply.headers.extend(figures.into_iter().filter_map(|(name, figure)| {
                Some((HeaderName::from_static(name), figure?.into()))
            }));
        }
        reply
    }

    /// Of two that leave as few calls, the one that takes longer to reset.
    fn tightest_limit(&self) -> Option<LimitStatus> {
        let now = self.request.gateway.clock.now();
        let quotas =
            self.reports.iter().filter_map(|it| Some(it.quota.status(it.calls_left()?, now)));
        let tightest = quotas.chain(self.rate);
        let tightest =
            tightest.min_by_key(|it| (it.remaining, Reverse(it.reset.unwrap_or(Duration::MAX))));
        match self.denial {
            // A rate or the balance has run out, and neither has a usage report.
            Some(denial) if tightest.is_none_or(|it| it.remaining > 0) => {
                Some(LimitStatus { limit: NO_MAXIMUM, remaining: 0, reset: denial.retry_after })
            }
            _ => tightest,
        }
    }
}

impl fmt::Display for Status<'_> {
    fn fmt(&self, xml: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (key, params, options) =
            (&self.application.key, &self.request.params, &self.request.options);
        let (record, account) = (key.record.load(), key.account.record.load());
        let id = record.terms.app_id.clone().unwrap_or_else(|| key.id.to_string());
        // Only a hash is stored, so the one key that can be listed is the one that was sent.
        let proven_key = params.get("app_key").filter(|_| self.application.proven);

        write!(
            xml,
            "<status>{}",
            self.denial.map_or("<authorized>true</authorized>".into(), threescale::denial)
        )?;
        if self.request.operation.is_oauth() {
            let [key, url] = [proven_key, record.terms.redirect_url.as_deref()]
                .map(|text| Escaped(text.unwrap_or_default()));
            let (name, _) = params.redirect_parameter();
            write!(
                xml,
                "<application><id>{}</id><key>{key}</key><{name}>{url}</{name}></application>",
                Escaped(&id)
            )?;
        }
        let plan = record.terms.plan.as_deref().or(account.terms.plan.as_deref());
        write!(xml, "<plan>{}</plan>", Escaped(plan.unwrap_or("default")))?;
        if !self.reports.is_empty() {
            xml.write_str("<usage_reports>")?;
            self.reports.iter().try_for_each(|report| write!(xml, "{report}"))?;
            xml.write_str("</usage_reports>")?;
        }
        if options.is_on("hierarchy") {
            xml.write_str("<hierarchy>")?;
            for (name, children) in self.service.hierarchy() {
                write!(xml, r#"<metric name="{name}" children="{}"/>"#, children.join(" "))?;
            }
            xml.write_str("</hierarchy>")?;
        }
        if options.is_on("list_app_keys") {
            write!(xml, r#"<app_keys app="{}" svc="{}">"#, Escaped(&id), self.api.id)?;
            proven_key.iter().try_for_each(|key| write!(xml, r#"<key id="{}"/>"#, Escaped(key)))?;
            xml.write_str("</app_keys>")?;
        }
        xml.write_str("</status>")
    }
}

impl fmt::Display for UsageReport {
    fn fmt(&self, xml: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (budget, time) =
            (&self.quota.budget, |at: Timestamp| at.to_jiff().strftime("%Y-%m-%d %H:%M:%S +0000"));
        write!(
            xml,
            r#"<usage_report metric="{}" period="{}""#,
            self.metric(),
            budget.period.name()
        )?;
        if self.used > self.quota.limit {
            xml.write_str(r#" exceeded="true""#)?;
        }
        xml.write_char('>')?;
        if let Some(end) = budget.end() {
            write!(
                xml,
                "<period_start>{}</period_start><period_end>{}</period_end>",
                time(budget.start),
                time(end)
            )?;
        }
        write!(
            xml,
            "<max_value>{}</max_value><current_value>{}</current_value></usage_report>",
            self.quota.limit, self.used
        )
    }
}
