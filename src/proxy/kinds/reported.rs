//! Calls whose response says how many units they used.

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};
use pingora::http::ResponseHeader;

use super::tokens::IDENTITY;
use crate::base::headers::tokens;
use crate::config::UnitSource;
use crate::domain::{Cost, Units};
use crate::errors::Failure;
use crate::incoming::Incoming;
use crate::protocols::counter::{self, Count, JsonCounter};
use crate::protocols::decoder::{self, Decoder};
use crate::proxy::forward::{HeadFacts, Selection, Standing, Usage, Watcher};

pub struct ReportedCall {
    source: Option<UnitSource>,
    /// What was reserved.
    bound: Option<Units>,
    in_header: Option<u64>,
    in_body: Option<Decoder<JsonCounter>>,
}

/// Keeps the caller from asking for an answer whose report is cut off, or cannot be decoded.
pub fn read(request: &Incoming<'_>, selection: &mut Selection) -> ReportedCall {
    let source = selection.endpoint().unit_source().cloned();
    if let Some(UnitSource::Json(_)) = source {
        selection.needs_whole_answer = true;
        let accepted = request.headers().get_all(ACCEPT_ENCODING);
        if !tokens(&accepted).all(decoder::is_known) {
            selection.headers.push((ACCEPT_ENCODING, IDENTITY));
        }
    }
    let bound = selection.cost_max.units().cloned();
    ReportedCall { source, bound, in_header: None, in_body: None }
}

impl ReportedCall {
    fn count(&self, has_ended: bool) -> Count {
        match &self.in_body {
            Some(decoder) => decoder.scanner().count(has_ended || decoder.unread_bytes().is_some()),
            None => self.in_header.map_or(Count::Missing, Count::Known),
        }
    }
}

impl Watcher for ReportedCall {
    fn on_head(&mut self, head: &mut ResponseHeader, facts: HeadFacts) -> pingora::Result<()> {
        match &self.source {
            Some(UnitSource::Header(name)) => {
                let reports = head.headers.get_all(name).into_iter();
                self.in_header = reports.filter_map(|it| counter::parse(it.as_bytes())).max();
            }
            Some(UnitSource::Json(pointer)) if facts.is_billable && facts.has_body => {
                let counter = || JsonCounter::new(pointer.clone());
                self.in_body = Some(Decoder::new(head.headers.get(CONTENT_ENCODING), counter));
            }
            _ => {}
        }
        Ok(())
    }

    fn on_piece(&mut self, piece: &mut Option<Bytes>, _end: bool) -> Result<bool, Failure> {
        if let (Count::NotYet | Count::AtLeast(_), Some(decoder), Some(piece)) =
            (self.count(false), &mut self.in_body, piece)
        {
            decoder.feed(piece);
        }
        Ok(false)
    }

    fn standing(&self) -> Standing {
        let awaits_report = matches!(self.count(false), Count::NotYet | Count::AtLeast(_));
        Standing { awaits_report, ..Standing::default() }
    }

    fn cost_at_head(&self) -> Option<Cost> {
        if self.in_body.is_some() { None } else { Some(self.usage(true)?.cost) }
    }

    fn usage(&self, is_complete: bool) -> Option<Usage<'_>> {
        let bound = self.bound.clone()?;
        let (count, is_unreadable) = match self.count(is_complete) {
            Count::Known(count) | Count::AtLeast(count) => (count, false),
            // Hanging up before the report must not be a way to pay less.
            Count::NotYet => (bound.count, false),
            Count::Missing => (1, true),
        };
        Some(Usage { cost: Cost::of_units(Units { count, ..bound }), metered: None, is_unreadable })
    }
}
