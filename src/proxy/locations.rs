//! Rewrites the URLs in `Location` and `Link`, so that those inside the route's upstream lead back through credlane.

use std::sync::atomic::Ordering::Relaxed;

use http::header::{CONTENT_LOCATION, LINK, LOCATION};
use http::{HeaderMap, HeaderValue, Uri};

use super::Connection;
use crate::message::Outgoing;
use crate::routes::{Route, under};
use crate::url::Url;

/// How the caller reached the route.
#[derive(Clone, Default)]
pub struct Local {
    pub tls: bool,
    /// The caller's `Host`. Without one, its URL has the host.
    pub host: Option<HeaderValue>,
    /// How much of the caller's path stands for the upstream's base path.
    pub prefix_length: usize,
    /// Whether a page served from here would have the same origin as other routes.
    pub shares_origin: bool,
}

impl Local {
    pub fn direct(prefix_length: usize, connection: &Connection, shares_origin: bool) -> Self {
        Self { tls: connection.is_tls.load(Relaxed), host: None, prefix_length, shares_origin }
    }
}

/// `asked` is the URL that the caller asked for.
pub fn rewrite(headers: &mut HeaderMap, route: &Route, local: &Local, asked: &Uri) {
    for (name, value) in headers.iter_mut().filter(|(name, _)| matches!(**name, LOCATION | CONTENT_LOCATION | LINK)) {
        let Ok(text) = std::str::from_utf8(value.as_bytes()) else { continue };
        let localise = |url: &str| localise(url, route, local, asked);
        let rewritten = if name == LINK { Some(each_link(text, localise)) } else { localise(text) };
        if let Some(rewritten) = rewritten.and_then(|text| HeaderValue::try_from(text).ok()) {
            *value = rewritten;
        }
    }
}

/// `None` leaves the URL as it is.
fn localise(url: &str, route: &Route, local: &Local, asked: &Uri) -> Option<String> {
    let origin = &route.upstream.origin;
    let (url, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
    let from_root = url.starts_with('/') && !url.starts_with("//");
    let target = if from_root {
        url.to_owned()
    } else {
        let scheme = if url.starts_with("//") { format!("{}:", origin.scheme()) } else { String::new() };
        Url::parse(&(scheme + url)).ok().filter(|url| url.origin == *origin)?.target
    };
    // An upstream that repeats the query repeats the credential, which the next request gets afresh.
    let mut echoed = Outgoing { method: http::Method::GET, origin, target, headers: HeaderMap::new(), body: None };
    route.credential.iter().for_each(|credential| echoed.remove_query(&credential.signer.places().query));
    let Some(rest) = under(route.base(), &echoed.target) else {
        // Left relative, it would lead to some other route.
        return from_root.then(|| format!("{origin}{}{fragment}", echoed.target));
    };
    let path = format!("{}{rest}{fragment}", &asked.path()[..local.prefix_length]);
    let path = if path.starts_with('/') { path } else { format!("/{path}") };
    let host = asked.authority().map(|authority| authority.as_str()).or_else(|| local.host.as_ref()?.to_str().ok());
    match host.filter(|host| !host.is_empty() && (!from_root || path.starts_with("//"))) {
        Some(host) => Some(format!("{}://{host}{path}", if local.tls { "https" } else { "http" })),
        None => (!path.starts_with("//")).then_some(path),
    }
}

/// Maps each `<URL>` that stands outside a quoted string.
fn each_link(header: &str, map: impl Fn(&str) -> Option<String>) -> String {
    let (mut out, mut quoted, mut escaped, mut start) = (String::new(), false, false, None);
    for (at, next) in header.char_indices() {
        match (start, next) {
            (Some(from), '>') => {
                out += &map(&header[from..at]).unwrap_or_else(|| header[from..at].to_owned());
                start = None;
            }
            (Some(_), _) => continue,
            (None, '<') if !quoted => start = Some(at + 1),
            (None, '"') if !escaped => quoted = !quoted,
            _ => {}
        }
        escaped = quoted && !escaped && next == '\\';
        out.push(next);
    }
    out + start.map_or("", |from| &header[from..])
}
