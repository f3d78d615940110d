//! Which configurations make sense. Each method checks first and changes last, so that a refusal changes nothing.

use std::net::Ipv4Addr;

use crate::Fault;
use crate::types::*;

const MAX_VCPUS: u8 = 32;
/// The most devices of one kind, which bounds what requests can make the monitor hold.
const MAX_DEVICES: usize = 256;
/// The largest balloon whose size in pages fits its 32-bit register.
const MAX_BALLOON_MIB: u32 = u32::MAX >> 8;
const DEFAULT_MMDS_ADDRESS: Ipv4Addr = Ipv4Addr::new(169, 254, 169, 254);

impl TokenBucket {
    /// The bucket if it limits anything. `field` is its name.
    pub fn checked(self, field: &str) -> Result<Option<Self>, Fault> {
        const LONGEST_MS: u64 = u64::MAX / 1_000_000;
        Fault::unless(
            self.refill_time <= LONGEST_MS,
            &format!("{field}.refill_time"),
            format_args!("at most {LONGEST_MS}"),
        )?;
        let one_time_burst = self.one_time_burst.filter(|&burst| burst != 0);
        Ok((self.size != 0 && self.refill_time != 0).then_some(Self {
            one_time_burst,
            ..self
        }))
    }
}

/// The limits after an update. `field` is their name.
fn merge_limits(
    old: Option<RateLimiter>,
    update: Option<RateLimiter>,
    field: &str,
) -> Result<Option<RateLimiter>, Fault> {
    let (old, update) = (old.unwrap_or_default(), update.unwrap_or_default());
    let merge = |old, update: Option<TokenBucket>, name| {
        update.map_or(Ok(old), |it| it.checked(&format!("{field}.{name}")))
    };
    let merged = RateLimiter {
        bandwidth: merge(old.bandwidth, update.bandwidth, "bandwidth")?,
        ops: merge(old.ops, update.ops, "ops")?,
    };
    Ok((merged != RateLimiter::default()).then_some(merged))
}

/// Replaces the device that `is_same` picks, or adds one. Returns its place.
fn put<T>(
    devices: &mut Vec<T>,
    device: T,
    is_same: impl Fn(&T, &T) -> bool,
) -> Result<usize, Fault> {
    let place = devices
        .iter()
        .position(|other| is_same(other, &device))
        .unwrap_or(devices.len());
    match devices.get_mut(place) {
        Some(slot) => *slot = device,
        None if place < MAX_DEVICES => devices.push(device),
        None => {
            return Err(Fault::new(format!(
                "a machine has at most {MAX_DEVICES} devices of one kind"
            )));
        }
    }
    Ok(place)
}

fn find<T>(
    devices: &[T],
    field: &str,
    id: &str,
    id_of: impl Fn(&T) -> &str,
) -> Result<usize, Fault> {
    let place = devices.iter().position(|device| id_of(device) == id);
    place.ok_or_else(|| Fault::field(field, format!("no such device is named {id:?}")))
}

impl VmConfiguration {
    /// Replaces the machine configuration.
    pub fn set_machine(&mut self, machine: MachineConfiguration) -> Result<(), Fault> {
        let MachineConfiguration {
            vcpu_count: count,
            mem_size_mib: mib,
            ..
        } = machine;
        Fault::unless(
            (1..=MAX_VCPUS).contains(&count),
            "vcpu_count",
            format_args!("give from 1 to {MAX_VCPUS}"),
        )?;
        Fault::unless(
            !machine.smt || count == 1 || count % 2 == 0,
            "vcpu_count",
            "with smt, give 1 or an even number",
        )?;
        Fault::unless(mib != 0, "mem_size_mib", "a machine needs memory")?;
        let whole_pages = machine.huge_pages == HugePages::None || mib % 2 == 0;
        Fault::unless(
            whole_pages,
            "mem_size_mib",
            "with huge pages, give a multiple of 2",
        )?;
        let balloon = self
            .balloon
            .as_ref()
            .map_or(0, |balloon| balloon.amount_mib);
        Fault::unless(
            mib >= balloon.into(),
            "mem_size_mib",
            format_args!("it is less than the balloon's {balloon} MiB"),
        )?;
        if let Some(template) = machine
            .cpu_template
            .filter(|&template| template != StaticCpuTemplate::None)
        {
            let reason = format!(
                "static templates such as {template:?} are not offered; use /cpu-config or --cpu"
            );
            return Err(Fault::field("cpu_template", reason));
        }
        self.machine_config = machine;
        Ok(())
    }

    /// The machine configuration as `update` would leave it.
    pub fn patched_machine(
        &self,
        update: &PartialMachineConfiguration,
    ) -> Result<MachineConfiguration, Fault> {
        if *update == PartialMachineConfiguration::default() {
            return Err(Fault::new(
                "the request changes nothing; give at least one field",
            ));
        }
        let old = &self.machine_config;
        Ok(MachineConfiguration {
            vcpu_count: update.vcpu_count.unwrap_or(old.vcpu_count),
            mem_size_mib: update.mem_size_mib.unwrap_or(old.mem_size_mib),
            smt: update.smt.unwrap_or(old.smt),
            cpu_template: update.cpu_template,
            track_dirty_pages: update.track_dirty_pages.unwrap_or(old.track_dirty_pages),
            huge_pages: update.huge_pages.unwrap_or(old.huge_pages),
        })
    }

    /// Refuses a second root device. The drive or pmem device that is being replaced does not count.
    fn check_sole_root(
        &self,
        field: &str,
        drive: Option<&str>,
        pmem: Option<&str>,
    ) -> Result<(), Fault> {
        let drives = self
            .drives
            .iter()
            .filter(|it| it.is_root_device && Some(&*it.drive_id) != drive);
        let pmems = self
            .pmem
            .iter()
            .filter(|it| it.root_device && Some(&*it.id) != pmem);
        match drives
            .map(|it| &it.drive_id)
            .chain(pmems.map(|it| &it.id))
            .next()
        {
            Some(root) => Err(Fault::field(
                field,
                format!("{root:?} is the root device already"),
            )),
            None => Ok(()),
        }
    }

    /// Adds or replaces a drive, and spells its defaults out. The root drive comes first.
    pub fn set_drive(&mut self, mut drive: Drive) -> Result<(), Fault> {
        Fault::unless(
            drive.socket.is_none(),
            "socket",
            "vhost-user drives are not offered; give path_on_host",
        )?;
        Fault::unless(
            drive.path_on_host.is_some(),
            "path_on_host",
            "a drive needs one",
        )?;
        let one_word = drive
            .partuuid
            .iter()
            .flat_map(|id| id.chars())
            .all(|letter| letter.is_ascii_graphic());
        Fault::unless(
            one_word,
            "partuuid",
            "it goes on the kernel's command line, so it must be one ASCII word",
        )?;
        let is_root = drive.is_root_device;
        if is_root {
            self.check_sole_root("is_root_device", Some(&drive.drive_id), None)?;
        }
        drive.rate_limiter = merge_limits(None, drive.rate_limiter, "rate_limiter")?;
        drive.is_read_only.get_or_insert(false);
        drive.io_engine.get_or_insert(IoEngine::Sync);
        let place = put(&mut self.drives, drive, |a, b| a.drive_id == b.drive_id)?;
        if is_root {
            self.drives[..=place].rotate_right(1);
        }
        Ok(())
    }

    /// Changes a drive, and returns its place.
    pub fn patch_drive(&mut self, update: &PartialDrive) -> Result<usize, Fault> {
        let place = find(&self.drives, "drive_id", &update.drive_id, |drive| {
            &drive.drive_id
        })?;
        if update.path_on_host.is_none() && update.rate_limiter.is_none() {
            return Err(Fault::new(
                "the request changes nothing; give path_on_host or rate_limiter",
            ));
        }
        let drive = &mut self.drives[place];
        drive.rate_limiter = merge_limits(drive.rate_limiter, update.rate_limiter, "rate_limiter")?;
        drive.path_on_host = update.path_on_host.clone().or(drive.path_on_host.take());
        Ok(place)
    }

    /// Adds or replaces a pmem device.
    pub fn set_pmem(&mut self, mut pmem: Pmem) -> Result<(), Fault> {
        if pmem.root_device {
            self.check_sole_root("root_device", None, Some(&pmem.id))?;
        }
        pmem.rate_limiter = merge_limits(None, pmem.rate_limiter, "rate_limiter")?;
        put(&mut self.pmem, pmem, |a, b| a.id == b.id).map(drop)
    }

    /// Changes a pmem device, and returns its place.
    pub fn patch_pmem(&mut self, update: &PartialPmem) -> Result<usize, Fault> {
        let place = find(&self.pmem, "id", &update.id, |pmem| &pmem.id)?;
        let pmem = &mut self.pmem[place];
        pmem.rate_limiter = merge_limits(pmem.rate_limiter, update.rate_limiter, "rate_limiter")?;
        Ok(place)
    }

    /// Adds or replaces a network device.
    pub fn set_network_interface(&mut self, mut new: NetworkInterface) -> Result<(), Fault> {
        const LEAST_MTU: u16 = 68;
        for other in self
            .network_interfaces
            .iter()
            .filter(|other| other.iface_id != new.iface_id)
        {
            let taken = format!("{:?} has it already", other.iface_id);
            Fault::unless(
                new.guest_mac.is_none() || new.guest_mac != other.guest_mac,
                "guest_mac",
                &taken,
            )?;
            Fault::unless(
                new.host_dev_name != other.host_dev_name,
                "host_dev_name",
                &taken,
            )?;
        }
        Fault::unless(
            new.mtu.is_none_or(|mtu| mtu >= LEAST_MTU),
            "mtu",
            format_args!("give at least {LEAST_MTU}"),
        )?;
        new.rx_rate_limiter = merge_limits(None, new.rx_rate_limiter, "rx_rate_limiter")?;
        new.tx_rate_limiter = merge_limits(None, new.tx_rate_limiter, "tx_rate_limiter")?;
        put(&mut self.network_interfaces, new, |a, b| {
            a.iface_id == b.iface_id
        })
        .map(drop)
    }

    /// Changes a network device, and returns its place.
    pub fn patch_network_interface(
        &mut self,
        update: &PartialNetworkInterface,
    ) -> Result<usize, Fault> {
        let place = find(
            &self.network_interfaces,
            "iface_id",
            &update.iface_id,
            |it| &it.iface_id,
        )?;
        let interface = &mut self.network_interfaces[place];
        (interface.rx_rate_limiter, interface.tx_rate_limiter) = (
            merge_limits(
                interface.rx_rate_limiter,
                update.rx_rate_limiter,
                "rx_rate_limiter",
            )?,
            merge_limits(
                interface.tx_rate_limiter,
                update.tx_rate_limiter,
                "tx_rate_limiter",
            )?,
        );
        Ok(place)
    }

    /// Sets how the guest reaches the metadata, and spells the address out.
    pub fn set_mmds(&mut self, mut mmds: MmdsConfig) -> Result<(), Fault> {
        // The first and last 256 addresses are reserved (RFC 3927, 2.1).
        let usable = matches!(
            mmds.ipv4_address
                .get_or_insert(DEFAULT_MMDS_ADDRESS)
                .octets(),
            [169, 254, 1..=254, _]
        );
        Fault::unless(
            usable,
            "ipv4_address",
            "give one from 169.254.1.0 to 169.254.254.255",
        )?;
        Fault::unless(
            !mmds.network_interfaces.is_empty(),
            "network_interfaces",
            "name at least one",
        )?;
        for id in &mmds.network_interfaces {
            find(&self.network_interfaces, "network_interfaces", id, |it| {
                &it.iface_id
            })?;
        }
        self.mmds_config = Some(mmds);
        Ok(())
    }

    /// Sets the socket device.
    pub fn set_vsock(&mut self, vsock: Vsock) -> Result<(), Fault> {
        Fault::unless(
            (3..u32::MAX).contains(&vsock.guest_cid),
            "guest_cid",
            "0, 1, 2 and 4294967295 are reserved",
        )?;
        self.vsock = Some(vsock);
        Ok(())
    }

    /// Sets the entropy device.
    pub fn set_entropy(&mut self, entropy: &EntropyDevice) -> Result<(), Fault> {
        self.entropy = Some(EntropyDevice {
            rate_limiter: merge_limits(None, entropy.rate_limiter, "rate_limiter")?,
        });
        Ok(())
    }

    /// The balloon, or the refusal of a request that needs one.
    pub fn balloon(&self) -> Result<&Balloon, Fault> {
        self.balloon
            .as_ref()
            .ok_or_else(|| Fault::new("the machine has no balloon; PUT /balloon before boot"))
    }

    /// Sets the balloon.
    pub fn set_balloon(&mut self, balloon: Balloon) -> Result<(), Fault> {
        let most = self.machine_config.mem_size_mib.min(MAX_BALLOON_MIB.into());
        let reason = format_args!("it is more than the machine's {most} MiB");
        Fault::unless(u64::from(balloon.amount_mib) <= most, "amount_mib", reason)?;
        self.balloon = Some(balloon);
        Ok(())
    }

    /// The virtio-mem device, or the refusal of a request that needs one.
    pub fn memory_hotplug(&self) -> Result<&MemoryHotplugConfig, Fault> {
        let missing = || {
            Fault::new("the machine has no hot-pluggable memory; PUT /hotplug/memory before boot")
        };
        self.memory_hotplug.as_ref().ok_or_else(missing)
    }

    /// Sets the virtio-mem device.
    pub fn set_memory_hotplug(&mut self, hotplug: MemoryHotplugConfig) -> Result<(), Fault> {
        let MemoryHotplugConfig {
            total_size_mib: total,
            block_size_mib: block,
            slot_size_mib: slot,
        } = hotplug;
        let (least_block, least_slot) = (default_block_size(), default_slot_size());
        let reason = format_args!("give a power of two from {least_block}");
        Fault::unless(
            block >= least_block && block.is_power_of_two(),
            "block_size_mib",
            reason,
        )?;
        let reason =
            format_args!("give at least {least_slot}, and a multiple of the block size, {block}");
        Fault::unless(
            slot >= least_slot && slot % block == 0,
            "slot_size_mib",
            reason,
        )?;
        let reason = format_args!("give a positive multiple of the slot size, {slot}");
        Fault::unless(total != 0 && total % slot == 0, "total_size_mib", reason)?;
        self.memory_hotplug = Some(hotplug);
        Ok(())
    }
}
