//! What credlane tells its operator: logs, counters and the record of each request.

mod credential;
mod line;
pub mod log;
mod output;
mod recent;
mod recorder;
mod route;

pub use self::credential::{Cause, CredentialCounters, CredentialTotals};
pub use self::recent::Recent;
pub use self::recorder::{Recorder, Visit};
pub use self::route::{BUCKETS, RouteCounters, Tally};
