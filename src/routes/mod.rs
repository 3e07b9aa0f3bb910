//! The table that requests read.

mod pass;
