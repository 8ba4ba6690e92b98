//! `GET` and `DELETE` of a response that the bridge has stored.

use http::Method;
use serde_json::json;

use crate::auth::Caller;
use crate::errors::{Failure, Reason, Reply};
use crate::gateway::Gateway;
use crate::incoming::Incoming;
use crate::protocols::bridge::{Resource, history};

pub async fn serve(request: &Incoming<'_>, caller: &Caller) -> Result<Reply, Failure> {
    let head = request.session.req_header();
    let (Some(Resource::Response(id)), Some(account)) =
        (Resource::of(head.uri.path()), caller.account())
    else {
        return Err(Reason::HistoryNotFound.into());
    };
    let (account, id, is_deleting) = (account.id, id.to_owned(), head.method == Method::DELETE);
    request.require(&[Method::GET, Method::DELETE])?;
    request.gateway.admission.pace_reads(account)?;
    let work = move |gateway: &Gateway| {
        let turn = history::find(&*gateway.store, gateway.clock.now(), Some(account), &id)?;
        if !is_deleting {
            return Ok(Reply::new(200, "application/json", turn.response));
        }
        gateway.store.forget_turn(account, &id).map_err(history::unavailable)?;
        Ok(Reply::json(200, &json!({ "id": id, "object": "response", "deleted": true })))
    };
    request.gateway.off_thread(work).await
}
