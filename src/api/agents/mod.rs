//! MCP tools over plain REST, as Deeting's bridge has them. An agent is an MCP API.

mod client;

use std::sync::Arc;
use std::time::Duration;

use client::McpClient;
use http::Method;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::admission::outcome::{Answer, Outcome};
use crate::auth::Caller;
use crate::base::ids::AccountId;
use crate::catalog::Api;
use crate::domain::Cost;
use crate::errors::transport::classify;
use crate::errors::{Dialect, Failure, Reason, Reply};
use crate::incoming::Incoming;
use crate::incoming::body::Trust;
use crate::protocols::json_limit;
use crate::protocols::mcp::{MESSAGE_BYTES_MAX, NAME_BYTES_MAX, Verdict};

const TIMEOUT_DEFAULT: Duration = Duration::from_mins(1);
const TOOL_PAGES_MAX: usize = 20;

/// The body of `invoke` or of `cancel`.
#[derive(Deserialize)]
struct Fields {
    agent_id: Option<String>,
    req_id: Option<String>,
    tool_name: Option<String>,
    arguments: Option<Map<String, Value>>,
    timeout_ms: Option<u64>,
}

pub async fn serve(request: &mut Incoming<'_>, rest_at: usize) -> Result<Reply, Failure> {
    request.call.dialect = Dialect::Deeting;
    let caller = request.authenticate(&request.catalog.account_auth).await?;
    let account = caller.account().ok_or(Reason::Internal)?.id;
    let path = request.path_from(rest_at).to_owned();
    let answer = match path.split('/').collect::<Vec<_>>()[..] {
        ["agents"] => list_agents(request, &caller)?,
        ["agents", id, "tools"] => list_tools(request, &caller, account, id).await?,
        ["invoke"] => invoke(request, &caller, account).await?,
        ["cancel"] => cancel(request, account).await?,
        _ => return Err(Reason::RouteNotFound.into()),
    };
    Ok(Reply::json(200, &answer))
}

fn list_agents(request: &Incoming<'_>, caller: &Caller) -> Result<Value, Failure> {
    request.require(&[Method::GET])?;
    let agents =
        request.catalog.apis.iter().filter(|api| api.mcp.is_some() && admits(api, caller).is_ok());
    let describe = |api: &Arc<Api>| {
        let is_up = api.nodes().iter().any(|node| node.state() == "up");
        json!({ "agent_id": api.slug, "status": if is_up { "online" } else { "offline" } })
    };
    Ok(json!({ "agents": agents.map(describe).collect::<Value>() }))
}

async fn list_tools(
    request: &mut Incoming<'_>,
    caller: &Caller,
    account: AccountId,
    id: &str,
) -> Result<Value, Failure> {
    request.require(&[Method::GET])?;
    let api = agent(request, caller, id).await?;
    request.gateway.admission.pace_reads(account)?;
    let mut client = McpClient::new(request, &api, caller).await?;
    let list = async {
        let (mut tools, mut params) = (Vec::new(), json!({}));
        for _ in 0..TOOL_PAGES_MAX {
            let mut page = client.request("tools/list", params).await?;
            tools.append(page["tools"].as_array_mut().unwrap_or(&mut Vec::new()));
            let Some(cursor) = page["nextCursor"].as_str() else { break };
            params = json!({ "cursor": cursor });
        }
        Ok(tools)
    };
    let listed =
        tokio::time::timeout(TIMEOUT_DEFAULT, list).await.unwrap_or_else(|_| Err(too_slow()));
    let priced = |mut tool: Value| {
        let name = tool["name"].as_str().filter(|name| caller.check_tool(name).is_ok())?;
        tool["price"] = api.mcp.as_ref()?.of_tool(name).ok()?.price.to_string().into();
        Some(tool)
    };
    Ok(
        json!({ "agent_id": api.slug, "tools": listed?.into_iter().filter_map(priced).collect::<Value>() }),
    )
}

async fn invoke(
    request: &mut Incoming<'_>,
    caller: &Caller,
    account: AccountId,
) -> Result<Value, Failure> {
    let (gateway, fields) = (request.gateway, read_fields(request).await?);
    let agent_id = given(fields.agent_id).ok_or(Reason::AgentIdMissing)?;
    let tool = given(fields.tool_name).ok_or(Reason::ToolNameMissing)?;
    let req_id = given(fields.req_id).unwrap_or_else(|| request.call.id.as_str().into());
    if tool.len().max(req_id.len()) > NAME_BYTES_MAX {
        return Err(Failure::invalid("body", "`tool_name` and `req_id` have at most 256 bytes"));
    }
    let api = agent(request, caller, &agent_id).await?;
    api.check_body_size(request.body.as_ref().map_or(0, |body| body.len() as u64))?;
    caller.check_tool(&tool)?;
    let running = gateway.invocations.begin((account, api.id.to_string(), req_id.clone()));
    let mut running =
        running.ok_or_else(|| Failure::invalid("body.req_id", "a call with this id is running"))?;

    let sale = api.mcp.as_ref().ok_or(Reason::Internal)?.of_tool(&tool)?;
    let (cost, now) = (Cost::of_call(sale.price, 0), gateway.clock.uptime());
    let mut admission =
        gateway.admission.admit(&request.catalog.plans, caller, &cost, None, now).await?;
    let mut client = McpClient::new(request, &api, caller).await?;
    admission.proceed();

    let timeout = fields.timeout_ms.map_or(TIMEOUT_DEFAULT, Duration::from_millis);
    let timeout = timeout.min(api.deadline.unwrap_or(api.providers[0].upstream.settings.timeout));
    let params = json!({ "name": tool, "arguments": fields.arguments.unwrap_or_default() });
    let result = tokio::select! {
        result = tokio::time::timeout(timeout, client.request("tools/call", params)) => {
            result.unwrap_or_else(|_| Err(too_slow()))?
        }
        _ = &mut running.cancelled => return Err(Reason::InvocationCancelled.into()),
        Err(error) = request.session.read_body_or_idle(true) => {
            return Err(classify(&error.into_down()));
        }
    };
    let answer = match Verdict::of_result(&result) {
        Verdict::Result | Verdict::Task(_) => Answer::Billable,
        Verdict::NoResult => Answer::NotBillable,
    };
    if Outcome::whole(answer).is_charged() {
        let purchase =
            caller.purchase(gateway.clock.now(), &api.id, &sale.label, request.call.id.as_str());
        let receipt = admission.settle(request.worker.charge_writer(), purchase, &cost)?;
        request.call.paid(receipt);
    }
    Ok(json!({ "req_id": req_id, "agent_id": api.slug, "tool_name": tool, "result": result }))
}

async fn cancel(request: &mut Incoming<'_>, account: AccountId) -> Result<Value, Failure> {
    let fields = read_fields(request).await?;
    let (req_id, agent_id) =
        given(fields.req_id).zip(given(fields.agent_id)).ok_or(Reason::CancelFieldMissing)?;
    let api = request.catalog.api(&agent_id).ok_or(Reason::AgentIdInvalid)?;
    let is_cancelled =
        request.gateway.invocations.cancel(&(account, api.id.to_string(), req_id.clone()));
    let answer = json!({ "req_id": req_id, "agent_id": api.slug, "cancelled": true });
    is_cancelled.then_some(answer).ok_or(Reason::InvocationUnknown.into())
}

async fn read_fields(request: &mut Incoming<'_>) -> Result<Fields, Failure> {
    request.require(&[Method::POST])?;
    let body = request.whole_body(MESSAGE_BYTES_MAX, Trust::Proven).await?;
    json_limit::check(&body)?;
    serde_json::from_slice(&body).map_err(|error| match error.is_data() {
        true => Failure::invalid("body", crate::base::text::clip(&error.to_string(), 200)),
        false => Reason::JsonInvalid.into(),
    })
}

/// The agent, if the caller could call it directly.
async fn agent(request: &mut Incoming<'_>, caller: &Caller, id: &str) -> Result<Arc<Api>, Failure> {
    let api =
        request.catalog.api(id).filter(|api| api.mcp.is_some()).ok_or(Reason::AgentIdInvalid)?;
    request.call.api = Some(api.clone());
    admits(api, caller)?;
    if caller.key().is_none() {
        // A token needs the API's own scopes too.
        request.authenticate(&api.auth).await?;
    }
    Ok(api.clone())
}

fn admits(api: &Api, caller: &Caller) -> Result<(), Reason> {
    let is_accepted = match caller.key() {
        Some(key) if key.record.load().signing_salt.is_some() => api.auth.takes_keys,
        Some(_) => api.auth.plain_keys,
        None => api.auth.jwt.is_some(),
    };
    is_accepted.then_some(()).ok_or(Reason::KeyWrongApi)?;
    caller.check_api(&api.id)?;
    caller.check_endpoints([&*api.endpoints.usual().id].into_iter())
}

fn given(field: Option<String>) -> Option<String> {
    field.filter(|text| !text.trim().is_empty())
}

fn too_slow() -> Failure {
    Failure::from(Reason::AgentUnavailable).because("it gave no result in time")
}
