//! What credlane tells its operator: logs, counters and the record of each request.

mod credential;

pub use self::credential::{Cause, CredentialCounters, CredentialTotals};
