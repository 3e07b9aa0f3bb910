//! Where tokens are kept between runs and shared between processes.

use async_trait::async_trait;

/// A place that holds opaque records by id, and lets one process at a time change each.
#[async_trait]
pub trait Backend: Send + Sync {
    /// Names a record for messages, without any password.
    fn describe(&self, id: &str) -> String;

    async fn read(&self, id: &str) -> Result<Option<Vec<u8>>, String>;

    /// Takes the record's lease, or returns `None` at once if another holder has it.
    async fn lease(&self, id: &str) -> Result<Option<Box<dyn Lease>>, String>;
}

/// The sole right to change one record. A holder that dies loses it without anyone's help.
#[async_trait]
pub trait Lease: Send {
    /// Replaces the record, atomically and durably. Fails, changing nothing, if the lease has been lost.
    async fn write(&mut self, record: &[u8]) -> Result<(), String>;

    async fn release(self: Box<Self>);
}
