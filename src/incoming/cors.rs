//! CORS headers, on upstream responses and on Tollgate's own alike.

use std::time::Duration;

use http::header::{self, ORIGIN};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use pingora::http::{RequestHeader, ResponseHeader};

use crate::catalog::Cors;
use crate::errors::Reply;

const PREFLIGHT_VARIES: &str = "Access-Control-Request-Method, Access-Control-Request-Headers";

pub struct CorsGrant {
    /// `None` when the page's origin is not allowed, or there is no page.
    origin: Option<HeaderValue>,
    max_age: Duration,
}

impl CorsGrant {
    pub fn new(cors: &Cors, request: &HeaderMap) -> Self {
        Self {
            origin: request.get(ORIGIN).and_then(|origin| cors.grant(origin)),
            max_age: cors.max_age,
        }
    }

    pub fn is_granted(&self) -> bool {
        self.origin.is_some()
    }

    /// A preflight carries no credential, so it is answered here and costs nothing.
    pub fn preflight(&self, request: &RequestHeader) -> Option<Reply> {
        let asked = request.headers.get(header::ACCESS_CONTROL_REQUEST_METHOD);
        let method = asked.filter(|_| {
            request.method == Method::OPTIONS && request.headers.contains_key(ORIGIN)
        })?;
        let mut reply = Reply {
            status: StatusCode::NO_CONTENT,
            headers: Default::default(),
            body: Default::default(),
        };
        reply.headers.insert(header::VARY, HeaderValue::from_static(PREFLIGHT_VARIES));
        if self.origin.is_some() {
            let names = request.headers.get(header::ACCESS_CONTROL_REQUEST_HEADERS);
            reply.headers.insert(header::ACCESS_CONTROL_ALLOW_METHODS, method.clone());
            reply
                .headers
                .extend(names.map(|names| (header::ACCESS_CONTROL_ALLOW_HEADERS, names.clone())));
            reply.headers.insert(header::ACCESS_CONTROL_MAX_AGE, self.max_age.as_secs().into());
        }
        Some(reply)
    }

    /// The configured policy replaces the upstream's.
    pub fn apply(&self, response: &mut ResponseHeader) -> pingora::Result<()> {
        response.remove_header(&header::ACCESS_CONTROL_ALLOW_ORIGIN);
        response.remove_header(&header::ACCESS_CONTROL_ALLOW_CREDENTIALS);
        response.append_header(header::VARY, "Origin")?;
        if let Some(origin) = &self.origin {
            response.insert_header(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone())?;
            response.insert_header(header::ACCESS_CONTROL_EXPOSE_HEADERS, "*")?;
        }
        Ok(())
    }
}
