//! Messages to an MCP server, which are priced by their bodies and charged by their results.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{
    ACCEPT_ENCODING, AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, HOST, ORIGIN, WWW_AUTHENTICATE,
};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use pingora::http::ResponseHeader;
use tokio::sync::oneshot;

use super::mcp_endings::{Cancellation, until_barred};
use super::mcp_ids::InSession;
use super::tokens::IDENTITY;
use crate::auth::Caller;
use crate::base::ids::AccountId;
use crate::base::media;
use crate::base::request_id::RequestId;
use crate::catalog::Api;
use crate::domain::{Cost, Money};
use crate::downstream::{Barrier, Connection};
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::incoming::Incoming;
use crate::incoming::body::{self, Trust};
use crate::protocols::mcp::{
    AnswerWatch, LAST_EVENT_ID, MESSAGE_BYTES_MAX, Message, Owner, RequestGuard, SESSION_ID,
    Subject, Verdict, session_tag,
};
use crate::proxy::forward::{
    Cut, HeadFacts, Interruption, Selection, SessionAnswer, Standing, Watcher,
};
use crate::store::{StoreError, Task};
use crate::upstream::Node;

const METHODS: [Method; 3] = [Method::POST, Method::GET, Method::DELETE];
/// A stream can wait all day for a notification, or for a person's answer.
const STREAM_SILENCE_MAX: Duration = Duration::from_hours(24);
const TASK_KEPT: Duration = Duration::from_hours(7 * 24);

pub struct McpCall {
    gateway: Arc<Gateway>,
    api: Arc<Api>,
    account: Option<AccountId>,
    request_id: RequestId,
    is_priced: bool,
    /// The server's own id of the session.
    session: Option<HeaderValue>,
    /// Where the session or task is, and then where the answer came from.
    address: Option<SocketAddr>,
    watch: AnswerWatch,
    /// The caller left before any of the result had passed.
    is_withheld: bool,
    is_task_kept: bool,
    /// For a request in a session.
    open_request: Option<(RequestGuard, Cancellation)>,
    /// For a stream that only listens.
    listener: Option<Caller>,
    is_event_stream: bool,
}

pub async fn read(
    request: &mut Incoming<'_>,
    caller: &Caller,
    selection: &mut Selection,
) -> Result<McpCall, Failure> {
    let api = selection.api.clone();
    let message = read_message(request, &api, selection.rest_at).await?;
    request.call.rpc_id = Some(message.id.clone());
    message.check_headers(request.headers())?;
    if let Some((Subject::Tool, name)) = &message.subject {
        caller.check_tool(name)?;
    }
    let prices = api.mcp.as_ref().ok_or(Reason::Internal)?;
    let sale = match &message.subject {
        Some((subject, name)) => prices.of(*subject, name)?,
        None => None,
    };
    selection.is_listening =
        message.listens() || request.session.req_header().method == Method::GET;
    let mut call = McpCall {
        gateway: request.gateway.clone(),
        api,
        account: caller.account().map(|account| account.id),
        request_id: request.call.id.clone(),
        is_priced: sale.is_some(),
        session: None,
        address: None,
        watch: AnswerWatch::new(false),
        is_withheld: false,
        is_task_kept: false,
        open_request: None,
        listener: selection.is_listening.then(|| caller.clone()),
        is_event_stream: false,
    };
    let node = call.find_session(request.headers()).await?;
    // Outside a session, the server cannot tell one account's streams and tasks from another's.
    let is_resuming = request.headers().contains_key(LAST_EVENT_ID);
    if call.session.is_none() && (message.asks_about_all_tasks() || is_resuming) {
        let why = "Invalid JSON-RPC message: listing tasks or resuming a stream needs a session";
        return Err(Failure::from(Reason::RpcInvalid).saying(why));
    }
    if !message.tasks.is_empty() {
        call.find_tasks(&message.tasks).await?;
    }
    if let (Some(node), Some(id)) = (node, call.session.clone()) {
        let tag = session_tag(request.headers()[SESSION_ID].as_bytes());
        let session = InSession { api: &call.api, account: call.account, tag, id, node };
        call.open_request = session.replace_id(request, &message, sale.clone()).await?;
        let own = call.open_request.as_ref().map(|(guard, _)| guard.request.clone());
        let answer = SessionAnswer { session: session.tag, request: own, ..Default::default() };
        selection.session_answer = Some(answer.into());
    }

    selection.cost_max = Cost::of_call(sale.as_ref().map_or(Money::ZERO, |sale| sale.price), 0);
    selection.label = sale.map(|sale| sale.label);
    (selection.buys_nothing, selection.address) = (!call.is_priced, call.address);
    selection.headers.push((ACCEPT_ENCODING, IDENTITY));
    selection.headers.extend(call.session.clone().map(|id| (SESSION_ID, id)));
    selection.stream_silence_max = Some(STREAM_SILENCE_MAX);
    Ok(call)
}

impl McpCall {
    fn owner(&self) -> Owner<'_> {
        Owner { api: &self.api.id, account: self.account }
    }

    /// Returns the node that has the session, if the message is in one.
    async fn find_session(&mut self, headers: &HeaderMap) -> Result<Option<Arc<Node>>, Failure> {
        let Some(signed) = headers.get(SESSION_ID) else { return Ok(None) };
        let (sessions, upstream) = (&self.gateway.mcp_sessions, &self.api.providers[0].upstream);
        upstream.resolved().await;
        let found = upstream.nodes().into_iter().find_map(|node| {
            let session = sessions.verify(self.owner(), node.address, signed.as_bytes())?;
            Some((node, session))
        });
        let (node, session) = found.ok_or(Reason::SessionUnknown)?;
        (self.address, self.session) = (Some(node.address), HeaderValue::from_bytes(session).ok());
        Ok(Some(node))
    }

    async fn find_tasks(&mut self, ids: &[String]) -> Result<(), Failure> {
        let tasks: Vec<_> = ids.iter().map(|id| self.task(id.clone())).collect();
        let look_up = move |gateway: &Gateway| {
            let address = |task| gateway.store.address_of_task(task, gateway.clock.now());
            tasks.iter().map(address).collect::<Result<Option<Vec<_>>, StoreError>>()
        };
        let found = self.gateway.off_thread(look_up).await;
        let found =
            found.map_err(|error| Failure::briefly(Reason::LedgerUnavailable).because(error))?;
        let address = found.and_then(|all| all.first().copied()).ok_or(Reason::TaskUnknown)?;
        let nodes = self.api.providers[0].upstream.nodes();
        let is_there = nodes.iter().any(|node| node.address == address);
        (is_there && *self.address.get_or_insert(address) == address)
            .then_some(())
            .ok_or(Reason::TaskUnknown.into())
    }

    fn task(&self, id: String) -> Task {
        // Anonymous callers count as one account, whose id no real one has.
        Task { api: self.api.id.to_string(), account: self.account.unwrap_or(AccountId(0)), id }
    }

    /// The signal comes whether or not the store took the task, since the caller has paid.
    fn keep_task(&self, task: Task, address: SocketAddr) -> oneshot::Receiver<()> {
        let (gateway, (done, kept)) = (self.gateway.clone(), oneshot::channel());
        tokio::spawn(async move {
            let keep = move |it: &Gateway| {
                it.store.keep_task(&task, address, it.clock.now().after(TASK_KEPT)).inspect_err(
                    |error| tracing::error!(%error, "cannot store an MCP task, so it cannot be collected"),
                )
            };
            let _ = gateway.off_thread(keep).await;
            let _ = done.send(());
        });
        kept
    }
}

/// A `GET` or `DELETE` has none, and gives an empty message.
async fn read_message(
    request: &mut Incoming<'_>,
    api: &Api,
    rest_at: usize,
) -> Result<Message, Failure> {
    request.call.rpc_id = Some(None);
    let (head, rest) =
        (request.session.req_header(), request.path_from(rest_at).trim_end_matches('/'));
    if !rest.is_empty() && Some(rest) != api.kept_prefix.as_deref() {
        let why = format!("An MCP API has only one path, which ends in `{}`", api.slug);
        return Err(Failure::from(Reason::RouteNotFound).saying(why));
    }
    request.require(&METHODS)?;
    check_origin(request, api)?;
    // A server that decodes another character set would read another tool's name.
    let is_utf8 = head.headers.get_all(CONTENT_TYPE).iter().all(|value| {
        let value = value.as_bytes().to_ascii_lowercase();
        let count = |word: &str| memchr::memmem::find_iter(&value, word).count();
        count("charset") == count("charset=utf-8") + count("charset=\"utf-8")
    });
    if !is_utf8 || !media::is_identity(head.headers.get(CONTENT_ENCODING)) {
        return Err(Reason::EncodingUnsupported.into());
    }
    let is_post = head.method == Method::POST;
    let body = request.whole_body(MESSAGE_BYTES_MAX, Trust::Proven).await?;
    match body.len() {
        0 if !is_post => Ok(Message::default()),
        bytes => body::parse(bytes, move || Message::read(&body)).await?,
    }
}

/// `Host` proves nothing unless it is loopback, since a page can have its own name resolve to the gateway's address.
fn check_origin(request: &Incoming<'_>, api: &Api) -> Result<(), Reason> {
    let Some(origin) = request.headers().get(ORIGIN) else { return Ok(()) };
    let is_own = || {
        let public = url::Url::parse(&api.public_url);
        public.is_ok_and(|url| *origin == url.origin().ascii_serialization())
    };
    let is_local = || {
        let host = request.headers().get(HOST).and_then(|it| it.to_str().ok()).unwrap_or_default();
        let name = host.rsplit_once(':').map_or(host, |(name, _)| name);
        matches!(name, "localhost" | "127.0.0.1" | "[::1]") && *origin == format!("http://{host}")
    };
    let is_granted = request.call.cors.as_ref().is_some_and(|cors| cors.is_granted());
    (is_granted || is_own() || is_local()).then_some(()).ok_or(Reason::OriginDenied)
}

impl Watcher for McpCall {
    fn interruption(&self) -> Option<Interruption> {
        match (&self.listener, &self.open_request) {
            (Some(caller), _) => {
                Some(until_barred(self.gateway.clone(), caller.clone(), self.api.clone()).boxed())
            }
            (None, Some((_, cancellation))) => Some(cancellation.clone().wait().boxed()),
            (None, None) => None,
        }
    }

    fn on_head(&mut self, head: &mut ResponseHeader, facts: HeadFacts) -> pingora::Result<()> {
        // The server's challenge would send the client to sign in there, unless that is what it is for.
        if !self.api.passed_headers.contains(&AUTHORIZATION) {
            if head.status == StatusCode::UNAUTHORIZED {
                return Err(Failure::from(Reason::ProviderAccount)
                    .because("it answered 401")
                    .into());
            }
            head.remove_header(&WWW_AUTHENTICATE);
        }
        self.is_event_stream = media::is_event_stream(&head.headers);
        self.watch = AnswerWatch::new(self.is_event_stream);
        self.address = Some(facts.address);
        let Some(id) = head.headers.get(SESSION_ID) else { return Ok(()) };
        let signed = self.gateway.mcp_sessions.sign(self.owner(), facts.address, id.as_bytes());
        head.insert_header(SESSION_ID, signed)
    }

    fn on_piece(&mut self, piece: &mut Option<Bytes>, _end: bool) -> Result<bool, Failure> {
        if self.watch.verdict.is_none() {
            self.watch.feed(piece.as_deref().unwrap_or_default());
        }
        Ok(self.watch.verdict.is_some())
    }

    /// A task's id waits until it is stored, so that any node knows it when the caller does.
    fn after_piece(&mut self, _piece: &mut Option<Bytes>, _end: bool, caller: &Connection) {
        if let (Some(Verdict::Task(id)), Some(address)) = (&self.watch.verdict, self.address)
            && !std::mem::replace(&mut self.is_task_kept, true)
        {
            caller.add_barrier(Barrier::Signalled(self.keep_task(self.task(id.clone()), address)));
        }
    }

    fn on_cut(&mut self, cut: Cut<'_>) -> Option<Bytes> {
        match cut {
            Cut::HangUp => {
                self.is_withheld = self.watch.verdict.is_none() && !self.watch.is_in_result()
            }
            // A client would try to resume a stream that ended without a response.
            Cut::Failure(failure) if failure.reason == Reason::InvocationCancelled => {
                let id = &self.open_request.as_ref()?.0.request.ticket.callers_id;
                let error = failure
                    .render_json_rpc(serde_json::from_str(id).ok(), self.request_id.as_str())
                    .body;
                let event = [b"data: ", &*error, b"\n\n"].concat();
                return Some(if self.is_event_stream { event.into() } else { error });
            }
            Cut::Failure(_) => {}
        }
        None
    }

    /// A session's results are charged as they pass, so this decides only the others'.
    fn standing(&self) -> Standing {
        let is_task = matches!(self.watch.verdict, Some(Verdict::Task(_)));
        let has_result = match self.watch.verdict {
            _ if self.session.is_some() => false,
            Some(Verdict::NoResult) => false,
            Some(_) => is_task || !self.is_withheld,
            None => !self.is_withheld && self.watch.is_in_result(),
        };
        Standing {
            is_worthless: !(self.is_priced && has_result),
            is_collectable: is_task,
            is_divisible: is_task,
            ..Standing::default()
        }
    }
}
