//! The fixed changes that a route and its recipe make to a request before it is signed.

use http::{HeaderName, HeaderValue};

use crate::config::{Fields, Item};
use crate::headers;
use crate::message::Outgoing;

#[derive(Default)]
pub struct Changes {
    pub set_headers: Vec<(HeaderName, HeaderValue)>,
    /// Their names as they were written.
    pub spellings: Vec<String>,
    remove_headers: Vec<HeaderName>,
    remove_query: Vec<String>,
}

impl Changes {
    /// What these tables remove, together.
    pub fn removals(tables: &[Fields<'_>]) -> Self {
        let all = |key: &'static str| tables.iter().flat_map(move |table| table.list(key));
        Self {
            remove_headers: all("remove_headers").filter_map(|item| item.parse(headers::settable)).collect(),
            remove_query: all("remove_query").filter_map(Item::text).map(str::to_owned).collect(),
            ..Self::default()
        }
    }

    pub fn apply(&self, request: &mut Outgoing<'_>) {
        for name in self.remove_headers.iter().chain(self.set_headers.iter().map(|(name, _)| name)) {
            request.headers.remove(name);
        }
        for (name, value) in &self.set_headers {
            request.headers.append(name, value.clone());
        }
        request.remove_query(&self.remove_query);
    }
}
