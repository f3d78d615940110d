//! The requests that look at or change the devices of a machine that has started.

use std::convert::Infallible;

use vmm_machine::spec::{
    BALLOON_PAGES_PER_MIB, BalloonRefusal, BalloonSpec, BalloonStatus, BalloonUpdate, BlockUpdate,
    HotplugRefusal, HotplugSizes, HotplugSpec, HotplugUpdate, Kind, MachineSpec, NetUpdate,
    NewImage, PmemUpdate, Report,
};
use vmm_machine::{Machine, UpdateError};

use crate::translate::{blame_update, limits};
use crate::types::{
    BalloonHintingStatus, BalloonStats, MemoryHotplugStatus, PartialDrive, PartialNetworkInterface,
    PartialPmem,
};
use crate::{Fault, Reply, Request};

pub fn apply(machine: &mut Machine, request: Request) -> Result<Reply, Fault> {
    match request {
        Request::DescribeBalloonStats => return Reply::json(&balloon_statistics(machine)?),
        Request::DescribeBalloonHinting => return Reply::json(&hinting_status(machine)?),
        Request::GetMemoryHotplug => return Reply::json(&hotplug_status(machine)?),
        Request::PatchGuestDriveByID(patch) => patch_drive(machine, patch)?,
        Request::PatchGuestPmemByID(patch) => patch_pmem(machine, patch)?,
        Request::PatchGuestNetworkInterfaceByID(patch) => patch_net(machine, patch)?,
        Request::PatchMemoryHotplug(patch) => plug(machine, patch.requested_size_mib)?,
        Request::PatchBalloon(patch) => {
            update_balloon(machine, BalloonUpdate::Size(patch.amount_mib))?;
        }
        Request::PatchBalloonStatsInterval(patch) => {
            let seconds = patch.stats_polling_interval_s;
            update_balloon(machine, BalloonUpdate::StatisticsInterval(seconds))?;
        }
        Request::StartBalloonHinting(command) => {
            let update = BalloonUpdate::StartHinting {
                acknowledge_on_stop: command.unwrap_or_default().acknowledge_on_stop,
            };
            update_balloon(machine, update)?;
        }
        Request::StopBalloonHinting => update_balloon(machine, BalloonUpdate::StopHinting)?,
        _ => return Err(Fault::new("the machine has started")),
    }
    Ok(Reply::DONE)
}

/// The device with this ID, or the refusal of the `field` that has named it.
fn named<'a, K: Kind>(devices: &'a [K], field: &str, id: &str) -> Result<&'a K, Fault> {
    let device = devices.iter().find(|device| device.id() == Some(id));
    device.ok_or_else(|| Fault::field(field, format!("no such device is named {id:?}")))
}

/// For the devices that have no reasons of their own to refuse.
fn blame_spec(error: UpdateError<Infallible>) -> Fault {
    blame_update(error, Fault::new)
}

fn report<R: Report>(machine: &Machine) -> Result<R, Fault> {
    let report = machine.report();
    report.ok_or_else(|| Fault::new("the machine has no such device"))
}

fn patch_drive(machine: &mut Machine, patch: PartialDrive) -> Result<(), Fault> {
    let drive = named(&machine.spec().devices.drives, "drive_id", &patch.drive_id)?;
    if patch.path_on_host.is_none() && patch.rate_limiter.is_none() {
        let reason = "the request changes nothing; give path_on_host or rate_limiter";
        return Err(Fault::new(reason));
    }
    let mut update = BlockUpdate {
        id: patch.drive_id,
        image: None,
        limits: limits(patch.rate_limiter),
    };
    if let Some(path) = &patch.path_on_host {
        let image = NewImage::open(drive, path);
        update.image = Some(image.map_err(|error| Fault::field("path_on_host", error))?);
    }
    machine.update(update).map_err(blame_spec)
}

fn patch_pmem(machine: &mut Machine, patch: PartialPmem) -> Result<(), Fault> {
    named(&machine.spec().devices.pmem, "id", &patch.id)?;
    let update = PmemUpdate {
        id: patch.id,
        limits: limits(patch.rate_limiter),
    };
    machine.update(update).map_err(blame_spec)
}

fn patch_net(machine: &mut Machine, patch: PartialNetworkInterface) -> Result<(), Fault> {
    named(&machine.spec().devices.nets, "iface_id", &patch.iface_id)?;
    let update = NetUpdate {
        id: patch.iface_id,
        receive_limits: limits(patch.rx_rate_limiter),
        transmit_limits: limits(patch.tx_rate_limiter),
    };
    machine.update(update).map_err(blame_spec)
}

/// The balloon, or the refusal of a request that needs one.
pub fn balloon(spec: &MachineSpec) -> Result<&BalloonSpec, Fault> {
    let balloon = spec.devices.balloon.as_ref();
    balloon.ok_or_else(|| Fault::new("the machine has no balloon; PUT /balloon before boot"))
}

fn update_balloon(machine: &mut Machine, update: BalloonUpdate) -> Result<(), Fault> {
    balloon(machine.spec())?;
    let refused = |refusal| match refusal {
        BalloonRefusal::StatisticsSwitched => Fault::field("stats_polling_interval_s", refusal),
        BalloonRefusal::NoDriver | BalloonRefusal::NoHinting => Fault::new(refusal),
    };
    let updated = machine.update(update);
    updated.map_err(|error| blame_update(error, refused))
}

fn balloon_statistics(machine: &Machine) -> Result<BalloonStats, Fault> {
    if balloon(machine.spec())?.statistics_interval_s == 0 {
        return Err(Fault::new(
            "the balloon was set up without stats_polling_interval_s, which cannot change after \
             boot",
        ));
    }
    let status: BalloonStatus = report(machine)?;
    let reported = status.statistics.into_iter();
    Ok(BalloonStats {
        target_pages: status.target_pages,
        actual_pages: status.actual_pages,
        target_mib: status.target_pages / BALLOON_PAGES_PER_MIB,
        actual_mib: status.actual_pages / BALLOON_PAGES_PER_MIB,
        reported: reported.map(|(name, value)| (name.into(), value)).collect(),
    })
}

fn hinting_status(machine: &Machine) -> Result<BalloonHintingStatus, Fault> {
    if !balloon(machine.spec())?.free_page_hinting {
        return Err(Fault::new(BalloonRefusal::NoHinting));
    }
    let status: BalloonStatus = report(machine)?;
    Ok(BalloonHintingStatus {
        host_cmd: status.host_command,
        guest_cmd: status.guest_command,
    })
}

/// The virtio-mem device, or the refusal of a request that needs one.
fn hotplug(spec: &MachineSpec) -> Result<&HotplugSpec, Fault> {
    let reason = "the machine has no hot-pluggable memory; PUT /hotplug/memory before boot";
    let hotplug = spec.devices.hotplug.as_ref();
    hotplug.ok_or_else(|| Fault::new(reason))
}

fn plug(machine: &mut Machine, requested_mib: u32) -> Result<(), Fault> {
    hotplug(machine.spec())?;
    let refused = |refusal| match refusal {
        HotplugRefusal::Size { .. } => Fault::field("requested_size_mib", refusal),
        HotplugRefusal::NoDriver => Fault::new(refusal),
    };
    let updated = machine.update(HotplugUpdate { requested_mib });
    updated.map_err(|error| blame_update(error, refused))
}

fn hotplug_status(machine: &Machine) -> Result<MemoryHotplugStatus, Fault> {
    const MIB: u64 = 1 << 20;
    let spec = hotplug(machine.spec())?;
    let sizes: HotplugSizes = report(machine)?;
    Ok(MemoryHotplugStatus {
        total_size_mib: spec.total_mib,
        slot_size_mib: spec.slot_mib,
        block_size_mib: spec.block_mib,
        plugged_size_mib: sizes.plugged / MIB,
        requested_size_mib: sizes.requested / MIB,
    })
}
