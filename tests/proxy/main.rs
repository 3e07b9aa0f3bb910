//! The first tier of tests: the real binary and real sockets on loopback, with nothing else installed.
//! It is one test binary, so that linking stays quick.
#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod admin;
mod config_errors;
mod files;
mod guards;
mod logs;
mod reload;
mod routing;
mod secrecy;
mod signing;
mod sources;
mod tokens;
mod vendors;

#[allow(dead_code, unused_imports)]
mod support;
