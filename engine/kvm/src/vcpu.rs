//! One vCPU: its run loop, and the state that the machine reads and writes.

use std::sync::Arc;

use kvm_bindings::*;
use kvm_ioctls::{VcpuExit, VcpuFd};
use vmm_chipset::chipset::Chipset;
use vmm_x86::cpuid::Cpuid;
use vmm_x86::registers::{dr6, dr7};
use vmm_x86::state::CpuState;
use vmm_x86::{exception, msr};

use super::kick::Waker;
use super::registers::{self, Registers};
use super::rescue::Rescuer;
use super::time::Frozen;
use super::{Vm, refused};
use crate::engine::statistics::{Counter, STATISTICS};
use crate::engine::{Activity, DebugControl, Error, Exit, Kick, SavedVcpu, Vcpu};

/// The MSRs that a guest or a template can change and [`CpuState`] does not hold, apart from the TSC and its deadline.
#[rustfmt::skip]
const SAVED_MSRS: &[u32] = &[
    msr::TSC_ADJUST, msr::MISC_ENABLE, msr::MTRR_DEF_TYPE,
    // The variable and the fixed MTRRs.
    0x200, 0x201, 0x202, 0x203, 0x204, 0x205, 0x206, 0x207, 0x208, 0x209, 0x20a, 0x20b, 0x20c, 0x20d, 0x20e, 0x20f,
    0x250, 0x258, 0x259, 0x268, 0x269, 0x26a, 0x26b, 0x26c, 0x26d, 0x26e, 0x26f,
    // SPEC_CTRL, BIOS_SIGN_ID, PLATFORM_INFO, ARCH_CAPABILITIES, TSX_CTRL, MISC_FEATURES_ENABLES, MCG_STATUS and XSS.
    0x48, 0x8b, 0xce, 0x10a, 0x122, 0x140, 0x17a, 0xda0,
    // AMD's HWCR, VIRT_SPEC_CTRL and DE_CFG.
    0xc001_0015, 0xc001_011f, 0xc001_1029,
    // KVM's wall clock, system time, steal time and EOI.
    0x4b56_4d00, 0x4b56_4d01, 0x4b56_4d03, 0x4b56_4d04,
];

pub struct KvmVcpu {
    fd: VcpuFd,
    vm: Arc<Vm>,
    chipset: Arc<Chipset>,
    waker: Arc<Waker>,
    first: bool,
    readiness_is_stale: bool,
    /// Present while the machine is paused.
    frozen: Option<Frozen>,
    debug: kvm_guest_debug,
    planted: Vec<u64>,
    cpuid: Cpuid,
    rescuer: Option<Box<Rescuer>>,
}

impl KvmVcpu {
    pub fn new(vm: Arc<Vm>, index: u8, cpuid: Cpuid, chipset: Arc<Chipset>) -> Result<Self, Error> {
        let fd = vm
            .fd
            .create_vcpu(index.into())
            .map_err(refused("create a vCPU"))?;
        registers::set_cpuid(&fd, &cpuid)?;
        let own_rate = fd.get_tsc_khz().unwrap_or(0);
        let rate = *vm.tsc_khz.get_or_init(|| own_rate);
        if rate != own_rate && fd.set_tsc_khz(rate).is_err() {
            return Err(Error::Guest(format!(
                "the guest's TSC runs at {rate} kHz, and KVM cannot scale this host's {own_rate} kHz; use --accel soft"
            )));
        }
        let waker = Arc::new(Waker::new(&fd)?);
        vm.first.get_or_init(|| waker.clone());
        Ok(Self {
            fd,
            vm,
            chipset,
            waker,
            first: index == 0,
            readiness_is_stale: false,
            frozen: None,
            debug: Default::default(),
            planted: Vec::new(),
            cpuid,
            rescuer: None,
        })
    }

    fn run_loop(&mut self) -> Result<Exit, Error> {
        // KVM reports no step for an instruction that it has emulated and that ends in a write to one of our devices.
        let (mut leaving, mut stepped) = (false, false);
        loop {
            leaving = self.waker.arm(leaving || stepped);
            if self.first && !leaving {
                self.offer_pic_interrupt()
                    .map_err(refused("give the guest an interrupt"))?;
            }
            let Chipset {
                ports,
                mmio,
                interrupts,
                ..
            } = &*self.chipset;
            match self.fd.run() {
                Ok(VcpuExit::IoIn(port, data)) => {
                    STATISTICS.count(Counter::PortRead);
                    data.chunks_mut(self.waker.port_access_size())
                        .for_each(|data| _ = ports.read(port.into(), data));
                }
                Ok(VcpuExit::IoOut(port, data)) => {
                    STATISTICS.count(Counter::PortWrite);
                    data.chunks(self.waker.port_access_size())
                        .for_each(|data| _ = ports.write(port.into(), data));
                    stepped = self.stepping();
                }
                Ok(VcpuExit::MmioRead(address, data)) => {
                    STATISTICS.count(Counter::MmioRead);
                    mmio.read(address, data);
                }
                Ok(VcpuExit::MmioWrite(address, data)) => {
                    STATISTICS.count(Counter::MmioWrite);
                    mmio.write(address, data);
                    stepped = self.stepping();
                }
                Ok(VcpuExit::IoapicEoi(vector)) => interrupts.end_of_interrupt(vector),
                Ok(VcpuExit::IrqWindowOpen | VcpuExit::Intr) => {}
                Ok(VcpuExit::Shutdown) => return Ok(Exit::TripleFault),
                Ok(VcpuExit::Debug(details)) => {
                    if let Some(exit) = self.debug_exit(details)? {
                        return Ok(exit);
                    }
                }
                Ok(VcpuExit::InternalError) => {
                    if let Some(exit) = self.internal_error()? {
                        return Ok(exit);
                    }
                }
                Ok(VcpuExit::FailEntry(reason, _)) => {
                    return Err(Error::Guest(format!(
                        "the processor refused to enter the guest, with code {reason:#x}"
                    )));
                }
                Ok(exit) => {
                    return Err(Error::Guest(format!(
                        "KVM stopped the guest with the exit {exit:?}"
                    )));
                }
                Err(error) if error.errno() == libc::EINTR && stepped => return Ok(Exit::Stepped),
                Err(error) if error.errno() == libc::EINTR && leaving => return Ok(Exit::Kicked),
                Err(error) if [libc::EINTR, libc::EAGAIN].contains(&error.errno()) => {}
                Err(error) => return Err(refused("run a vCPU")(error)),
            }
        }
    }

    /// `KVM_INTERRUPT` would be shorter, but it leaves the vector where no ioctl can read it for a snapshot.
    fn offer_pic_interrupt(&mut self) -> Result<(), kvm_ioctls::Error> {
        if self.chipset.interrupts.intr()
            && self.fd.get_kvm_run().ready_for_interrupt_injection != 0
        {
            let mut events = kvm_vcpu_events {
                flags: 0,
                ..self.fd.get_vcpu_events()?
            };
            (events.interrupt.injected, events.interrupt.soft) = (1, 0);
            events.interrupt.nr = self.chipset.interrupts.acknowledge();
            self.fd.set_vcpu_events(&events)?;
            if self.fd.get_mp_state()?.mp_state == KVM_MP_STATE_HALTED {
                self.fd.set_mp_state(kvm_mp_state {
                    mp_state: KVM_MP_STATE_RUNNABLE,
                })?;
            }
        }
        if std::mem::take(&mut self.readiness_is_stale) && self.chipset.interrupts.intr() {
            self.waker.wake();
        }
        self.fd.get_kvm_run().request_interrupt_window = self.chipset.interrupts.intr().into();
        Ok(())
    }

    fn internal_error(&mut self) -> Result<Option<Exit>, Error> {
        // SAFETY: the exit's reason says which member of the union this is.
        let reason = match unsafe { self.fd.get_kvm_run().__bindgen_anon_1.internal.suberror } {
            KVM_INTERNAL_ERROR_EMULATION => return self.rescue(),
            KVM_INTERNAL_ERROR_SIMUL_EX | KVM_INTERNAL_ERROR_DELIVERY_EV => {
                "KVM cannot deliver an event whose descriptor tables or stack are outside memory"
                    .into()
            }
            number => format!("KVM met its internal error {number}"),
        };
        Err(Error::Guest(reason))
    }

    #[cold]
    fn rescue(&mut self) -> Result<Option<Exit>, Error> {
        // A KVM that emulates ring 0 gives up on INT3.
        if !self.planted.is_empty()
            && self
                .state()
                .is_ok_and(|state| self.planted.contains(&state.linear_rip()))
        {
            return Ok(Some(Exit::Breakpoint));
        }
        self.forget_readiness();
        let rescuer = match &mut self.rescuer {
            Some(rescuer) => rescuer,
            none => none.insert(
                Rescuer::new(&self.vm, &self.fd, &self.cpuid, self.chipset.clone())?.into(),
            ),
        };
        Ok(rescuer
            .rescue(&self.fd)?
            .or(self.stepping().then_some(Exit::Stepped)))
    }

    fn stepping(&self) -> bool {
        self.debug.control & KVM_GUESTDBG_SINGLESTEP != 0
    }

    /// While a debugger is at work every #DB and #BP exits, the guest's own included.
    fn debug_exit(&mut self, details: kvm_debug_exit_arch) -> Result<Option<Exit>, Error> {
        if details.exception == u32::from(exception::BP) {
            if self.planted.contains(&details.pc) {
                return Ok(Some(Exit::Breakpoint));
            }
            let debug = kvm_guest_debug {
                control: self.debug.control | KVM_GUESTDBG_INJECT_BP,
                ..self.debug
            };
            return self
                .fd
                .set_guest_debug(&debug)
                .map(|()| None)
                .map_err(refused("pass a breakpoint to the guest"));
        }
        let status = details.dr6;
        if self.stepping() && status & dr6::BS != 0 {
            return Ok(Some(Exit::Stepped));
        }
        if status & dr6::HITS != 0 {
            return Ok(Some(Exit::Breakpoint));
        }
        let debug = kvm_guest_debug {
            control: self.debug.control | KVM_GUESTDBG_INJECT_DB,
            ..self.debug
        };
        let registers = self.fd.get_debug_regs().map(|registers| kvm_debugregs {
            dr6: status,
            ..registers
        });
        let passed = registers.and_then(|registers| self.fd.set_debug_regs(&registers));
        passed
            .and_then(|()| self.fd.set_guest_debug(&debug))
            .map_err(refused("pass a debug exception to the guest"))?;
        Ok(None)
    }

    fn apic(&self) -> Result<[u32; 64], Error> {
        let page = self
            .fd
            .get_lapic()
            .map_err(refused("read a local APIC"))?
            .regs
            .map(i8::cast_unsigned);
        Ok(std::array::from_fn(|register| {
            u32::from_le_bytes(page.as_chunks().0[register * 4])
        }))
    }

    fn set_apic(&self, registers: &[u32; 64]) -> Result<(), Error> {
        let byte = |offset: usize| {
            u128::from(registers[offset / 16]).to_le_bytes()[offset % 16].cast_signed()
        };
        self.fd
            .set_lapic(&kvm_lapic_state {
                regs: std::array::from_fn(byte),
            })
            .map_err(refused("set a local APIC"))
    }

    /// KVM's word that the guest can take an interrupt is about the state before a change. It renews that word at
    /// each exit, but a halted vCPU would sleep without one.
    fn forget_readiness(&mut self) {
        self.fd.get_kvm_run().ready_for_interrupt_injection = 0;
        self.readiness_is_stale = true;
    }
}

/// A one-shot count that has run out may still owe its interrupt, which KVM shows in no register. Unless that
/// interrupt is in sight, it is left to come at once: a guest bears one too many, but waits for ever for a lost one.
fn with_due_timer(mut apic: [u32; 64]) -> [u32; 64] {
    const ISR: usize = 0x10;
    const IRR: usize = 0x20;
    const LVT_TIMER: usize = 0x32;
    const INITIAL_COUNT: usize = 0x38;
    const CURRENT_COUNT: usize = 0x39;
    const MASK_AND_MODE: u32 = 7 << 16;
    let vector = usize::from(apic[LVT_TIMER].to_le_bytes()[0]);
    let in_sight = (apic[ISR + vector / 32] | apic[IRR + vector / 32]) >> (vector % 32) & 1 != 0;
    if apic[LVT_TIMER] & MASK_AND_MODE == 0 && apic[INITIAL_COUNT] != 0 && !in_sight {
        apic[CURRENT_COUNT] = apic[CURRENT_COUNT].max(1);
    }
    apic
}

impl Vcpu for KvmVcpu {
    fn run(&mut self) -> Result<Exit, Error> {
        self.waker.clone().on_this_thread(|| self.run_loop())
    }

    fn kicker(&self) -> Arc<dyn Kick> {
        self.waker.clone()
    }

    fn pause(&mut self) -> Result<(), Error> {
        if self.frozen.is_none() {
            self.frozen = Some(Frozen::freeze(&self.vm, &self.fd, self.first)?);
        }
        Ok(())
    }

    fn resume(&mut self) -> Result<(), Error> {
        self.frozen
            .take()
            .map_or(Ok(()), |frozen| frozen.thaw(&self.vm, &self.fd, self.first))
    }

    fn state(&mut self) -> Result<CpuState, Error> {
        Ok(Registers::read(&self.fd)?.state)
    }

    fn set_state(&mut self, state: &CpuState) -> Result<(), Error> {
        self.forget_readiness();
        let registers = Registers::read(&self.fd)?;
        registers.write(&self.fd, state, registers.event())
    }

    fn enter_virtual_wire_mode(&mut self) -> Result<(), Error> {
        const SPURIOUS: (usize, u32) = (0xf0, 0x1ff);
        const LINT0_EXTINT: (usize, u32) = (0x350, 0x700);
        const LINT1_NMI: (usize, u32) = (0x360, 0x400);
        let mut registers = self.apic()?;
        for (offset, value) in [SPURIOUS, LINT0_EXTINT, LINT1_NMI] {
            registers[offset / 16] = value;
        }
        self.set_apic(&registers)
    }

    fn read_msr(&mut self, index: u32) -> Option<u64> {
        registers::read_msr(&self.fd, index)
    }

    fn write_msr(&mut self, index: u32, value: u64) -> bool {
        registers::write_msrs(&self.fd, &[(index, value)])
    }

    fn save(&mut self) -> Result<SavedVcpu, Error> {
        // This comes first, because it makes KVM act on a latched INIT or SIPI.
        let activity = match self
            .fd
            .get_mp_state()
            .map_err(refused("read a vCPU's activity"))?
            .mp_state
        {
            KVM_MP_STATE_RUNNABLE => Activity::Running,
            KVM_MP_STATE_HALTED => Activity::Halted,
            _ => Activity::WaitingForSipi,
        };
        self.pause()?;
        let Frozen { tsc, deadline } = self.frozen.expect("the vCPU is paused");
        let registers = Registers::read(&self.fd)?;
        let mut msrs = registers::read_msrs(&self.fd, SAVED_MSRS);
        msrs.push((msr::TSC_DEADLINE, deadline));
        let nmi = registers.events.nmi;
        Ok(SavedVcpu {
            activity,
            event: registers.event(),
            nmi_pending: nmi.pending | nmi.injected != 0,
            tsc,
            apic_base: registers.sregs.apic_base,
            apic: with_due_timer(self.apic()?),
            msrs,
            cpu: CpuState {
                nmi_blocked: registers.state.nmi_blocked && nmi.injected == 0,
                ..registers.state
            },
        })
    }

    fn restore(&mut self, saved: &SavedVcpu) -> Result<(), Error> {
        self.forget_readiness();
        self.write_msr(msr::APIC_BASE, saved.apic_base);
        let (deadline, msrs): (Vec<_>, Vec<_>) = saved
            .msrs
            .iter()
            .partition(|(index, _)| *index == msr::TSC_DEADLINE);
        Registers::read(&self.fd)?.write(&self.fd, &saved.cpu, saved.event)?;
        self.set_apic(&saved.apic)?;
        registers::write_msrs(
            &self.fd,
            &msrs
                .into_iter()
                .filter(|(index, _)| SAVED_MSRS.contains(index))
                .collect::<Vec<_>>(),
        );
        let mp_state = match saved.activity {
            Activity::Halted if saved.event.is_none() => KVM_MP_STATE_HALTED,
            Activity::Running | Activity::Halted => KVM_MP_STATE_RUNNABLE,
            Activity::WaitingForSipi => KVM_MP_STATE_INIT_RECEIVED,
        };
        self.fd
            .set_mp_state(kvm_mp_state { mp_state })
            .map_err(refused("set a vCPU's activity"))?;
        if saved.nmi_pending {
            self.fd.nmi().map_err(refused("give the guest an NMI"))?;
        }
        self.frozen = Some(Frozen {
            tsc: saved.tsc,
            deadline: deadline.first().map_or(0, |(_, value)| *value),
        });
        self.vm.time.lock().kvmclock = self.chipset.clock.now();
        Ok(())
    }

    fn has_few_breakpoints(&self) -> bool {
        true
    }

    fn set_debug(&mut self, control: &DebugControl) -> Result<(), Error> {
        const DEBUG_REGISTERS: usize = 4;
        if control.breakpoints.len() > DEBUG_REGISTERS {
            return Err(Error::Guest(format!(
                "KVM has room for {DEBUG_REGISTERS} breakpoints in hardware or at unmapped addresses"
            )));
        }
        let mut debug = kvm_guest_debug::default();
        debug.arch.debugreg[7] = dr7::FIXED;
        for (index, &address) in control.breakpoints.iter().enumerate() {
            debug.control |= KVM_GUESTDBG_ENABLE | KVM_GUESTDBG_USE_HW_BP;
            debug.arch.debugreg[index] = address;
            debug.arch.debugreg[7] |= 2 << (2 * index);
        }
        self.planted.clone_from(&control.planted);
        if !self.planted.is_empty() {
            debug.control |= KVM_GUESTDBG_ENABLE | KVM_GUESTDBG_USE_SW_BP;
        }
        if control.single_step {
            let offered = self
                .vm
                .fd
                .check_extension_raw(KVM_CAP_SET_GUEST_DEBUG2.into())
                .cast_unsigned();
            debug.control |=
                KVM_GUESTDBG_ENABLE | KVM_GUESTDBG_SINGLESTEP | offered & KVM_GUESTDBG_BLOCKIRQ;
        }
        self.debug = debug;
        self.fd
            .set_guest_debug(&debug)
            .map_err(refused("set up debugging"))
    }
}
