//! The socket device's description, and the way from there to its model.

use std::io::ErrorKind;
use std::path::PathBuf;

use vmm_host::{FileError, HostError};

use super::{Listener, Vsock};
use crate::spec::{Kind, OpenError, Site};

const ROLE: &str = "vsock socket";
/// The first address that is neither the hypervisor's nor the host's.
const FIRST_GUEST_CID: u32 = 3;
/// The hypervisor's address, which nothing uses. firecracker-containerd gives it to its guests.
const HYPERVISOR_CID: u32 = 0;
const ANY_CID: u32 = u32::MAX;

/// The socket device. The default has the guest at address 3, and no socket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VsockSpec {
    /// The guest's address.
    pub guest_cid: u32,
    /// The Unix socket to create. Without one, only this process reaches the guest.
    pub socket: Option<PathBuf>,
}

impl Default for VsockSpec {
    fn default() -> Self {
        Self {
            guest_cid: FIRST_GUEST_CID,
            socket: None,
        }
    }
}

impl VsockSpec {
    /// Sets the socket. An empty path stands for none.
    pub fn set_socket(&mut self, path: PathBuf) {
        self.socket = Some(path).filter(|path| !path.as_os_str().is_empty());
    }
}

/// The guest's address is one that no guest can have.
#[derive(Debug, thiserror::Error)]
#[error("1, 2 and 4294967295 are reserved")]
pub struct ReservedCid;

#[derive(Debug, thiserror::Error)]
#[error("it exists already; remove it, or choose another path")]
struct SocketExists;

impl Kind for VsockSpec {
    type Resource = Option<Listener>;
    type Model = Vsock;
    type Invalid = ReservedCid;
    type Saved = frozen::Vsock;

    const NAME: &'static str = "vsock";
    const DRIVERS: &'static [&'static str] = &["vmw_vsock_virtio_transport"];

    fn check(&self, _earlier: &[Self], _ram_size: u64) -> Result<(), ReservedCid> {
        let is_ordinary = (FIRST_GUEST_CID..ANY_CID).contains(&self.guest_cid);
        if !is_ordinary && self.guest_cid != HYPERVISOR_CID {
            return Err(ReservedCid);
        }
        Ok(())
    }

    fn open(&self) -> Result<Option<Listener>, OpenError> {
        let Some(path) = &self.socket else {
            return Ok(None);
        };
        let listener = Listener::bind(path).map_err(|error| match error.kind() {
            ErrorKind::AddrInUse => FileError::new(ROLE, path, SocketExists),
            _ => FileError::new(ROLE, path, error),
        })?;
        Ok(Some(listener))
    }

    fn build(&self, listener: Option<Listener>, _site: &mut Site) -> Result<Vsock, OpenError> {
        let vsock = Vsock::new(self.guest_cid, listener);
        Ok(vsock.map_err(HostError::of("set up the socket device"))?)
    }

    fn to_saved(&self) -> frozen::Vsock {
        frozen::Vsock {
            _name: None,
            guest_cid: self.guest_cid,
            uds_path: self.socket.clone().unwrap_or_default(),
        }
    }

    fn from_saved(saved: frozen::Vsock) -> Self {
        let mut spec = Self {
            guest_cid: saved.guest_cid,
            socket: None,
        };
        spec.set_socket(saved.uds_path);
        spec
    }
}

/// The description as snapshots hold it.
mod frozen {
    use std::path::PathBuf;

    use serde::{Deserialize, Serialize};

    #[derive(Clone, Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    pub struct Vsock {
        /// It is accepted, and means nothing.
        #[serde(default, skip_serializing, rename = "vsock_id")]
        pub _name: Option<String>,
        pub guest_cid: u32,
        /// Empty if there is no socket.
        pub uds_path: PathBuf,
    }
}
