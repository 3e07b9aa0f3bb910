//! Getting and keeping tokens.

pub mod store;
