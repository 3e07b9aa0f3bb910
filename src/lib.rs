//! credlane, an authenticating proxy.
#![allow(dead_code, unused_imports)]

mod admin;
mod budget;
mod clock;
mod crypto;
mod draws;
mod escape;
mod kept;
mod message;
mod needles;
mod proxy;
mod routes;
mod secret;
mod sensitive;
mod sign;
mod telemetry;
mod token;
mod traces;
mod upstream;
mod url;
