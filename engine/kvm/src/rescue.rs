//! Executes an instruction that KVM's own emulator has given up on.

use std::os::fd::{AsRawFd, BorrowedFd, IntoRawFd};
use std::sync::Arc;

use iced_x86::Mnemonic;
use kvm_bindings::{KVM_MP_STATE_HALTED, kvm_mp_state, kvm_sregs};
use kvm_ioctls::VcpuFd;
use vmm_chipset::bus::read_image;
use vmm_chipset::chipset::Chipset;
use vmm_emulator::{Attention, BusLock, Cpu, HostPage, Page, Platform, Stop};
use vmm_engine::{Error, Exit, PendingEvent, Statistics};
use vmm_x86::cpuid::{Cpuid, Feature};
use vmm_x86::msr;
use vmm_x86::paging::{PAGE_OFFSET, entry};
use vmm_x86::registers::cr4;

use crate::registers::Registers;
use crate::vm::Vm;
use crate::{msrs, refused};

/// The leaf of CPUID that describes the XSAVE area.
const XSAVE_LEAF: u32 = 0xd;

/// The machine around the emulator. KVM keeps the local APIC and most MSRs.
struct KvmPlatform {
    fd: VcpuFd,
    chipset: Arc<Chipset>,
    bus_lock: BusLock,
    sregs: kvm_sregs,
    /// The instruction wrote to the local APIC's page, which no ioctl can do for it.
    wrote_apic: bool,
}

impl KvmPlatform {
    fn is_apic(&self, address: u64) -> bool {
        const MODE: u64 = 0xc00;
        const XAPIC: u64 = 0x800;
        let base = self.sregs.apic_base;
        base & MODE == XAPIC && base & entry::ADDRESS == address & !PAGE_OFFSET
    }
}

impl Platform for KvmPlatform {
    fn page(&mut self, address: u64, write: bool) -> Page {
        let Some(page) = self.chipset.memory.page(address) else {
            return Page::Device;
        };
        if write {
            if !page.is_writable() {
                return Page::Device;
            }
            // The TLB is empty at each rescue, and the log is read only between two instructions.
            page.mark_written();
        }
        // SAFETY: it is a whole page of the guest's memory, which our chipset keeps mapped and
        // nothing borrows.
        Page::Memory(unsafe { HostPage::new(page.host()) })
    }

    fn claim_code(&mut self, _: u64) -> bool {
        false
    }

    fn release_code(&mut self, _: u64) {}

    fn bus_lock(&self) -> BusLock {
        self.bus_lock.clone()
    }

    fn mmio_read(&mut self, address: u64, data: &mut [u8]) {
        if self.is_apic(address)
            && let Ok(apic) = self.fd.get_lapic()
        {
            let page = apic.regs.map(i8::cast_unsigned);
            read_image(&page, address & PAGE_OFFSET, data);
        } else {
            self.chipset.mmio.read(address, data);
        }
    }

    fn mmio_write(&mut self, address: u64, data: &[u8]) {
        self.wrote_apic |= self.is_apic(address);
        self.chipset.mmio.write(address, data);
    }

    fn port_read(&mut self, port: u16, data: &mut [u8]) {
        self.chipset.ports.read(port.into(), data);
    }

    fn port_write(&mut self, port: u16, data: &[u8]) {
        self.chipset.ports.write(port.into(), data);
    }

    fn read_msr(&mut self, index: u32) -> Option<u64> {
        msrs::read(&self.fd, index)
    }

    fn write_msr(&mut self, index: u32, value: u64) -> bool {
        msrs::write(&self.fd, index, value).is_ok()
    }

    fn tsc(&mut self) -> u64 {
        self.read_msr(msr::TSC).unwrap_or(0)
    }

    fn cr8(&mut self) -> u8 {
        self.sregs.cr8.to_le_bytes()[0]
    }

    fn set_cr8(&mut self, value: u8) {
        self.sregs.cr8 = value.into();
        _ = self.fd.set_sregs(&self.sregs);
    }

    fn acknowledge_interrupt(&mut self) -> Option<u8> {
        None
    }
}

/// An emulated processor that stands in for one vCPU. It is made at the first need.
pub struct Rescuer(Cpu);

impl Rescuer {
    pub fn new(vm: &Vm, fd: &VcpuFd, cpuid: &Cpuid, chipset: Arc<Chipset>) -> Result<Self, Error> {
        let failed = |source| Error::Host {
            action: "start the emulator",
            source,
        };
        // SAFETY: `fd` keeps its descriptor open.
        let copy = unsafe { BorrowedFd::borrow_raw(fd.as_raw_fd()) }
            .try_clone_to_owned()
            .map_err(failed)?;
        // SAFETY: the copy is a vCPU's descriptor, and its new owner is the only one.
        let fd = unsafe { vm.fd.create_vcpu_from_rawfd(copy.into_raw_fd()) };
        let platform = KvmPlatform {
            fd: fd.map_err(refused("map a vCPU"))?,
            chipset,
            bus_lock: vm.bus_lock.clone(),
            sregs: Default::default(),
            wrote_apic: false,
        };
        let attention = Attention::new().map_err(failed)?;
        let cpu =
            Cpu::new(with_host_features(cpuid), Box::new(platform), attention).map_err(failed)?;
        Ok(Self(cpu))
    }

    /// Executes the instruction at RIP, and leaves KVM with its result or its exception. `None`
    /// means that the guest can be entered again.
    pub fn rescue(&mut self, fd: &VcpuFd, statistics: &Statistics) -> Result<Option<Exit>, Error> {
        let cpu = &mut self.0;
        let mut registers = Registers::read(fd)?;
        cpu.edit_state(|state| state.clone_from(&registers.state));
        cpu.set_halted(false);
        cpu.platform_mut::<KvmPlatform>().sregs = registers.sregs;
        let mnemonic = cpu.peek_mnemonic();
        let event = match cpu.execute() {
            Ok(exception) => exception.map(|exception| PendingEvent::Exception {
                vector: exception.vector,
                error_code: exception.error_code,
            }),
            Err(Stop::NoCode { address }) => return Err(Error::NoCodeToRescue { address }),
            // Only the first can happen. The others end a run of instructions, never a single one.
            Err(Stop::TripleFault { .. } | Stop::Attention | Stop::Halted | Stop::Breakpoint) => {
                return Ok(Some(Exit::TripleFault));
            }
        };
        let platform = cpu.platform_mut::<KvmPlatform>();
        if std::mem::take(&mut platform.wrote_apic) {
            return Err(Error::RescuedApicWrite);
        }
        // `set_cr8` has told KVM already, and writing the registers back must not undo that.
        registers.sregs.cr8 = platform.sregs.cr8;
        if matches!(mnemonic, Mnemonic::Invlpg | Mnemonic::Invpcid) {
            flush_tlb(fd, &registers.sregs).map_err(refused("flush the TLB"))?;
        }
        registers.write(fd, cpu.state(), event)?;
        if cpu.is_halted() {
            fd.set_mp_state(kvm_mp_state {
                mp_state: KVM_MP_STATE_HALTED,
            })
            .map_err(refused("halt a vCPU"))?;
        }
        statistics.count_rescue(mnemonic);
        Ok(None)
    }
}

/// No ioctl flushes the TLB, but a change to CR4.PGE does.
fn flush_tlb(fd: &VcpuFd, sregs: &kvm_sregs) -> Result<(), kvm_ioctls::Error> {
    let mut toggled = *sregs;
    toggled.cr4 ^= cr4::PGE;
    fd.set_sregs(&toggled)?;
    fd.set_sregs(sregs)
}

/// The guest's table with the host's features added, since hardware executes an instruction
/// whatever CPUID hides.
fn with_host_features(guest: &Cpuid) -> Cpuid {
    let host = Cpuid::host();
    let mut table = guest.clone();
    for &feature in Feature::ALL {
        if host.has(feature) {
            table.set_feature(feature, true);
        }
    }
    if !guest.has(Feature::Xsave) {
        for &leaf in host.leaves() {
            if leaf.function == XSAVE_LEAF {
                table.set(leaf);
            }
        }
    }
    table
}
