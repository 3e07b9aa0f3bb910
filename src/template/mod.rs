//! The `{{ }}` language: parsed and checked at load, evaluated on each attempt.
//!
//! Values are byte strings, integers and booleans. Compiling settles what a template reads, which of its values
//! derive from a secret, and what is constant.

mod calls;
mod compile;
mod eval;
mod expr;
mod functions;
mod json;
mod lists;
mod parse;
mod reply;
#[cfg(test)]
mod tests;
mod value;

pub use self::compile::{Mistake, Names, compile};
pub use self::eval::{Eval, Inputs};
pub use self::expr::{Expr, Reads};
pub use self::json::{Json, Jwt, json_path};
pub use self::reply::Reply;
pub use self::value::{Error, Value};

/// How deep expressions and `let`s may nest.
const MAX_DEPTH: usize = 64;
