//! The `Proxy-Status` header (RFC 9209), which says the same in every dialect.

use http::{HeaderName, HeaderValue};

use super::{Failure, FailureSource, Reason};

pub const PROXY_STATUS: HeaderName = HeaderName::from_static("proxy-status");

pub fn value(failure: &Failure) -> HeaderValue {
    use Reason::*;
    if let Some(answer) = failure.upstream_answer()
        && let Ok(value) =
            format!("tollgate; error=proxy_internal_response; received-status={}", answer.status)
                .try_into()
    {
        return value;
    }
    let entry = failure.reason.info();
    let value = match failure.reason {
        RouteNotFound | ApiUnknown => "tollgate; error=destination_not_found",
        TargetBlocked => "tollgate; error=destination_ip_prohibited",
        UpstreamUnresolved => "tollgate; error=dns_error",
        UpstreamUnreachable => "tollgate; error=connection_refused",
        UpstreamTls => "tollgate; error=tls_protocol_error",
        UpstreamBroke => "tollgate; error=connection_terminated",
        UpstreamGarbled => "tollgate; error=http_protocol_error",
        ConnectTimeout => "tollgate; error=connection_timeout",
        UpstreamTimeout => "tollgate; error=connection_read_timeout",
        DeadlineExceeded => "tollgate; error=http_response_timeout",
        CircuitOpen | NoHealthyTarget => "tollgate; error=destination_unavailable",
        UpstreamSaturated => "tollgate; error=connection_limit_reached",
        PlanUnknown => "tollgate; error=proxy_configuration_error",
        _ if entry.source != FailureSource::Client => "tollgate; error=proxy_internal_error",
        _ if matches!(entry.status, 401..=403) => "tollgate; error=http_request_denied",
        _ => "tollgate; error=http_request_error",
    };
    HeaderValue::from_static(value)
}
