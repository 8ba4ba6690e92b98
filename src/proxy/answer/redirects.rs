//! Turning the upstream's references to itself into paths that lead back through Tollgate.

use std::ops::Range;

use http::HeaderName;
use http::header::{HOST, LINK, LOCATION, REFRESH};
use http::uri::Authority;
use pingora::Result;
use pingora::http::{RequestHeader, ResponseHeader};

use crate::base::headers::names;
use crate::incoming::Call;
use crate::proxy::forward::Forward;

pub fn rewrite(
    request: &RequestHeader,
    response: &mut ResponseHeader,
    call: &Call,
    forward: &Forward,
) -> Result<()> {
    // A caller cannot choose its path on an endpoint with `upstream_path`, so none leads there.
    if !forward.selection.api.rewrites_redirects || forward.selection.rendered_path.is_some() {
        return Ok(());
    }
    for name in names(&response.headers, has_references) {
        let lines: Vec<_> = response.headers.get_all(&name).iter().cloned().collect();
        response.remove_header(&name);
        for line in lines {
            // A header need not be UTF-8, so each byte is read as one character and written back as it was.
            let text: String = line.as_bytes().iter().copied().map(char::from).collect();
            let text = rewritten(&name, text, request, forward, call);
            response.append_header(&name, text.chars().map(|it| it as u8).collect::<Vec<_>>())?;
        }
    }
    Ok(())
}

fn has_references(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "location"
            | "content-location"
            | "refresh"
            | "link"
            | "operation-location"
            | "resource-location"
            | "azure-asyncoperation"
    )
}

fn rewritten(
    name: &HeaderName,
    mut line: String,
    request: &RequestHeader,
    forward: &Forward,
    call: &Call,
) -> String {
    let api = &forward.selection.api;
    let prefix = request.uri.path().get(..forward.selection.rest_at).unwrap_or_default();
    for span in references(name, &line).into_iter().rev() {
        let url = &line[span.clone()];
        if let Some(rest) = upstream_path(url, forward, call) {
            let is_path = url.starts_with('/') && !url.starts_with("//");
            let origin = if is_path { "" } else { &api.public_url };
            let mut public = [origin, &api.public_path(prefix, rest)].concat();
            // An MCP client that has its key in the URL has no other way to send it.
            let is_followed = api.mcp.is_some() && name == LOCATION && !public.contains('#');
            if let Some(key) = call.key_parameter.as_deref().filter(|_| is_followed) {
                public =
                    [public.as_str(), if public.contains('?') { "&" } else { "?" }, key].concat();
            }
            line.replace_range(span, &public);
        }
    }
    line
}

/// Where the URLs are in a header's line.
fn references(name: &HeaderName, line: &str) -> Vec<Range<usize>> {
    if name == LINK {
        return link_targets(line);
    }
    // As in `Refresh: 5; url='/next'`.
    let start = if name == REFRESH { line.find('=').map_or(0, |at| at + 1) } else { 0 };
    let quote = usize::from(line[start..].starts_with(['"', '\'']));
    std::iter::once(start + quote..line.len()).collect()
}

/// What is between `<` and `>`, outside the quoted values of parameters.
fn link_targets(line: &str) -> Vec<Range<usize>> {
    let (mut targets, mut bytes, mut is_quoted) = (Vec::new(), line.bytes().enumerate(), false);
    while let Some((at, byte)) = bytes.next() {
        match byte {
            b'"' => is_quoted = !is_quoted,
            b'\\' if is_quoted => drop(bytes.next()),
            b'<' if !is_quoted => {
                targets.extend(bytes.find(|&(_, byte)| byte == b'>').map(|(end, _)| at + 1..end))
            }
            _ => {}
        }
    }
    targets
}

/// What follows the base path in `url`, if that points into the upstream. A relative path needs no
/// rewriting.
fn upstream_path<'a>(url: &'a str, forward: &Forward, call: &Call) -> Option<&'a str> {
    let (provider, node) = (forward.selection.provider(), &forward.attempts.node);
    let (is_tls, authority_and_path) = match url.split_once("//") {
        Some(("", rest)) => (node.target.tls, rest),
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http:") => (false, rest),
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https:") => (true, rest),
        _ => return url.starts_with('/').then(|| node.target.rest_of(url))?,
    };
    let path_at = authority_and_path.find(['/', '?', '#']).unwrap_or(authority_and_path.len());
    let (authority, path) = authority_and_path.split_at(path_at);
    let (host, port) = host_and_port(authority.as_bytes(), is_tls)?;

    let lookup = |fact| call.look_up(fact);
    let own_host =
        provider.headers.iter().find(|it| it.name == HOST).and_then(|it| it.value(lookup));
    // Servers put together the name that they were called by and the port that they listen on.
    let is_own_host = own_host
        .and_then(|own| host_and_port(own.as_bytes(), node.target.tls))
        .is_some_and(|own| own.0 == host && [own.1, node.target.port].contains(&port));
    if is_own_host || (host.parse() == Ok(node.address.ip()) && port == node.address.port()) {
        return node.target.rest_of(path);
    }
    let mut targets = provider.upstream.settings.targets.iter();
    targets.find_map(|it| (it.host == host && it.port == port).then(|| it.rest_of(path))?)
}

fn host_and_port(authority: &[u8], is_tls: bool) -> Option<(String, u16)> {
    let authority = Authority::try_from(authority).ok()?;
    let host = authority.host().trim_matches(['[', ']']).to_ascii_lowercase();
    Some((host, authority.port_u16().unwrap_or(if is_tls { 443 } else { 80 })))
}
