//! Calls that are billed by the token: those of an API with `models`.

use bytes::Bytes;
use http::header::{
    ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING,
};
use http::{HeaderValue, Method};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora_proxy::Session;

use super::models::{ANOTHER_MODEL, choose_model};
use crate::auth::Caller;
use crate::base::media;
use crate::catalog::{Api, Candidates};
use crate::domain::{Money, Tokens};
use crate::errors::{Failure, Reason};
use crate::incoming::Incoming;
use crate::incoming::body::{self, Trust};
use crate::protocols::metering::renaming::NamedBody;
use crate::protocols::metering::routes::{self, Family};
use crate::protocols::metering::{self, Meter, ModelRequest, Reading};
use crate::protocols::path::Readings;
use crate::proxy::forward::{Cut, HeadFacts, Selection, Standing, Usage, Watcher};

pub const IDENTITY: HeaderValue = HeaderValue::from_static("identity");
const COMPLETIONS: &[u8] = b"/completions";
const CACHES: &[u8] = b"/cachedcontents";

pub struct TokenCall {
    meter: Meter,
    /// The endpoint's price for the call itself.
    flat_price: Money,
    /// False once the upstream has answered with a status that is not for sale.
    is_billable: bool,
    /// A seller who bills a status other than 2xx knows that its body is an error.
    is_success: bool,
    /// The provider bills an answer even if its caller left before it began.
    is_abandoned: bool,
}

pub async fn read(
    request: &mut Incoming<'_>,
    caller: &Caller,
    selection: &mut Selection,
) -> Result<TokenCall, Failure> {
    let (target, body) = read_request(request, selection).await?;
    let content_type = target.content_type.clone();
    let (meter, edited) = meter(&selection.api, caller, target, body).await?;
    if let Some(edited) = edited {
        request.replace_body(edited.as_bytes()).await?;
        selection.headers.push((ACCEPT_ENCODING, IDENTITY));
    }
    TokenCall::select(meter, request, content_type, selection).await
}

impl TokenCall {
    /// Selects the meter's model. The request has the body that is to be sent, of this type.
    pub async fn select(
        meter: Meter,
        request: &Incoming<'_>,
        content_type: String,
        selection: &mut Selection,
    ) -> Result<Self, Failure> {
        let (model, flat_price) = (meter.model().clone(), selection.cost_max.money);
        if let Some(body) = request.body.clone().filter(|_| model.is_renamed()) {
            let (bytes, name) = (body.len(), meter.named().map(str::to_owned));
            let find = move || NamedBody::find(body, &content_type, name.as_deref());
            selection.named_body = Some(body::parse(bytes, find).await??.into());
        }
        (selection.model, selection.cost_max) = (Some(model), meter.bound(flat_price));
        selection.needs_whole_answer = true;
        selection.after_hang_up = Some(selection.api.after_hang_up);
        Ok(Self { meter, flat_price, is_billable: true, is_success: false, is_abandoned: false })
    }

    pub fn tokens(&self) -> Tokens {
        self.meter.tokens()
    }
}

impl Watcher for TokenCall {
    fn on_head(&mut self, head: &mut ResponseHeader, facts: HeadFacts) -> pingora::Result<()> {
        (self.is_billable, self.is_success) = (facts.is_billable, head.status.is_success());
        self.meter.begin_answer(&head.headers);
        let is_edited = self.is_billable && facts.has_body && self.meter.edits_answer();
        if is_edited && head.remove_header(&CONTENT_LENGTH).is_some() {
            head.insert_header(TRANSFER_ENCODING, "chunked")?;
        }
        Ok(())
    }

    fn on_piece(&mut self, piece: &mut Option<Bytes>, end: bool) -> Result<bool, Failure> {
        if self.is_billable {
            self.meter.watch(piece, end);
        }
        Ok(false)
    }

    fn on_cut(&mut self, cut: Cut<'_>) -> Option<Bytes> {
        self.is_abandoned |= matches!(cut, Cut::HangUp);
        None
    }

    fn standing(&self) -> Standing {
        Standing {
            has_failed: self.is_success && self.meter.saw_failure(),
            is_divisible: self.meter.has_output(),
            awaits_report: self.meter.awaits_report(),
            is_collectable: self.is_abandoned,
            ..Standing::default()
        }
    }

    fn usage(&self, is_complete: bool) -> Option<Usage<'_>> {
        let Reading { cost, metered, is_unreadable } =
            self.meter.reading(self.flat_price, is_complete);
        Some(Usage { cost, metered: Some(metered), is_unreadable })
    }
}

/// Anything that could carry a prompt is metered, or it would be a way to get tokens free.
pub fn is_metered(
    api: &Api,
    session: &Session,
    candidates: &Candidates<'_>,
    has_body: bool,
) -> bool {
    candidates.iter().any(|endpoint| endpoint.metered)
        && (session.req_header().method == Method::POST || has_body || is_tunnel(api, session))
}

/// Reads the whole body, and what the head says of the model.
pub async fn read_request(
    request: &mut Incoming<'_>,
    selection: &Selection,
) -> Result<(RequestTarget, Bytes), Failure> {
    let body = request.whole_body(body::BYTES_MAX_DEFAULT, Trust::Proven).await?;
    check_meterable(&selection.api, request.session)?;
    let path = request.upstream_path(selection.rest_at)?;
    Ok((RequestTarget::of(selection, request.session.req_header(), &path)?, body))
}

fn is_tunnel(api: &Api, session: &Session) -> bool {
    api.providers[0].upstream.settings.websocket_idle.is_some() && session.is_upgrade_req()
}

/// What is known of a metered request before its body is parsed.
pub struct RequestTarget {
    task: metering::path::Task,
    /// The model that the path or the query names.
    model: Option<String>,
    /// Whether a stream from it has usage only on request.
    is_chat: bool,
    makes_a_cache: bool,
    content_type: String,
}

impl RequestTarget {
    fn of(
        selection: &Selection,
        request: &RequestHeader,
        path: &Readings<'_>,
    ) -> Result<Self, Failure> {
        let template = selection.endpoint().upstream_path.as_ref();
        let rendered = template.map(|it| it.example_path().to_ascii_lowercase());
        let sent = rendered.as_ref().map_or(&*path.loose, String::as_bytes);
        metering::check_keeps_usage(request, routes::family(sent) == Family::Google)?;
        let mut model = metering::path::model_in(path)?;
        let query = url::form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
        for (_, named) in query.filter(|(name, _)| name.eq_ignore_ascii_case("model")) {
            if *model.get_or_insert_with(|| named.to_string()) != named {
                return Err(Failure::invalid("query.model", ANOTHER_MODEL));
            }
        }
        let mut types = request.headers.get_all(CONTENT_TYPE).into_iter();
        let content_type = types.next().filter(|_| types.next().is_none());
        Ok(Self {
            task: metering::path::task(path),
            model,
            is_chat: memchr::memmem::find(sent, COMPLETIONS).is_some(),
            makes_a_cache: sent.strip_suffix(b"/").unwrap_or(sent).ends_with(CACHES),
            content_type: content_type.and_then(|it| it.to_str().ok()).unwrap_or_default().into(),
        })
    }

    /// The bridge keeps the caller's path up to its last segment, and the query.
    pub fn check_bridged(&self, api: &Api, meter: &Meter) -> Result<(), Failure> {
        let agrees = |name: &String| {
            api.model_known_as(name).is_some_and(|it| it.name == meter.model().name)
        };
        let agreed = self.model.as_ref().is_none_or(agrees);
        agreed.then_some(()).ok_or_else(|| Failure::invalid("body.model", ANOTHER_MODEL))
    }
}

/// Returns the meter, and the body to send in place of the caller's, if any.
async fn meter(
    api: &Api,
    caller: &Caller,
    target: RequestTarget,
    body: Bytes,
) -> Result<(Meter, Option<String>), Failure> {
    let RequestTarget { task, model: addressed, is_chat, makes_a_cache, content_type } = target;
    let (bytes, edits) = (body.len(), api.requests_usage && is_chat);
    let parse = move || {
        if makes_a_cache {
            metering::check_cache_lifetime(&body)?;
        }
        let edited = if edits { metering::ask_for_usage(&body)? } else { None };
        Ok::<_, Failure>((ModelRequest::read(body, &content_type)?, edited))
    };
    let (asked, edited) = body::parse(bytes, parse).await??;
    let mut meter = Meter::new(choose_model(api, caller, addressed, &asked)?.clone(), asked, task);
    if edited.is_some() {
        meter.hide_usage_event();
    }
    Ok((meter, edited))
}

/// Refuses a request whose tokens could not be counted.
fn check_meterable(api: &Api, session: &Session) -> Result<(), Failure> {
    if is_tunnel(api, session) {
        let message = "Tokens cannot be counted over a WebSocket";
        return Err(Failure::from(Reason::JsonInvalid).saying(message));
    }
    let plain = media::is_identity(session.req_header().headers.get(CONTENT_ENCODING));
    plain.then_some(()).ok_or(Reason::EncodingUnsupported.into())
}
