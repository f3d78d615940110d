//! A machine's virtio devices: from their description to handles on the running devices.

mod needs;
pub mod open;

use std::sync::Arc;

pub use open::limits;
use vmm_chipset::bus::Doorbells;
use vmm_chipset::chipset::Chipset;
use vmm_memory::{PAGE_SIZE, RegionKind, RegionSpec};
use vmm_usernet::UserNet;
use vmm_virtio::{
    self as virtio, Model, Virtio, VirtioBus, balloon::Balloon, balloon::BalloonOptions,
    block::Block, entropy::Entropy, hotplug::Hotplug, net::Net, pmem::Pmem, share::Share,
    share::ShareOptions, vsock::Vsock,
};
use vmm_x86::acpi;
use vmm_x86::layout::{self, GIB, MIB};

use crate::Error;
use crate::config::{Boot, VmConfig};
use crate::initramfs::Needs;

/// Devices with their IDs, in the order in which the guest finds them.
pub type Named<M> = Vec<(String, Arc<Virtio<M>>)>;

#[doc(hidden)]
impl From<virtio::Error> for Error {
    fn from(error: virtio::Error) -> Self {
        match error {
            virtio::Error::Host(source) => Self::Host {
                action: "start a virtio device",
                source,
            },
            error => Self::Config(error.to_string()),
        }
    }
}

/// Devices whose files are open. Some bring memory, so this comes before the guest's memory is mapped.
pub struct Parts {
    drives: Vec<(String, Block)>,
    nets: Vec<(String, Net)>,
    pmem: Vec<(String, Pmem)>,
    vsock: Option<Vsock>,
    entropy: Option<Entropy>,
    balloon: Option<Balloon>,
    hotplug: Option<Hotplug>,
    /// The regions that the guest's memory must have beside its RAM.
    pub regions: Vec<RegionSpec>,
    shares: Vec<(String, Share)>,
    user_net: Option<UserNet>,
    pci: bool,
    /// What the devices ask of a Linux guest.
    pub needs: Needs,
}

impl Parts {
    pub fn open(machine: &VmConfig) -> Result<Self, Error> {
        // No thread of a machine starts before this.
        _ = crate::CONFINEMENT.set(vmm_confine::Confinement::built_in());
        let config = &machine.devices;
        let pci = config.pci || matches!(machine.boot, Boot::Firmware(_));
        VirtioBus::check_room(config.count(), pci)?;
        let mut drives: Vec<_> = config.drives.iter().collect();
        drives.sort_by_key(|drive| !drive.is_root_device);
        let drives = drives.into_iter().map(|drive| {
            Ok((
                drive.drive_id.clone(),
                open::block(drive, config.lock_drives)?,
            ))
        });
        let nets = config.nets.iter().map(|net| {
            Ok((
                net.iface_id.clone(),
                open::net(net, config.metadata.as_ref())?,
            ))
        });
        let (user_net, user_device) = config
            .user_net
            .as_ref()
            .map(open::user_net)
            .transpose()?
            .unzip();
        let nets = nets.chain(user_device.map(|device| Ok(("user".into(), device))));
        let shares = config.shares.iter().enumerate().map(|(index, share)| {
            let options = ShareOptions {
                tag: share_tag(index),
                writable: share.writable,
                owner: virtio::share::Owner {
                    uid: share.owner.0,
                    gid: share.owner.1,
                },
            };
            let model = virtio::share::Directory::open(&share.directory)
                .and_then(|directory| Share::new(directory, options))
                .map_err(|error| Error::file("shared directory", &share.directory, error));
            Ok((share_tag(index), model?))
        });

        // Each region starts on a boundary that suits Linux's largest memory blocks for small machines.
        let free = layout::device_memory(machine.memory);
        let mut regions: Vec<RegionSpec> = Vec::new();
        let next = |regions: &[RegionSpec], alignment: u64| {
            // What lies beyond the end is refused below, and must not overflow before.
            regions
                .last()
                .map_or(free.start, |last| last.base + last.size.min(free.end))
                .next_multiple_of(alignment.max(GIB))
        };
        let mut pmem = Vec::new();
        for device in &config.pmem {
            let file = open::pmem(&device.path_on_host, device.read_only)?;
            let model = Pmem::new(file, next(&regions, GIB), limits(device.rate_limiter));
            regions.push(model.region().clone());
            pmem.push((device.id.clone(), model));
        }
        let hotplug = config.hotplug.as_ref().map(|hotplug| {
            let [size, block] = [hotplug.total_size_mib, hotplug.block_size_mib.max(2)]
                .map(|mib| u64::from(mib) * MIB);
            let base = next(&regions, block);
            regions.push(RegionSpec {
                kind: RegionKind::Hotplug,
                ..RegionSpec::ram(base, size)
            });
            (base..base + size, block)
        });
        if regions
            .iter()
            .any(|region| region.base.saturating_add(region.size) > free.end)
        {
            let room = (free.end - free.start) / GIB;
            return Err(Error::Config(format!(
                "pmem and hot-plugged memory together may take at most {room} GiB"
            )));
        }
        Ok(Self {
            drives: drives.collect::<Result<_, Error>>()?,
            nets: nets.collect::<Result<_, Error>>()?,
            pmem,
            vsock: config.vsock.as_ref().map(open::vsock).transpose()?,
            entropy: config
                .entropy
                .as_ref()
                .map(|entropy| Entropy::new(limits(entropy.rate_limiter))),
            balloon: config.balloon.as_ref().map(|balloon| {
                Balloon::new(BalloonOptions {
                    target_pages: balloon_pages(balloon.amount_mib),
                    deflate_on_oom: balloon.deflate_on_oom,
                    statistics_interval_s: balloon.stats_polling_interval_s,
                    free_page_hinting: balloon.free_page_hinting,
                    free_page_reporting: balloon.free_page_reporting,
                })
            }),
            hotplug: hotplug.map(|(region, block)| Hotplug::new(region, block)),
            regions,
            user_net,
            shares: shares.collect::<Result<_, Error>>()?,
            pci,
            needs: needs::of(config, pci),
        })
    }

    /// Gives the devices their places in a machine. They are paused.
    pub fn attach(
        self,
        chipset: &Arc<Chipset>,
        doorbells: Option<Arc<dyn Doorbells>>,
    ) -> Result<Board, Error> {
        fn all<M: Model>(bus: &mut VirtioBus, models: Vec<(String, M)>) -> Result<Named<M>, Error> {
            models
                .into_iter()
                .map(|(id, model)| Ok((id, bus.attach(model)?)))
                .collect()
        }
        let mut bus = VirtioBus::new(chipset, self.pci, doorbells, crate::confinement());
        let board = Board {
            drives: all(&mut bus, self.drives)?,
            nets: all(&mut bus, self.nets)?,
            pmem: all(&mut bus, self.pmem)?,
            vsock: self.vsock.map(|model| bus.attach(model)).transpose()?,
            entropy: self.entropy.map(|model| bus.attach(model)).transpose()?,
            balloon: self.balloon.map(|model| bus.attach(model)).transpose()?,
            hotplug: self.hotplug.map(|model| bus.attach(model)).transpose()?,
            bus: all(&mut bus, self.shares).map(|_| bus)?,
            _user_net: self.user_net,
            pci: self.pci,
        };
        board.bus.connect_doorbells()?;
        Ok(board)
    }
}

/// The name by which the guest mounts the share with this index.
pub fn share_tag(index: usize) -> String {
    format!("share{index}")
}

/// The balloon's unit, from the API's.
pub fn balloon_pages(mib: u32) -> u32 {
    u32::try_from(u64::from(mib) * MIB / PAGE_SIZE).unwrap_or(u32::MAX)
}

/// The devices of a machine.
pub struct Board {
    pub drives: Named<Block>,
    pub nets: Named<Net>,
    pub pmem: Named<Pmem>,
    pub vsock: Option<Arc<Virtio<Vsock>>>,
    pub entropy: Option<Arc<Virtio<Entropy>>>,
    pub balloon: Option<Arc<Virtio<Balloon>>>,
    pub hotplug: Option<Arc<Virtio<Hotplug>>>,
    /// Pauses, resumes, saves and restores them all.
    pub bus: VirtioBus,
    _user_net: Option<UserNet>,
    pci: bool,
}

impl Board {
    /// Commits what the guest has written to its disks and its pmem.
    pub fn sync(&self) -> Result<(), Error> {
        let drives = self
            .drives
            .iter()
            .map(|(id, drive)| (id, drive.model.sync()));
        drives
            .chain(self.pmem.iter().map(|(id, pmem)| (id, pmem.model.sync())))
            .try_for_each(|(id, outcome)| {
                outcome.map_err(|error| {
                    Error::Unavailable(format!(
                        "cannot sync the file of the device {id:?}: {error}"
                    ))
                })
            })
    }

    /// The ACPI tables of a machine with these devices.
    pub fn acpi_tables(&self, cpus: u8) -> acpi::Tables {
        acpi::Tables::new(&acpi::Platform {
            cpus,
            pci: self.pci,
            virtio_mmio: self.bus.mmio_slots().into(),
        })
    }
}
