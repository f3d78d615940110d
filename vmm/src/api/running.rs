//! The requests that look at or change the devices of a machine that has started.

use std::sync::Arc;

use vmm_firecracker::types::{
    self, BalloonHintingStatus, BalloonStats, MemoryHotplugStatus, VmConfiguration,
};
use vmm_firecracker::{Fault, Reply, Request};
use vmm_virtio::{Model, Virtio, balloon::Balloon};
use vmm_x86::layout::MIB;

use crate::Error;
use crate::board::{Board, Named, balloon_pages, limits};

fn named<'a, M: Model>(devices: &'a Named<M>, id: &str) -> Result<&'a Virtio<M>, Fault> {
    let device = devices.iter().find(|(own, _)| own == id);
    device
        .map(|(_, device)| &**device)
        .ok_or_else(|| Fault::new(format!("no such device is named {id:?}")))
}

fn present<M: Model>(device: Option<&Arc<Virtio<M>>>) -> Result<&Virtio<M>, Fault> {
    device
        .map(|device| &**device)
        .ok_or_else(|| Fault::new("the machine has no such device"))
}

fn driven<M: Model>(device: &Virtio<M>) -> Result<&Virtio<M>, Fault> {
    device
        .is_active()
        .then_some(device)
        .ok_or_else(|| Fault::new("the guest has no driver on the device, or not yet"))
}

/// The balloon, if `feature` was switched on by the field with this `name`.
fn balloon_with<'a>(
    config: &VmConfiguration,
    board: &'a Board,
    name: &str,
    feature: impl FnOnce(&types::Balloon) -> bool,
) -> Result<&'a Virtio<Balloon>, Fault> {
    if !feature(config.balloon()?) {
        return Err(Fault::new(format!(
            "the balloon was set up without {name}, which cannot change after boot"
        )));
    }
    present(board.balloon.as_ref())
}

/// Changes `config`, which the caller drops after a refusal, and last of all the device.
pub fn apply(
    config: &mut VmConfiguration,
    board: &Board,
    request: Request,
) -> Result<Reply, Fault> {
    let hinting = |config: &_| {
        balloon_with(config, board, "free_page_hinting", |it| {
            it.free_page_hinting
        })
    };
    let reporting = |config: &_| {
        balloon_with(config, board, "stats_polling_interval_s", |it| {
            it.stats_polling_interval_s != 0
        })
    };
    match request {
        Request::PatchGuestDriveByID(update) => {
            config.patch_drive(&update)?;
            let drive = named(&board.drives, &update.drive_id)?;
            if let Some(path) = &update.path_on_host {
                let image = vmm_virtio::image::Image::open(path, drive.model.is_read_only())
                    .map_err(|error| {
                        Fault::field("path_on_host", Error::file("disk", path, error))
                    })?;
                drive.replace_image(image);
            }
            drive.model.limiter.update(limits(update.rate_limiter));
            drive.wake();
        }
        Request::PatchGuestPmemByID(update) => {
            config.patch_pmem(&update)?;
            let pmem = named(&board.pmem, &update.id)?;
            pmem.model.limiter.update(limits(update.rate_limiter));
            pmem.wake();
        }
        Request::PatchGuestNetworkInterfaceByID(update) => {
            config.patch_network_interface(&update)?;
            let net = named(&board.nets, &update.iface_id)?;
            net.model
                .receive_limiter
                .update(limits(update.rx_rate_limiter));
            net.model
                .transmit_limiter
                .update(limits(update.tx_rate_limiter));
            net.wake();
        }
        Request::PatchBalloon(update) => {
            config.set_balloon(types::Balloon {
                amount_mib: update.amount_mib,
                ..config.balloon()?.clone()
            })?;
            driven(present(board.balloon.as_ref())?)?.set_target(balloon_pages(update.amount_mib));
        }
        Request::DescribeBalloonStats => {
            let (status, per_mib) = (reporting(config)?.model.status(), balloon_pages(1));
            return Reply::json(&BalloonStats {
                target_pages: status.target_pages,
                actual_pages: status.actual_pages,
                target_mib: status.target_pages / per_mib,
                actual_mib: status.actual_pages / per_mib,
                reported: status
                    .statistics
                    .into_iter()
                    .map(|(name, value)| (name.into(), value))
                    .collect(),
            });
        }
        Request::PatchBalloonStatsInterval(update) => {
            let (seconds, old) = (update.stats_polling_interval_s, config.balloon()?.clone());
            let reason = "statistics cannot be switched on or off after boot";
            Fault::unless(
                (seconds == 0) == (old.stats_polling_interval_s == 0),
                "stats_polling_interval_s",
                reason,
            )?;
            config.set_balloon(types::Balloon {
                stats_polling_interval_s: seconds,
                ..old
            })?;
            present(board.balloon.as_ref())?.set_statistics_interval(seconds);
        }
        Request::StartBalloonHinting(command) => {
            driven(hinting(config)?)?
                .start_hinting(command.unwrap_or_default().acknowledge_on_stop);
        }
        Request::StopBalloonHinting => driven(hinting(config)?)?.stop_hinting(),
        Request::DescribeBalloonHinting => {
            let status = hinting(config)?.model.status();
            return Reply::json(&BalloonHintingStatus {
                host_cmd: status.host_command,
                guest_cmd: status.guest_command,
            });
        }
        Request::PatchMemoryHotplug(update) => {
            let (size, hotplug) = (update.requested_size_mib, config.memory_hotplug()?);
            let (total, block) = (hotplug.total_size_mib, hotplug.block_size_mib);
            let reason = format_args!("give a multiple of {block}, up to {total}");
            Fault::unless(
                size <= total && size.is_multiple_of(block),
                "requested_size_mib",
                reason,
            )?;
            driven(present(board.hotplug.as_ref())?)?.request_size(u64::from(size) * MIB);
        }
        Request::GetMemoryHotplug => {
            let hotplug = config.memory_hotplug()?;
            let vmm_virtio::hotplug::HotplugSizes { plugged, requested } =
                present(board.hotplug.as_ref())?.model.sizes();
            return Reply::json(&MemoryHotplugStatus {
                total_size_mib: hotplug.total_size_mib,
                slot_size_mib: hotplug.slot_size_mib,
                block_size_mib: hotplug.block_size_mib,
                plugged_size_mib: plugged / MIB,
                requested_size_mib: requested / MIB,
            });
        }
        _ => return Err(Fault::new("the machine has started")),
    }
    Ok(Reply::DONE)
}
