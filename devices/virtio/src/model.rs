//! What one kind of device has to provide.

use std::any::Any;
use std::io;
use std::os::fd::RawFd;

use vmm_confine::Role;

use crate::counters::Counter;
use crate::fault::Fault;
use crate::saved::{MalformedState, ModelState};
use crate::session::Session;

/// One kind of device.
///
/// The vCPUs call [`config`](Self::config) and [`write_config`](Self::write_config) at any time, so
/// no lock that those take may be held across slow I/O. The methods that touch queues or state
/// never run at once.
pub trait Model: Any + Send + Sync {
    /// The device ID (5).
    fn device_id(&self) -> u32;

    /// The name of its thread, and for messages.
    fn name(&self) -> &'static str;

    /// What its thread may ask of the host.
    fn role(&self) -> Role<'_> {
        Role::worker()
    }

    /// The feature bits of this kind that it offers.
    fn features(&self) -> u64;

    /// The number of queues.
    fn queue_count(&self) -> u8;

    /// The configuration space. A model that changes it of its own accord says so through its
    /// [`Session`].
    fn config(&self) -> Vec<u8>;

    /// Serves a write to the configuration space, most of which is read-only.
    fn write_config(&self, _offset: u64, _data: &[u8]) {}

    /// A descriptor that has work for the device when it becomes readable or writable: see
    /// [`Session::source_ready`].
    fn source(&self) -> Option<RawFd> {
        None
    }

    /// Says that the driver is ready, or was when the restored state was saved.
    fn start(&self, _features: u64) {}

    /// Does the work that there is. It is called after every notification, and may be at any other
    /// time.
    fn serve(&self, session: &mut Session) -> Result<(), Fault>;

    /// Forgets the driver.
    fn reset(&self) {}

    /// Says that the machine is gone, though handles on the device may remain.
    fn close(&self) {}

    /// Commits what the guest has written to the host's disk.
    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    /// Its totals so far. The names are the same at every call.
    fn counters(&self) -> Vec<Counter>;

    /// The state beyond the registers and queues.
    fn save(&self) -> ModelState;

    /// Takes that state up. If it is malformed, nothing changes.
    fn restore(&self, state: &ModelState) -> Result<(), MalformedState>;
}
