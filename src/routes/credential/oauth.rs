//! Reads an `oauth2` credential.

use std::net::IpAddr;
use std::sync::Arc;

use super::{Draft, Identity};
use crate::config::{Item, Value};
use crate::secret::Setting;
use crate::template::Reads;
use crate::token::Login;
use crate::token::oauth::{ClientAuth, Endpoints, Flow, OAuth, Server};
use crate::url::Url;

/// Each grant, the keys that it needs, and the others that only it can use.
const GRANTS: &[(&str, &[&str], &[&str])] = &[
    ("client_credentials", &["client_id"], &[]),
    ("refresh_token", &["refresh_token"], &[]),
    ("password", &["username", "password"], &[]),
    ("jwt_bearer", &["key"], &[]),
    ("token_exchange", &["subject_token"], &["subject_token_type"]),
    ("authorization_code", &["client_id"], &["authorization_url", "redirect_url", "refresh_token"]),
    ("device_code", &["client_id"], &["device_url", "refresh_token"]),
];
const CLIENT_AUTHS: [&str; 6] = ["basic", "basic_raw", "body", "private_key_jwt", "tls", "none"];

impl Draft<'_, '_> {
    pub(super) fn oauth2(&mut self) -> Option<()> {
        let grants: Vec<_> = GRANTS.iter().map(|grant| (grant.0, grant)).collect();
        let (grant, needs, takes) = match self.fields.get("grant") {
            Some(_) => *self.get("grant")?.one_of(&grants)?,
            None => GRANTS[0],
        };
        needs.iter().for_each(|key| _ = self.fields.need(key, &format!("the {grant} grant")));
        for (owner, others, optional) in GRANTS {
            let foreign =
                |key: &&&str| !needs.contains(key) && !takes.contains(key) && !["client_id", "key"].contains(key);
            if let Some(item) = others.iter().chain(*optional).filter(foreign).find_map(|key| self.fields.get(key)) {
                let help = Some(format!("set `grant = \"{owner}\"`, or remove it"));
                return item.fail_key(format!("the {grant} grant does not use `{}`", item.name()), help);
            }
        }

        let mut id = Identity::default();
        id.add("oauth2", grant);
        let server = self.server(grant, &mut id);
        let (client_id, scope, refresh_token) =
            (self.text("client_id"), self.scope(), self.secret("refresh_token").map(|token| token.value));
        id.add("client_id", client_id.as_deref().unwrap_or(""));
        let mut scopes: Vec<&str> = scope.iter().flat_map(|scope| scope.split(' ')).collect();
        scopes.sort_unstable();
        id.add("scope", scopes.join(" "));
        refresh_token.iter().for_each(|token| id.add("refresh_token", token.expose()));
        let mut params = Vec::new();
        for (name, item) in self.fields.pairs("params") {
            let Some(value) = self.resolve(item, true).map(|setting| setting.value) else { continue };
            self.secrets.extend(item.is_table().then(|| value.clone()));
            params.push((name.to_owned(), value));
        }
        let mut sorted: Vec<_> = params.iter().map(|(name, value)| (name, value.expose())).collect();
        sorted.sort_unstable();
        sorted.into_iter().for_each(|(name, value)| id.add(&format!("params.{name}"), value));
        let (flow, client_auth) = (self.flow(grant, &mut id), self.client_auth(grant));

        let (name, tls) = (self.name.clone(), self.tls.clone());
        let oauth = Arc::new(OAuth {
            name,
            server: server?,
            flow: flow?,
            client_id,
            client_auth: client_auth?,
            scope,
            params,
            refresh_token,
            tls,
        });
        // A token may be bound to the certificate. A refresh token that only a person can replace outlives it.
        self.tls
            .certificate()
            .filter(|_| !oauth.traits().attended)
            .into_iter()
            .for_each(|cert| id.add("certificate", cert));
        self.login = Some((oauth.clone(), id, true));
        self.oauth = Some(oauth);
        Some(())
    }

    fn server(&mut self, grant: &str, id: &mut Identity) -> Option<Server> {
        for key in ["token_url", "authorization_url", "device_url"] {
            self.fields.at_most_one(&["issuer", key]);
        }
        let [issuer, token, authorization, device] =
            ["issuer", "token_url", "authorization_url", "device_url"].map(|key| self.get(key)?.url());
        issuer.iter().chain(&token).for_each(|url| id.add("server", url.base()));
        if self.fields.get("issuer").is_some() {
            return issuer.map(Server::discovered);
        }
        let because = "without an `issuer`, this credential";
        match grant {
            "authorization_code" => _ = self.fields.need("authorization_url", because),
            "device_code" => _ = self.fields.need("device_url", because),
            _ => {}
        }
        self.fields.need("token_url", because)?;
        Some(Server::configured(Endpoints { token: token?, authorization, device }))
    }

    fn scope(&mut self) -> Option<String> {
        let item = self.fields.get("scope")?;
        match item.node.value {
            Value::List(_) => Some(item.list().into_iter().filter_map(Item::text).collect::<Vec<_>>().join(" ")),
            _ => self.text("scope"),
        }
    }

    /// Adds to `id` whatever tells this grant's account from another.
    fn flow(&mut self, grant: &str, id: &mut Identity) -> Option<Flow> {
        Some(match grant {
            "client_credentials" => Flow::ClientCredentials,
            "refresh_token" => Flow::RefreshToken,
            "password" => {
                let (username, password) = (self.get("username"), self.secret("password"));
                let username = username?.value;
                id.add("username", username.expose());
                Flow::Password { username, password: password?.value }
            }
            "jwt_bearer" => {
                for written in ["header", "claims"].into_iter().filter_map(|key| self.fields.get(key)) {
                    id.add(written.name(), written.node.canonical());
                }
                Flow::JwtBearer(self.minter(true, Reads::EXCHANGE)?.into())
            }
            "token_exchange" => {
                let kind = self
                    .text("subject_token_type")
                    .unwrap_or_else(|| "urn:ietf:params:oauth:token-type:access_token".into());
                let subject_token = self.secret("subject_token")?.value;
                id.add(&kind, subject_token.expose());
                Flow::TokenExchange { subject_token, subject_token_type: kind }
            }
            sign_in => {
                // Nothing in the config says who will sign in.
                id.add("name", &self.name);
                let redirect_url = self.get("redirect_url").and_then(|setting| redirect_url(&setting));
                if sign_in == "device_code" { Flow::DeviceCode } else { Flow::AuthorizationCode { redirect_url } }
            }
        })
    }

    fn client_auth(&mut self, grant: &str) -> Option<ClientAuth> {
        let method = match self.fields.get("client_auth") {
            Some(_) => self.get("client_auth")?.one_of(&CLIENT_AUTHS.map(|name| (name, name)))?,
            // A client with no secret is a public one, which the client_credentials grant does not allow.
            None if self.fields.get("client_secret").is_none() && grant != "client_credentials" => "none",
            None => "basic",
        };
        let (because, uses_secret) = (format!("`client_auth = \"{method}\"`"), CLIENT_AUTHS[..3].contains(&method));
        let uses_key = method == "private_key_jwt" || grant == "jwt_bearer";
        let unused = ["client_secret"]
            .iter()
            .filter(|_| !uses_secret)
            .chain(["key", "algorithm", "header", "claims"].iter().filter(|_| !uses_key));
        if let Some(item) = unused.into_iter().find_map(|key| self.fields.get(key)) {
            return item.fail_key(format!("{because} does not use `{}`", item.name()), None);
        }
        if method != "none" && grant != "client_credentials" {
            self.fields.need("client_id", &because);
        }
        if uses_secret {
            self.fields.need("client_secret", &because)?;
            let secret = self.secret("client_secret")?.value;
            return Some(if method == "body" {
                ClientAuth::Body(secret)
            } else {
                ClientAuth::Basic { secret, escaped: method == "basic" }
            });
        }
        match method {
            "private_key_jwt" => {
                self.fields.need("key", &because)?;
                Some(ClientAuth::PrivateKeyJwt(self.minter(grant != "jwt_bearer", Reads::EXCHANGE)?.into()))
            }
            "tls" if self.tls.certificate().is_none() => {
                self.fields.get("client_auth")?.fail("this needs `tls.cert` and `tls.key` on the route")
            }
            _ => Some(ClientAuth::None),
        }
    }
}

/// Servers compare it with the registered URL as text, so one that was written without a path is not given `/`.
fn redirect_url(setting: &Setting<'_>) -> Option<Url> {
    let mut url = setting.url()?;
    let host = url.origin.host();
    if url.origin.tls || host != "localhost" && !host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback()) {
        return setting.fail("it must be an http:// URL on loopback");
    }
    if url.path() == "/" && !setting.text()?.split('?').next()?.ends_with('/') {
        url.target.remove(0);
    }
    Some(url)
}
