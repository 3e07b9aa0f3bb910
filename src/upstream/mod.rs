//! Connections to upstreams and token servers: connect, TLS, pool, outbound proxy.

mod body;
mod client;
mod connect;
mod driver;
mod failure;
mod fetch;
mod pool;
mod sent;
mod socket;
mod spelling;
mod tls;

pub use self::body::{Download, Upload};
pub use self::client::{Client, Needs, Protocol, Sending, send_once};
pub use self::connect::{Io, OwnAddress, through_proxy, within_timeout};
pub use self::failure::{Failure, FailureKind};
pub use self::fetch::fetch;
pub use self::pool::{MAX_WORKERS, set_worker, worker};
pub use self::sent::Sent;
pub use self::socket::Socket;
pub use self::spelling::Spellings;
pub use self::tls::{Tls, certificates, certified_key, provider};
