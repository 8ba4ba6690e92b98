//! Signing in with OpenID Connect: the code flow, with PKCE.
//!
//! The state, the nonce and the PKCE verifier all come from one secret, which the browser keeps in a
//! cookie. So any node can finish a sign-in, and a stranger who begins one costs the store nothing.

use std::error::Error;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use arc_swap::ArcSwapOption;
use openidconnect::core::{
    CoreAuthenticationFlow, CoreClient, CoreClientAuthMethod, CoreIdToken, CoreProviderMetadata,
};
use openidconnect::{
    AuthType, AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointMaybeSet,
    EndpointNotSet, EndpointSet, HttpRequest, HttpResponse, IssuerUrl, Nonce, PkceCodeChallenge,
    PkceCodeVerifier, RedirectUrl, RequestTokenError, Scope, TokenResponse,
};

use super::secret;
use crate::base::clock::{Clock, Timestamp};
use crate::base::outbound::{self, Calls};
use crate::config::{ConfigError, ConfigFile, OidcConfig};
use crate::errors::{Failure, Reason};
use crate::store::Identity;

const DISCOVERY_KEPT: Duration = Duration::from_mins(5);
const RETRY_AFTER: Duration = Duration::from_secs(5);
const ANSWER_BYTES_MAX: u64 = 256 * 1024;
const CLAIM_BYTES_MAX: usize = 255;

static PROVIDER_CALLS: Calls = Calls::at_most(32);

type Client = CoreClient<
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

pub struct Oidc {
    issuer: IssuerUrl,
    client_id: ClientId,
    client_secret: Option<ClientSecret>,
    redirect: RedirectUrl,
    /// With the uptime at which the provider's metadata and keys were fetched.
    discovered: ArcSwapOption<(Duration, Client)>,
}

/// Someone whom the provider has vouched for.
pub struct Person {
    pub identity: Identity,
    pub email: Option<String>,
}

impl Oidc {
    pub fn build(
        config: &OidcConfig,
        redirect: String,
        source: &ConfigFile,
    ) -> Result<Self, ConfigError> {
        let unfit = |error| source.error(config.issuer.span(), error);
        Ok(Self {
            issuer: IssuerUrl::new(config.issuer.get_ref().as_str().into()).map_err(unfit)?,
            client_id: ClientId::new(config.client_id.clone()),
            client_secret: config
                .client_secret
                .as_ref()
                .map(|it| ClientSecret::new(it.expose().into())),
            redirect: RedirectUrl::new(redirect).map_err(unfit)?,
            discovered: ArcSwapOption::empty(),
        })
    }

    /// `None` for a subject that no provider could give.
    pub fn identity(&self, subject: &str) -> Option<Identity> {
        is_fit(subject)
            .then(|| Identity { issuer: self.issuer.to_string(), subject: subject.into() })
    }

    /// Where to send the browser that holds `secret`.
    pub async fn begin(self: &Arc<Self>, secret: &[u8], clock: &Clock) -> Result<String, Failure> {
        let (client, flow) = (self.client(clock, DISCOVERY_KEPT).await?, Flow::of(secret));
        let (url, ..) = client
            .authorize_url(CoreAuthenticationFlow::AuthorizationCode, || flow.state, || flow.nonce)
            .add_scope(Scope::new("email".into()))
            .set_pkce_challenge(PkceCodeChallenge::from_code_verifier_sha256(&flow.verifier))
            .url();
        Ok(url.into())
    }

    /// `state` and `code` are what the provider sent the browser back with.
    pub async fn finish(
        self: &Arc<Self>,
        secret: &[u8],
        state: &str,
        code: String,
        clock: &Clock,
    ) -> Result<Person, Failure> {
        let Flow { state: expected, nonce, verifier } = Flow::of(secret);
        if !secret::matches(&secret::hash(expected.secret().as_bytes()), state.as_bytes()) {
            return Err(failed("the state is not this browser's"));
        }
        let client = self.client(clock, DISCOVERY_KEPT).await?;
        let exchanging = client.clone();
        let token = call(move || exchange(&exchanging, code, verifier)).await?;
        match self.verify(&client, &token, &nonce, clock.now()) {
            Ok(person) => Ok(person),
            // The provider may have changed its keys since they were fetched.
            Err(_) => {
                self.verify(&self.client(clock, Duration::ZERO).await?, &token, &nonce, clock.now())
            }
        }
    }

    async fn client(self: &Arc<Self>, clock: &Clock, age_max: Duration) -> Result<Client, Failure> {
        let now = clock.uptime();
        if let Some(known) = self.discovered.load_full().filter(|it| now < it.0 + age_max) {
            return Ok(known.1.clone());
        }
        let oidc = self.clone();
        let client = call(move || oidc.discover()).await?;
        self.discovered.store(Some(Arc::new((now, client.clone()))));
        Ok(client)
    }

    fn discover(&self) -> Result<Client, Failure> {
        let metadata = CoreProviderMetadata::discover(&self.issuer, &send).map_err(unavailable)?;
        let methods = metadata.token_endpoint_auth_methods_supported().cloned().unwrap_or_default();
        let takes_only_body = methods.contains(&CoreClientAuthMethod::ClientSecretPost)
            && !methods.contains(&CoreClientAuthMethod::ClientSecretBasic);
        Ok(CoreClient::from_provider_metadata(
            metadata,
            self.client_id.clone(),
            self.client_secret.clone(),
        )
        .set_redirect_uri(self.redirect.clone())
        .set_auth_type(if takes_only_body {
            AuthType::RequestBody
        } else {
            AuthType::BasicAuth
        }))
    }

    fn verify(
        &self,
        client: &Client,
        token: &CoreIdToken,
        nonce: &Nonce,
        now: Timestamp,
    ) -> Result<Person, Failure> {
        let verifier = client
            .id_token_verifier()
            .set_time_fn(move || (UNIX_EPOCH + Timestamp(0).until(now)).into())
            .set_other_audience_verifier_fn(|_| true);
        let claims = token.claims(&verifier, nonce).map_err(|error| failed(explain(&error)))?;
        // Some providers name further audiences, and then say whom the token was issued to.
        if claims
            .authorized_party()
            .map_or(claims.audiences().len() > 1, |it| *it != self.client_id)
        {
            return Err(failed("the token was issued to another client"));
        }
        let email =
            claims.email().filter(|email| claims.email_verified() == Some(true) && is_fit(email));
        Ok(Person {
            identity: self
                .identity(claims.subject())
                .ok_or_else(|| failed("the token's `sub` is unusable"))?,
            email: email.map(|email| email.to_string()),
        })
    }
}

/// The three secrets of one sign-in. Knowing one tells nothing of the others.
struct Flow {
    state: CsrfToken,
    nonce: Nonce,
    verifier: PkceCodeVerifier,
}

impl Flow {
    fn of(secret: &[u8]) -> Self {
        let derive = |purpose: &str| hex::encode(secret::hmac(secret, purpose.as_bytes()));
        Self {
            state: CsrfToken::new(derive("state")),
            nonce: Nonce::new(derive("nonce")),
            verifier: PkceCodeVerifier::new(derive("verifier")),
        }
    }
}

fn is_fit(claim: &str) -> bool {
    (1..=CLAIM_BYTES_MAX).contains(&claim.len()) && !claim.contains(char::is_control)
}

fn exchange(
    client: &Client,
    code: String,
    verifier: PkceCodeVerifier,
) -> Result<CoreIdToken, Failure> {
    let request = client.exchange_code(AuthorizationCode::new(code)).map_err(unavailable)?;
    match request.set_pkce_verifier(verifier).request(&send) {
        Ok(tokens) => {
            tokens.id_token().cloned().ok_or_else(|| failed("the provider sent no ID token"))
        }
        Err(RequestTokenError::ServerResponse(refusal)) => {
            Err(failed(format_args!("the provider refused the code: {}", refusal.error())))
        }
        // A parser's message can quote a token.
        Err(error @ RequestTokenError::Parse(..)) => {
            Err(unavailable(std::io::Error::other(error.to_string())))
        }
        Err(error) => Err(unavailable(error)),
    }
}

fn send(request: HttpRequest) -> Result<HttpResponse, ureq::Error> {
    let agent = outbound::api_agent();
    let (head, mut body) = match request.method() {
        &http::Method::GET => agent.run(request.map(drop)),
        _ => agent.run(request),
    }?
    .into_parts();
    Ok(HttpResponse::from_parts(head, body.with_config().limit(ANSWER_BYTES_MAX).read_to_vec()?))
}

async fn call<T: Send + 'static>(
    request: impl FnOnce() -> Result<T, Failure> + Send + 'static,
) -> Result<T, Failure> {
    PROVIDER_CALLS.run(request).await.map_err(unavailable)?
}

fn failed(cause: impl std::fmt::Display) -> Failure {
    Failure::from(Reason::SignInFailed).because(cause)
}

fn unavailable(error: impl Error) -> Failure {
    Failure::from(Reason::IdentityProviderUnavailable)
        .retry_after(RETRY_AFTER)
        .because(explain(&error))
}

/// The crate's errors keep their detail in their sources.
fn explain(error: &dyn Error) -> String {
    error
        .source()
        .map_or_else(|| error.to_string(), |source| format!("{error}: {}", explain(source)))
}
