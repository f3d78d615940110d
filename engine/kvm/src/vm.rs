//! One virtual machine: its memory slots, its interrupts and its doorbells.

use std::io;
use std::sync::{Arc, OnceLock};

use kvm_bindings::*;
use kvm_ioctls::{Cap, IoEventAddress, NoDatamatch, VmFd};
use parking_lot::Mutex;
use vmm_chipset::bus::{Doorbells, Window};
use vmm_chipset::interrupts::{LocalApics, Msi};
use vmm_emulator::BusLock;
use vmm_engine::Error;
use vmm_memory::{Memory, PAGE_SIZE, to_usize};
use vmm_sys_util::eventfd::EventFd;
use vmm_x86::layout;

use crate::kick::Waker;
use crate::{Kvm, refused, time};

/// What the engine, its vCPUs and the chipset share.
pub struct Vm {
    pub fd: VmFd,
    /// Outlives `fd`, which maps it.
    pub memory: Arc<Memory>,
    /// So do these, whose slots follow those of `memory`.
    windows: Mutex<Vec<Arc<Window>>>,
    /// The TSC's rate, once the first vCPU is there or a snapshot has fixed it.
    pub tsc_khz: OnceLock<u32>,
    /// The vCPU that the PICs are wired to.
    pub first: OnceLock<Arc<Waker>>,
    pub time: Mutex<time::Shared>,
    /// For the instructions that our emulator rescues.
    pub bus_lock: BusLock,
}

impl Vm {
    /// A virtual machine with memory, each slot of which gets `slot_flags`, and no local APICs.
    pub fn new(kvm: &Kvm, memory: Arc<Memory>, slot_flags: u32) -> Result<Self, Error> {
        let fd = create_vm(kvm).map_err(refused("create a virtual machine on /dev/kvm"))?;
        fd.set_identity_map_address(layout::KVM_IDENTITY_MAP)
            .map_err(refused("place KVM's identity map"))?;
        fd.set_tss_address(to_usize(layout::KVM_TSS))
            .map_err(refused("place KVM's TSS"))?;
        for (slot, region) in (0..).zip(memory.regions()) {
            let spec = region.spec();
            let mut flags = slot_flags;
            if spec.read_only {
                flags |= KVM_MEM_READONLY;
            }
            let slot = kvm_userspace_memory_region {
                slot,
                flags,
                guest_phys_addr: spec.base,
                memory_size: spec.size,
                userspace_addr: region.host() as u64,
            };
            // SAFETY: the regions do not overlap, and stay mapped for as long as this `Vm`, which
            // every vCPU holds.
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
            bus_lock: BusLock::default(),
        })
    }

    pub fn enable(&self, capability: u32, argument: u64) -> Result<(), kvm_ioctls::Error> {
        self.fd.enable_cap(&kvm_enable_cap {
            cap: capability,
            args: [argument, 0, 0, 0],
            ..Default::default()
        })
    }
}

fn create_vm(kvm: &Kvm) -> Result<VmFd, kvm_ioctls::Error> {
    loop {
        match kvm.fd.create_vm() {
            // A signal, even one that only stops the process, interrupts this call.
            Err(error) if error.errno() == libc::EINTR => {}
            result => return result,
        }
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
        if let Some(waker) = self.first.get() {
            waker.wake();
        }
    }
}

impl Doorbells for Vm {
    fn register(&self, address: u64, value: Option<u32>, event: &EventFd) -> io::Result<()> {
        let address = IoEventAddress::Mmio(address);
        match value {
            Some(value) => self.fd.register_ioevent(event, &address, value)?,
            None => self.fd.register_ioevent(event, &address, NoDatamatch)?,
        }
        Ok(())
    }

    fn unregister(&self, address: u64, value: Option<u32>, event: &EventFd) -> io::Result<()> {
        let address = IoEventAddress::Mmio(address);
        match value {
            Some(value) => self.fd.unregister_ioevent(event, &address, value)?,
            None => self.fd.unregister_ioevent(event, &address, NoDatamatch)?,
        }
        Ok(())
    }

    fn map_window(&self, address: u64, window: &Arc<Window>) -> io::Result<bool> {
        if !self.fd.check_extension(Cap::ReadonlyMem) {
            return Ok(false);
        }
        let mut windows = self.windows.lock();
        let slots_in_use = self.memory.regions().len() + windows.len();
        let slot = kvm_userspace_memory_region {
            slot: u32::try_from(slots_in_use).map_err(io::Error::other)?,
            flags: KVM_MEM_READONLY,
            guest_phys_addr: address,
            memory_size: PAGE_SIZE,
            userspace_addr: window.host_address(),
        };
        windows.push(window.clone());
        // SAFETY: the window is a page that stays mapped for as long as this `Vm`, and KVM only
        // reads it.
        unsafe { self.fd.set_user_memory_region(slot) }?;
        Ok(true)
    }
}
