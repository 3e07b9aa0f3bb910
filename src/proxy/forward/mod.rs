//! The forward proxy.

mod ca;
