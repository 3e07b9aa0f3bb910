//! The request path.

mod forward;
mod redact;
