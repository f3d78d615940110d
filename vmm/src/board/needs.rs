//! What a machine's devices ask of a Linux guest.

use vmm_guest::settings::Key;
use vmm_usernet::{GATEWAY, GUEST, NETMASK, RESOLVER};
use vmm_virtio::VirtioBus;

use super::share_tag;
use crate::config::DeviceConfig;
use crate::initramfs::Needs;

/// The kernel's parameters and the image for the root device, if there is one.
fn root_needs(config: &DeviceConfig) -> Needs {
    let disk = config
        .drives
        .iter()
        .find(|drive| drive.is_root_device)
        .map(|drive| {
            let device = drive
                .partuuid
                .as_ref()
                .map_or("/dev/vda".into(), |uuid| format!("PARTUUID={uuid}"));
            (
                device,
                drive.is_read_only == Some(true),
                drive.path_on_host.clone(),
            )
        });
    let pmem = config
        .pmem
        .iter()
        .enumerate()
        .find(|(_, pmem)| pmem.root_device);
    let pmem = pmem.map(|(index, pmem)| {
        (
            format!("/dev/pmem{index}"),
            pmem.read_only,
            Some(pmem.path_on_host.clone()),
        )
    });
    disk.or(pmem)
        .map_or_else(Needs::default, |(device, read_only, root_disk)| {
            let parameters = format!("root={device} {}", if read_only { "ro" } else { "rw" });
            Needs {
                parameters,
                root_disk,
                ..Needs::default()
            }
        })
}

pub fn of(config: &DeviceConfig, pci: bool) -> Needs {
    let kinds: [(usize, &[_]); _] = [
        (config.drives.len(), &["virtio_blk"]),
        (
            config.nets.len() + config.user_net.iter().len(),
            &["virtio_net"],
        ),
        (config.pmem.len(), &["virtio_pmem", "nd_pmem"]),
        (config.vsock.iter().len(), &["vmw_vsock_virtio_transport"]),
        (config.entropy.iter().len(), &["virtio_rng"]),
        (config.balloon.iter().len(), &["virtio_balloon"]),
        (config.hotplug.iter().len(), &["virtio_mem"]),
        (config.shares.len(), &["virtiofs"]),
    ];
    let count = config.count();
    let mut needs = root_needs(config);
    needs.disks.extend(
        config
            .drives
            .iter()
            .filter_map(|drive| drive.path_on_host.clone()),
    );
    needs
        .disks
        .extend(config.pmem.iter().map(|pmem| pmem.path_on_host.clone()));
    needs
        .drivers
        .extend((count != 0).then_some(if pci { "virtio_pci" } else { "virtio_mmio" }));
    needs.drivers.extend(
        kinds
            .iter()
            .filter(|(count, _)| *count != 0)
            .flat_map(|(_, drivers)| *drivers),
    );
    for slot in VirtioBus::mmio_places().take(if pci { 0 } else { count }) {
        needs.parameters += &format!(" virtio_mmio.device=4K@{:#x}:{}", slot.address, slot.line);
    }
    if config.user_net.is_some() {
        needs
            .settings
            .push((Key::Interface, format!("eth{}", config.nets.len())));
        let addresses = [
            (Key::Address, GUEST),
            (Key::Netmask, NETMASK),
            (Key::Gateway, GATEWAY),
            (Key::Resolver, RESOLVER),
        ];
        needs
            .settings
            .extend(addresses.map(|(key, address)| (key, address.to_string())));
    }
    for (index, share) in config.shares.iter().enumerate() {
        needs.settings.extend([
            (Key::ShareTag, share_tag(index)),
            (Key::ShareMountPoint, share.mount_point.clone()),
        ]);
        needs
            .settings
            .extend((!share.writable).then(|| (Key::ShareReadOnly, share_tag(index))));
    }
    needs
}
