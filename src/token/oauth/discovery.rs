//! Finds an OAuth server's endpoints (OpenID Connect Discovery, RFC 8414).

use arc_swap::ArcSwapOption;
use http::header::ACCEPT;
use http::{HeaderValue, Method};
use serde_json::Value;

use crate::message::Outgoing;
use crate::telemetry::Cause;
use crate::token::Failure;
use crate::token::login::LOGIN_TIMEOUT;
use crate::upstream::{self, Spellings, Tls};
use crate::url::Url;

#[derive(Clone)]
pub struct Endpoints {
    pub token: Url,
    pub authorization: Option<Url>,
    pub device: Option<Url>,
}

pub struct Server {
    issuer: Option<Url>,
    known: ArcSwapOption<Endpoints>,
}

impl Server {
    pub fn configured(endpoints: Endpoints) -> Self {
        Self { issuer: None, known: ArcSwapOption::from_pointee(endpoints) }
    }

    pub fn discovered(issuer: Url) -> Self {
        Self { issuer: Some(issuer), known: ArcSwapOption::empty() }
    }

    /// The endpoints, if they are configured or have been discovered.
    pub fn known(&self) -> Option<Endpoints> {
        self.known.load().as_deref().cloned()
    }

    pub async fn endpoints(&self, tls: &Tls) -> Result<Endpoints, Failure> {
        if let (None, Some(issuer)) = (self.known(), &self.issuer) {
            let discovered = discover(issuer, tls).await;
            // Nothing was presented, and nobody refused a secret.
            let failed =
                |failure: Failure| Failure::new(failure.cause, format!("discovery failed: {}", failure.detail));
            self.known.store(Some(discovered.map_err(failed)?.into()));
        }
        self.known().ok_or_else(|| Failure::new(Cause::Config, "the token endpoint is not known"))
    }

    /// Discovers afresh next time, in case the endpoint has moved.
    pub(super) fn forget(&self) {
        if self.issuer.is_some() {
            self.known.store(None);
        }
    }
}

async fn discover(issuer: &Url, tls: &Tls) -> Result<Endpoints, Failure> {
    let path = issuer.path().trim_end_matches('/');
    let mut statuses = Vec::new();
    for target in
        [format!("{path}/.well-known/openid-configuration"), format!("/.well-known/oauth-authorization-server{path}")]
    {
        let headers = [(ACCEPT, HeaderValue::from_static("application/json"))].into_iter().collect();
        let request = Outgoing { method: Method::GET, origin: &issuer.origin, target, headers, body: None };
        let response = upstream::fetch(request, tls, &Spellings::default(), LOGIN_TIMEOUT).await?;
        if let Some(document) = super::reply::fields(response.body()).filter(|_| response.status().is_success()) {
            return endpoints(&document, issuer, tls).map_err(|cause| Failure::new(Cause::BadReply, cause));
        }
        statuses.push(response.status().as_u16().to_string());
    }
    Err(Failure::new(
        Cause::Server,
        format!("{} has no discovery document (status {})", issuer.origin, statuses.join(", then ")),
    ))
}

fn endpoints(document: &Value, issuer: &Url, tls: &Tls) -> Result<Endpoints, String> {
    let named = document["issuer"].as_str().and_then(|named| Url::parse(named).ok());
    let same = |named: Url| {
        named.origin == issuer.origin && named.path().trim_end_matches('/') == issuer.path().trim_end_matches('/')
    };
    if !named.is_some_and(same) {
        return Err("the document is for another issuer; correct `issuer`, or set `token_url` instead".into());
    }
    let endpoint = |name: &str| {
        let alias = document["mtls_endpoint_aliases"][name].as_str().filter(|_| tls.certificate().is_some());
        match alias.or(document[name].as_str()).map(Url::parse).transpose() {
            Ok(Some(url)) if issuer.origin.tls && !url.origin.tls => Err(format!("its `{name}` is not https")),
            other => other.map_err(|cause| format!("its `{name}` is unusable: {cause}")),
        }
    };
    Ok(Endpoints {
        token: endpoint("token_endpoint")?.ok_or("the document names no `token_endpoint`")?,
        authorization: endpoint("authorization_endpoint")?,
        device: endpoint("device_authorization_endpoint")?,
    })
}
