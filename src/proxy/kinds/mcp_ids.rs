//! Putting tickets in place of the ids in a session's messages.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue};

use super::mcp_endings::Cancellation;
use crate::base::ids::AccountId;
use crate::catalog::Api;
use crate::errors::Failure;
use crate::gateway::Gateway;
use crate::incoming::Incoming;
use crate::protocols::mcp::{
    Message, PROTOCOL_VERSION, RequestGuard, SESSION_ID, Sale, Ticket, request_key,
};
use crate::upstream::Node;

pub struct InSession<'a> {
    pub api: &'a Api,
    pub account: Option<AccountId>,
    pub tag: String,
    /// The server's own id of the session, and the node that has it.
    pub id: HeaderValue,
    pub node: Arc<Node>,
}

impl InSession<'_> {
    /// A request gets a new ticket, and is then open. A cancellation gets that of the request that it names.
    pub async fn replace_id(
        &self,
        request: &mut Incoming<'_>,
        message: &Message,
        sale: Option<Sale>,
    ) -> Result<Option<(RequestGuard, Cancellation)>, Failure> {
        let (Some(at), Some(body)) = (message.id_at.clone(), request.body.clone()) else {
            return Ok(None);
        };
        let (gateway, id) = (request.gateway, String::from_utf8_lossy(&body[at.clone()]));
        let (ticket, open) = match message.id {
            Some(_) => {
                let ticket = Ticket::new(&self.tag, &id, sale, gateway.clock.now());
                (ticket.to_json(), Some(self.open(request, ticket)))
            }
            None => match self.cancel(gateway, request_key(&self.tag, &id)).await? {
                Some(ticket) => (ticket, None),
                None => return Ok(None),
            },
        };
        let edited = [&body[..at.start], ticket.as_bytes(), &body[at.end..]].concat();
        drop(body);
        request.replace_body(&edited).await.map(|_| open)
    }

    fn open(&self, request: &Incoming<'_>, ticket: Ticket) -> (RequestGuard, Cancellation) {
        let mut headers = HeaderMap::from_iter([(SESSION_ID, self.id.clone())]);
        headers.extend(
            request.headers().get(PROTOCOL_VERSION).map(|it| (PROTOCOL_VERSION, it.clone())),
        );
        for added in &self.api.providers[0].headers {
            let value = added.value(|fact| request.call.look_up(fact));
            headers.extend(value.map(|value| (added.name.clone(), value)));
        }
        let guard = request.gateway.mcp_requests.open(ticket);
        let cancellation = Cancellation {
            gateway: request.gateway.clone(),
            request: guard.request.clone(),
            pool: request.worker.pool.clone(),
            node: self.node.clone(),
            headers,
        };
        (guard, cancellation)
    }

    /// Returns the ticket of the request, if it is open here. If several share its id, none is meant.
    async fn cancel(&self, gateway: &Arc<Gateway>, key: String) -> Result<Option<String>, Failure> {
        match (&gateway.mcp_requests.find(&key)[..], self.account) {
            ([only], _) => {
                only.cancelled.notify_one();
                return Ok(Some(only.ticket.to_json()));
            }
            // It may be open on another node, or its stream may have been closed to be polled.
            ([], Some(account)) if gateway.ledger.is_in_touch() => {
                gateway.admission.pace_cancellations(account)?;
                let note = move |it: &Gateway| it.store.note_cancellation(&key, it.clock.now());
                let _ = gateway.off_thread(note).await;
            }
            _ => {}
        }
        Ok(None)
    }
}
