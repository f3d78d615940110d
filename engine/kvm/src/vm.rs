//! The engine that runs the guest on KVM, with the local APICs in the kernel and the other controllers ours.
#![allow(unsafe_code, reason = "KVM is given pointers to guest memory")]

mod kick;
mod probe;
mod registers;
mod rescue;
mod time;
mod vcpu;

use std::io;
use std::sync::{Arc, OnceLock};

use kvm_bindings::*;
use kvm_ioctls::{Cap, IoEventAddress, Kvm, NoDatamatch, VmFd};
use parking_lot::Mutex;
use vmm_chipset::bus::{Doorbells, Window};
use vmm_chipset::chipset::Chipset;
use vmm_chipset::interrupts::{LINES, LocalApics, Msi};
use vmm_memory::{Memory, PAGE_SIZE, to_usize};
use vmm_sys_util::eventfd::EventFd;
use vmm_x86::cpuid::{Cpuid, Leaf};
use vmm_x86::layout;

pub use self::probe::{check_fitness, hardware_virtualization};
use super::{Error, Vcpu};

/// For `map_err`: KVM refused `action`.
fn refused(action: &'static str) -> impl FnOnce(kvm_ioctls::Error) -> Error {
    move |error| Error::Host {
        action,
        source: error.into(),
    }
}

/// Opens KVM. The error is the reason why it cannot serve, with the way out.
pub fn open() -> Result<Kvm, String> {
    let kvm = Kvm::new().map_err(|error| match error.errno() {
        libc::ENOENT | libc::ENODEV | libc::ENXIO => {
            "/dev/kvm is missing (turn on virtualization, and load kvm_intel or kvm_amd)".into()
        }
        libc::EACCES | libc::EPERM => {
            "/dev/kvm is not readable and writable for this user (join the kvm group)".into()
        }
        _ => format!("/dev/kvm cannot be opened: {error}"),
    })?;
    if kvm.get_api_version().cast_unsigned() != KVM_API_VERSION {
        return Err("/dev/kvm is not KVM's device".into());
    }
    let needed = [
        (KVM_CAP_SPLIT_IRQCHIP, "the split irqchip"),
        (KVM_CAP_IMMEDIATE_EXIT, "immediate exits"),
    ];
    match needed
        .into_iter()
        .find(|&(capability, _)| kvm.check_extension_raw(capability.into()) <= 0)
    {
        Some((_, name)) => Err(format!("/dev/kvm lacks {name} (use Linux 4.11 or later)")),
        None => Ok(kvm),
    }
}

/// What KVM can offer a guest on this host.
pub fn supported_cpuid(kvm: &Kvm) -> Result<Cpuid, Error> {
    let entries = kvm
        .get_supported_cpuid(KVM_MAX_CPUID_ENTRIES)
        .map_err(refused("read KVM's CPUID"))?;
    Ok(Cpuid::new(entries.as_slice().iter().map(|entry| Leaf {
        function: entry.function,
        index: (entry.flags & KVM_CPUID_FLAG_SIGNIFCANT_INDEX != 0).then_some(entry.index),
        registers: [entry.eax, entry.ebx, entry.ecx, entry.edx],
    })))
}

/// One virtual machine.
pub struct Vm {
    fd: VmFd,
    /// Outlives `fd`, which maps it.
    memory: Arc<Memory>,
    /// So do these, whose slots follow those of `memory`.
    windows: Mutex<Vec<Arc<Window>>>,
    /// The TSC's rate, once the first vCPU is there or a snapshot has fixed it.
    tsc_khz: OnceLock<u32>,
    /// The vCPU that the PICs are wired to.
    first: OnceLock<Arc<kick::Waker>>,
    time: Mutex<time::Shared>,
}

impl Vm {
    pub fn new(
        kvm: &Kvm,
        memory: Arc<Memory>,
        log_dirty: bool,
        tsc_khz: Option<u32>,
    ) -> Result<Arc<Self>, Error> {
        let vm = Self::without_irqchip(kvm, memory, log_dirty)?;
        let enable = |cap, argument| {
            vm.fd.enable_cap(&kvm_enable_cap {
                cap,
                args: [argument, 0, 0, 0],
                ..Default::default()
            })
        };
        enable(KVM_CAP_SPLIT_IRQCHIP, LINES.into()).map_err(refused("create KVM's local APICs"))?;
        // Before Linux 5.14, only failures at CPL 0 reach us.
        _ = enable(KVM_CAP_EXIT_ON_EMULATION_FAILURE, 1);
        Ok(Arc::new(Self {
            tsc_khz: tsc_khz.map_or_else(OnceLock::new, OnceLock::from),
            ..vm
        }))
    }

    fn without_irqchip(kvm: &Kvm, memory: Arc<Memory>, log_dirty: bool) -> Result<Self, Error> {
        // A signal, even one that only stops the process, interrupts this call.
        let mut attempts = std::iter::repeat_with(|| kvm.create_vm());
        let fd = attempts.find(|result| {
            !result
                .as_ref()
                .is_err_and(|error| error.errno() == libc::EINTR)
        });
        let fd = fd
            .expect("the attempts have no end")
            .map_err(refused("create a virtual machine on /dev/kvm"))?;
        fd.set_identity_map_address(layout::KVM_IDENTITY_MAP)
            .map_err(refused("place KVM's identity map"))?;
        fd.set_tss_address(to_usize(layout::KVM_TSS))
            .map_err(refused("place KVM's TSS"))?;
        for (slot, region) in (0..).zip(memory.regions()) {
            let spec = region.spec();
            let logging = if log_dirty {
                KVM_MEM_LOG_DIRTY_PAGES
            } else {
                0
            };
            let slot = kvm_userspace_memory_region {
                slot,
                flags: logging | if spec.read_only { KVM_MEM_READONLY } else { 0 },
                guest_phys_addr: spec.base,
                memory_size: spec.size,
                userspace_addr: region.host() as u64,
            };
            // SAFETY: the regions do not overlap, and stay mapped for as long as this `Vm`, which every vCPU holds.
            unsafe { fd.set_user_memory_region(slot) }
                .map_err(refused("give the guest's memory to KVM"))?;
        }
        Ok(Self {
            fd,
            memory,
            windows: Mutex::default(),
            tsc_khz: OnceLock::new(),
            first: OnceLock::new(),
            time: Mutex::default(),
        })
    }

    pub fn vcpu(
        self: &Arc<Self>,
        index: u8,
        cpuid: Cpuid,
        chipset: Arc<Chipset>,
    ) -> Result<Box<dyn Vcpu>, Error> {
        Ok(Box::new(vcpu::KvmVcpu::new(
            self.clone(),
            index,
            cpuid,
            chipset,
        )?))
    }

    /// The rate of the guest's TSC.
    pub fn tsc_khz(&self) -> u32 {
        self.tsc_khz.get().copied().unwrap_or(0)
    }

    /// Moves KVM's log of written pages into the memory's own.
    pub fn collect_dirty_pages(&self) -> Result<(), Error> {
        for (slot, region) in (0..).zip(self.memory.regions()) {
            let log = self.fd.get_dirty_log(slot, to_usize(region.spec().size));
            region.merge_dirty(&log.map_err(refused("read KVM's log of written pages"))?);
        }
        Ok(())
    }
}

fn halves(address: u64) -> [u32; 2] {
    [(address & 0xffff_ffff) as u32, (address >> 32) as u32]
}

// KVM refuses only messages that the guest got wrong, which hardware would drop too.
impl LocalApics for Vm {
    fn send(&self, Msi { address, data }: Msi) {
        let [address_lo, address_hi] = halves(address);
        _ = self.fd.signal_msi(kvm_msi {
            address_lo,
            address_hi,
            data,
            ..Default::default()
        });
    }

    fn set_level_routes(&self, routes: &[(u32, Msi)]) {
        let entries = routes.iter().map(|&(gsi, Msi { address, data })| {
            let [address_lo, address_hi] = halves(address);
            let mut entry = kvm_irq_routing_entry {
                gsi,
                type_: KVM_IRQ_ROUTING_MSI,
                ..Default::default()
            };
            entry.u.msi = kvm_irq_routing_msi {
                address_lo,
                address_hi,
                data,
                ..Default::default()
            };
            entry
        });
        if let Ok(table) = KvmIrqRouting::from_entries(&entries.collect::<Vec<_>>()) {
            _ = self.fd.set_gsi_routing(&table);
        }
    }

    fn intr_raised(&self) {
        self.first.get().inspect(|waker| waker.wake());
    }
}

impl Doorbells for Vm {
    fn register(&self, address: u64, value: Option<u32>, event: &EventFd) -> io::Result<()> {
        let address = IoEventAddress::Mmio(address);
        Ok(match value {
            Some(value) => self.fd.register_ioevent(event, &address, value),
            None => self.fd.register_ioevent(event, &address, NoDatamatch),
        }?)
    }

    fn unregister(&self, address: u64, value: Option<u32>, event: &EventFd) -> io::Result<()> {
        let address = IoEventAddress::Mmio(address);
        Ok(match value {
            Some(value) => self.fd.unregister_ioevent(event, &address, value),
            None => self.fd.unregister_ioevent(event, &address, NoDatamatch),
        }?)
    }

    fn map_window(&self, address: u64, window: &Arc<Window>) -> io::Result<bool> {
        if !self.fd.check_extension(Cap::ReadonlyMem) {
            return Ok(false);
        }
        let mut windows = self.windows.lock();
        let slot = kvm_userspace_memory_region {
            slot: u32::try_from(self.memory.regions().len() + windows.len())
                .map_err(io::Error::other)?,
            flags: KVM_MEM_READONLY,
            guest_phys_addr: address,
            memory_size: PAGE_SIZE,
            userspace_addr: window.host_address(),
        };
        windows.push(window.clone());
        // SAFETY: the window is a page that stays mapped for as long as this `Vm`, and KVM only reads it.
        unsafe { self.fd.set_user_memory_region(slot) }?;
        Ok(true)
    }
}
