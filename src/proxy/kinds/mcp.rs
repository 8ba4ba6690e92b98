//! Messages to an MCP server, which are priced by their bodies and charged by their results.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method};
use pingora::http::ResponseHeader;
use tokio::sync::oneshot;

use super::tokens::IDENTITY;
use crate::auth::Caller;
use crate::base::ids::AccountId;
use crate::base::media;
use crate::catalog::Api;
use crate::domain::{Cost, Money};
use crate::downstream::{Barrier, Connection};
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::incoming::Incoming;
use crate::incoming::body::{self, Trust};
use crate::protocols::mcp::{
    AnswerWatch, MESSAGE_BYTES_MAX, Message, Owner, RequestGuard, SESSION_ID, Subject, Verdict,
};
use crate::proxy::forward::{Cut, HeadFacts, Selection, Standing, Watcher};
use crate::store::{StoreError, Task};

const METHODS: [Method; 3] = [Method::POST, Method::GET, Method::DELETE];
/// A stream can wait all day for a notification, or for a person's answer.
const STREAM_SILENCE_MAX: Duration = Duration::from_hours(24);
const TASK_KEPT: Duration = Duration::from_hours(7 * 24);

pub struct McpCall {
    gateway: Arc<Gateway>,
    api: Arc<Api>,
    account: Option<AccountId>,
    is_priced: bool,
    /// The server's own id of the session.
    session: Option<HeaderValue>,
    /// Where the session or task is, and then where the answer came from.
    address: Option<SocketAddr>,
    watch: AnswerWatch,
    /// The caller left before any of the result had passed.
    is_withheld: bool,
    is_task_kept: bool,
    open_request: Option<RequestGuard>,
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
    let sale = message.subject.as_ref().and_then(|(subject, name)| prices.of(*subject, name));
    let mut call = McpCall {
        gateway: request.gateway.clone(),
        api,
        account: caller.account().map(|account| account.id),
        is_priced: sale.is_some(),
        session: None,
        address: None,
        watch: AnswerWatch::new(false),
        is_withheld: false,
        is_task_kept: false,
        open_request: None,
    };
    call.find_session(request.headers(), &message).await?;
    // Outside a session, the server cannot tell one account's streams and tasks from another's.
    let is_resuming = request.headers().contains_key("last-event-id");
    if call.session.is_none() && (message.asks_about_all_tasks() || is_resuming) {
        let why = "Invalid JSON-RPC message: listing tasks or resuming a stream needs a session";
        return Err(Failure::from(Reason::RpcInvalid).saying(why));
    }
    if !message.tasks.is_empty() {
        call.find_tasks(message.tasks).await?;
    }

    selection.cost_max = Cost::of_call(sale.as_ref().map_or(Money::ZERO, |sale| sale.price), 0);
    selection.label = sale.map(|sale| sale.label);
    (selection.buys_nothing, selection.address) = (!call.is_priced, call.address);
    selection.headers.push((ACCEPT_ENCODING, IDENTITY));
    selection.headers.extend(call.session.clone().map(|id| (SESSION_ID, id)));
    selection.stream_silence_max = Some(STREAM_SILENCE_MAX);
    // In a session, hanging up is not cancelling. Elsewhere it is, and no report is awaited.
    selection.collection_wait = Some(selection.provider().upstream.settings.timeout);
    Ok(call)
}

impl McpCall {
    fn owner(&self) -> Owner<'_> {
        Owner { api: &self.api.id, account: self.account }
    }

    async fn find_session(
        &mut self,
        headers: &HeaderMap,
        message: &Message,
    ) -> Result<(), Failure> {
        let Some(signed) = headers.get(SESSION_ID) else { return Ok(()) };
        let (sessions, upstream) = (&self.gateway.mcp_sessions, &self.api.providers[0].upstream);
        upstream.resolved().await;
        let found = upstream.nodes().iter().find_map(|node| {
            Some((node.address, sessions.verify(self.owner(), node.address, signed.as_bytes())?))
        });
        let (address, session) = found.ok_or(Reason::SessionUnknown)?;
        if let Some(id) = &message.id {
            let taken = || {
                Failure::from(Reason::RpcInvalid)
                    .saying("Invalid JSON-RPC message: its id is in use")
            };
            self.open_request =
                Some(sessions.open_request(signed.as_bytes(), id).ok_or_else(taken)?);
        }
        (self.address, self.session) = (Some(address), HeaderValue::from_bytes(session).ok());
        Ok(())
    }

    async fn find_tasks(&mut self, ids: Vec<String>) -> Result<(), Failure> {
        let tasks: Vec<_> = ids.into_iter().map(|id| self.task(id)).collect();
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
        return Err(Failure::from(Reason::RouteNotFound).saying("An MCP API has only one path"));
    }
    request.require(&METHODS)?;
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

impl Watcher for McpCall {
    fn on_head(&mut self, head: &mut ResponseHeader, facts: HeadFacts) -> pingora::Result<()> {
        self.watch = AnswerWatch::new(media::is_event_stream(&head.headers));
        self.address = Some(facts.address);
        let Some(id) = head.headers.get(SESSION_ID) else { return Ok(()) };
        let signed = self.gateway.mcp_sessions.sign(self.owner(), facts.address, id.as_bytes());
        head.insert_header(SESSION_ID, signed)
    }

    fn on_piece(&mut self, piece: &mut Option<Bytes>, end: bool) -> Result<bool, Failure> {
        if self.watch.verdict.is_none() {
            self.watch.feed(piece.as_deref().unwrap_or_default());
        }
        self.open_request.take_if(|_| end || self.watch.verdict.is_some());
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
        if let Cut::HangUp = cut {
            self.is_withheld = self.watch.verdict.is_none() && !self.watch.is_in_result();
        }
        None
    }

    fn standing(&self) -> Standing {
        // Only a session's streams can be resumed; see [`read`].
        let is_resumable = self.session.is_some() && self.watch.is_resumable;
        let is_collectable = is_resumable || matches!(self.watch.verdict, Some(Verdict::Task(_)));
        let has_result = match self.watch.verdict {
            Some(Verdict::NoResult) => false,
            Some(_) => is_collectable || !self.is_withheld,
            None => is_collectable || (!self.is_withheld && self.watch.is_in_result()),
        };
        Standing {
            has_failed: false,
            is_worthless: !(self.is_priced && has_result),
            is_collectable,
            is_divisible: is_collectable,
            awaits_report: self.is_priced && self.session.is_some() && self.watch.verdict.is_none(),
        }
    }
}
