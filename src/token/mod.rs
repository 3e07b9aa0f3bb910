//! Getting and keeping tokens.

#[cfg(feature = "aws")]
mod aws;
pub mod store;
