//! A puppet with every device, which uses them all in rounds. It needs a network namespace of its
//! own.
//!
//! The snapshots in `tests/fixtures` are of this machine, so its devices, their order and what a
//! round leaves in the guest must stay as they are.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::Width::Quad;
use super::virtio::Device;
pub use super::virtio::Transport;
use super::{Puppet, uses};
use crate::monitor::Monitor;

// What the machine's configuration must say, and its files must be called.
/// The writable drive's ID, and its file.
pub const DISK: &str = "disk";
/// The same for the drive that is read-only.
pub const CONSTANT_DISK: &str = "constant";
/// The file of persistent memory.
pub const PMEM: &str = "pmem";
/// The shared directory.
pub const SHARE: &str = "share";
/// The socket device's path.
pub const VSOCK: &str = "vsock";
/// The guest's address there.
pub const GUEST_CID: u64 = 9;
/// The address of the interface on the TAP device.
pub const GUEST_MAC: [u8; 6] = [6, 0, 0, 0, 0, 7];
/// The metadata service's address.
pub const METADATA: &str = "169.254.77.1";
/// The bit of CPUID.1:ECX that the CPU template hides: POPCNT.
pub const HIDDEN_FEATURE: usize = 23;
/// The last bytes of the firmware, which only the machine with PCI has.
pub const FIRMWARE_END: &[u8] = b"the end of a ROM";

/// Where the guest counts its rounds.
const ROUNDS: u64 = 0x9_1000;

#[derive(Clone, Copy, Debug)]
enum Role {
    Disk,
    ConstantDisk,
    Tap,
    UserNet,
    Pmem,
    Vsock,
    Entropy,
    Balloon,
    Memory,
    Share,
}

/// What the driver expects of a device, and asks of it.
struct Kind {
    id: u64,
    queues: u64,
    features: u64,
}

impl Role {
    fn kind(self) -> Kind {
        const BALLOON_F_STATS_VQ: u64 = 1 << 1;
        const MEM_F_UNPLUGGED_INACCESSIBLE: u64 = 1 << 1;
        let kind = |id, queues, features| Kind {
            id,
            queues,
            features,
        };
        match self {
            Self::Tap | Self::UserNet => kind(1, 2, 0),
            Self::Disk | Self::ConstantDisk => kind(2, 1, 0),
            Self::Entropy => kind(4, 1, 0),
            Self::Balloon => kind(5, 3, BALLOON_F_STATS_VQ),
            Self::Vsock => kind(19, 3, 0),
            Self::Memory => kind(24, 1, MEM_F_UNPLUGGED_INACCESSIBLE),
            Self::Share => kind(26, 2, 0),
            Self::Pmem => kind(27, 1, 0),
        }
    }
}

/// The machine's place on the host.
pub struct EveryDevice {
    transport: Transport,
    directory: PathBuf,
}

impl EveryDevice {
    /// Makes the devices' files in `directory`, where the monitor must run.
    pub fn new(transport: Transport, directory: &Path) -> Self {
        for name in [DISK, CONSTANT_DISK, PMEM] {
            let file = File::create(directory.join(name)).unwrap();
            file.set_len(2 << 20).unwrap();
        }
        fs::create_dir(directory.join(SHARE)).unwrap();
        Self {
            transport,
            directory: directory.into(),
        }
    }

    /// The devices, in the order of the bus. Only the machine on MMIO has a share.
    fn devices(&self) -> impl Iterator<Item = (Role, Device)> {
        use Role::*;
        let transport = self.transport;
        let mut roles = vec![Disk, ConstantDisk, Tap, UserNet, Pmem];
        roles.extend([Vsock, Entropy, Balloon, Memory]);
        if transport == Transport::Mmio {
            roles.push(Share);
        }
        let devices = (0..).map(move |index| Device { transport, index });
        roles.into_iter().zip(devices)
    }

    /// Has the guest bring all its devices up.
    pub fn start_devices(&self, monitor: &mut Monitor) {
        let guest = &mut Puppet { monitor };
        for (role, device) in self.devices() {
            let kind = role.kind();
            device.start(guest, kind.features, kind.queues);
            match role {
                Role::Vsock => uses::vsock::await_events(guest, device),
                Role::Balloon => uses::memory::report(guest, device, 0),
                Role::Share => uses::share::mount(guest, device),
                _ => {}
            }
        }
    }

    /// Has the guest take the event that tells it of a restore.
    pub fn notice_restore(&self, monitor: &mut Monitor) {
        let guest = &mut Puppet { monitor };
        for (role, device) in self.devices() {
            if matches!(role, Role::Vsock) {
                uses::vsock::take_reset(guest, device);
            }
        }
    }

    /// Has a guest that has been through `round` rounds use each device, and checks both ends.
    pub fn use_devices(&self, monitor: &mut Monitor, round: u64) {
        let guest = &mut Puppet { monitor };
        assert_eq!(guest.read(ROUNDS, Quad), round);
        self.check_processor_and_firmware(guest);
        let path = |name| self.directory.join(name);
        for (role, device) in self.devices() {
            assert_eq!(device.id(guest), role.kind().id, "{role:?}");
            match role {
                Role::Disk => uses::disk::read_and_write(guest, device, &path(DISK)),
                Role::ConstantDisk => uses::disk::read_only(guest, device, &path(CONSTANT_DISK)),
                Role::Tap => uses::net::on_tap(guest, device),
                Role::UserNet => uses::net::on_user_net(guest, device),
                Role::Pmem => uses::disk::pmem(guest, device, &path(PMEM)),
                Role::Vsock => uses::vsock::call_the_host(guest, device, &path(VSOCK), round),
                Role::Entropy => uses::draw_entropy(guest, device),
                Role::Balloon => uses::memory::balloon(guest, device, round),
                Role::Memory => uses::memory::plug(guest, device, round),
                Role::Share => uses::share::look_up(guest, device, &path(SHARE), round),
            }
        }
        guest.write(ROUNDS, Quad, round + 1);
    }

    fn check_processor_and_firmware(&self, guest: &mut Puppet) {
        const SSE4_2: usize = 20;
        let features = guest.cpuid_ecx(1);
        assert_eq!(features >> HIDDEN_FEATURE & 1, 0);
        assert_eq!(features >> SSE4_2 & 1, 1);
        if self.transport == Transport::Pci {
            let start = (1 << 32) - FIRMWARE_END.len() as u64;
            assert_eq!(guest.read_bytes(start, FIRMWARE_END.len()), FIRMWARE_END);
        }
    }
}
