//! credlane, an authenticating proxy.
#![allow(dead_code, unused_imports)]

mod admin;
mod budget;
mod clock;
mod config;
mod crypto;
mod draws;
mod escape;
mod kept;
mod message;
mod needles;
mod notes;
mod proxy;
mod routes;
mod secret;
mod sensitive;
mod sign;
mod suggest;
mod telemetry;
mod template;
mod token;
mod traces;
mod upstream;
mod url;
