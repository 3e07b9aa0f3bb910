//! Where a value comes from.

mod command;
mod vault;
