//! One vCPU: its run loop, and the state that the machine reads and writes.

use std::sync::Arc;

use kvm_bindings::*;
use kvm_ioctls::{VcpuExit, VcpuFd};
use vmm_chipset::chipset::Chipset;
use vmm_engine::{
    Activity, Counter, DebugControl, Error, Exit, Kick, MsrRefused, SavedVcpu, Statistics, Vcpu,
};
use vmm_x86::cpuid::Cpuid;
use vmm_x86::msr;
use vmm_x86::state::CpuState;

use crate::debug::Debugging;
use crate::kick::Waker;
use crate::registers::{self, Registers};
use crate::rescue::Rescuer;
use crate::time::Frozen;
use crate::vm::Vm;
use crate::{apic, msrs, refused};

pub struct KvmVcpu {
    fd: VcpuFd,
    vm: Arc<Vm>,
    chipset: Arc<Chipset>,
    statistics: Arc<Statistics>,
    waker: Arc<Waker>,
    /// This is the boot processor, which takes the PICs' interrupts and keeps the machine's time.
    first: bool,
    readiness_is_stale: bool,
    /// KVM may not have had the vCPU's first INIT yet.
    may_be_uninitialized: bool,
    /// Present while the machine is paused.
    frozen: Option<Frozen>,
    debugging: Debugging,
    cpuid: Cpuid,
    rescuer: Option<Box<Rescuer>>,
}

impl KvmVcpu {
    pub fn new(
        vm: Arc<Vm>,
        index: u8,
        cpuid: Cpuid,
        chipset: Arc<Chipset>,
        statistics: Arc<Statistics>,
    ) -> Result<Self, Error> {
        let fd = vm
            .fd
            .create_vcpu(index.into())
            .map_err(refused("create a vCPU"))?;
        registers::set_cpuid(&fd, &cpuid)?;
        set_tsc_rate(&vm, &fd)?;
        let waker = Arc::new(Waker::new(&fd)?);
        // Only the first vCPU's is taken.
        _ = vm.first.set(waker.clone());
        Ok(Self {
            fd,
            vm,
            chipset,
            statistics,
            waker,
            first: index == 0,
            readiness_is_stale: false,
            may_be_uninitialized: index != 0,
            frozen: None,
            debugging: Debugging::default(),
            cpuid,
            rescuer: None,
        })
    }

    fn run_loop(&mut self) -> Result<Exit, Error> {
        let mut leaving = false;
        // KVM reports no step for an instruction that it has emulated and that ends in a write to
        // one of our devices.
        let mut stepped = false;
        loop {
            leaving = self.waker.arm(leaving || stepped);
            if self.first && !leaving {
                self.offer_pic_interrupt()
                    .map_err(refused("give the guest an interrupt"))?;
            }
            let chipset = &*self.chipset;
            match self.fd.run() {
                Ok(VcpuExit::IoIn(port, data)) => {
                    self.statistics.count(Counter::PortRead);
                    for access in data.chunks_mut(self.waker.port_access_size()) {
                        chipset.ports.read(port.into(), access);
                    }
                }
                Ok(VcpuExit::IoOut(port, data)) => {
                    self.statistics.count(Counter::PortWrite);
                    for access in data.chunks(self.waker.port_access_size()) {
                        chipset.ports.write(port.into(), access);
                    }
                    stepped = self.debugging.is_stepping();
                }
                Ok(VcpuExit::MmioRead(address, data)) => {
                    self.statistics.count(Counter::MmioRead);
                    chipset.mmio.read(address, data);
                }
                Ok(VcpuExit::MmioWrite(address, data)) => {
                    self.statistics.count(Counter::MmioWrite);
                    chipset.mmio.write(address, data);
                    stepped = self.debugging.is_stepping();
                }
                Ok(VcpuExit::IoapicEoi(vector)) => chipset.interrupts.end_of_interrupt(vector),
                Ok(VcpuExit::IrqWindowOpen | VcpuExit::Intr) => {}
                Ok(VcpuExit::Shutdown) => return Ok(Exit::TripleFault),
                Ok(VcpuExit::Debug(details)) => {
                    if let Some(exit) = self.debugging.serve_exit(&self.fd, details)? {
                        return Ok(exit);
                    }
                }
                Ok(VcpuExit::InternalError) => {
                    if let Some(exit) = self.internal_error()? {
                        return Ok(exit);
                    }
                }
                Ok(VcpuExit::FailEntry(reason, _)) => return Err(Error::EntryFailed { reason }),
                Ok(exit) => {
                    let exit = format!("{exit:?}");
                    return Err(Error::UnexpectedExit { exit });
                }
                Err(error) => match error.errno() {
                    libc::EINTR if stepped => return Ok(Exit::Stepped),
                    libc::EINTR | libc::EAGAIN if leaving => return Ok(Exit::Kicked),
                    libc::EINTR => {}
                    libc::EAGAIN => self.accept_eagain()?,
                    _ => return Err(refused("run a vCPU")(error)),
                },
            }
        }
    }

    /// `KVM_RUN` gives EAGAIN whenever a vCPU wakes that has not had its first INIT. For any other,
    /// it means that KVM could not start its own thread, which no retry mends.
    fn accept_eagain(&mut self) -> Result<(), Error> {
        if !self.may_be_uninitialized {
            return Err(Error::NoKvmThread);
        }
        let state = self.fd.get_mp_state();
        let state = state.map_err(refused("read a vCPU's activity"))?;
        self.may_be_uninitialized = state.mp_state == KVM_MP_STATE_UNINITIALIZED;
        Ok(())
    }

    /// `KVM_INTERRUPT` would be shorter, but it leaves the vector where no ioctl can read it for a
    /// snapshot.
    fn offer_pic_interrupt(&mut self) -> Result<(), kvm_ioctls::Error> {
        if self.chipset.interrupts.intr()
            && self.fd.get_kvm_run().ready_for_interrupt_injection != 0
        {
            let mut events = self.fd.get_vcpu_events()?;
            events.flags = 0;
            events.interrupt.injected = 1;
            events.interrupt.soft = 0;
            events.interrupt.nr = self.chipset.interrupts.acknowledge();
            self.fd.set_vcpu_events(&events)?;
            if self.fd.get_mp_state()?.mp_state == KVM_MP_STATE_HALTED {
                self.fd.set_mp_state(kvm_mp_state {
                    mp_state: KVM_MP_STATE_RUNNABLE,
                })?;
            }
        }
        let was_stale = std::mem::take(&mut self.readiness_is_stale);
        if was_stale && self.chipset.interrupts.intr() {
            self.waker.wake();
        }
        self.fd.get_kvm_run().request_interrupt_window = self.chipset.interrupts.intr().into();
        Ok(())
    }

    /// `None` means that the guest can be entered again.
    fn internal_error(&mut self) -> Result<Option<Exit>, Error> {
        // SAFETY: the exit's reason says which member of the union this is.
        let suberror = unsafe { self.fd.get_kvm_run().__bindgen_anon_1.internal.suberror };
        match suberror {
            KVM_INTERNAL_ERROR_EMULATION => self.rescue(),
            KVM_INTERNAL_ERROR_SIMUL_EX | KVM_INTERNAL_ERROR_DELIVERY_EV => {
                Err(Error::UndeliverableEvent)
            }
            number => Err(Error::Internal { number }),
        }
    }

    /// Has our emulator execute the instruction that KVM's has given up on.
    #[cold]
    fn rescue(&mut self) -> Result<Option<Exit>, Error> {
        // A KVM that emulates ring 0 gives up on INT3.
        if self.is_at_planted_breakpoint() {
            return Ok(Some(Exit::Breakpoint));
        }
        self.forget_readiness();
        let rescuer = match &mut self.rescuer {
            Some(rescuer) => rescuer,
            None => {
                let rescuer = Rescuer::new(&self.vm, &self.fd, &self.cpuid, self.chipset.clone())?;
                self.rescuer.insert(Box::new(rescuer))
            }
        };
        let exit = rescuer.rescue(&self.fd, &self.statistics)?;
        if exit.is_none() && self.debugging.is_stepping() {
            return Ok(Some(Exit::Stepped));
        }
        Ok(exit)
    }

    fn is_at_planted_breakpoint(&self) -> bool {
        let planted = &self.debugging.planted;
        if planted.is_empty() {
            return false;
        }
        Registers::read(&self.fd)
            .is_ok_and(|registers| planted.contains(&registers.state.linear_rip()))
    }

    /// KVM's word that the guest can take an interrupt is about the state before a change. It
    /// renews that word at each exit, but a halted vCPU would sleep without one.
    fn forget_readiness(&mut self) {
        self.fd.get_kvm_run().ready_for_interrupt_injection = 0;
        self.readiness_is_stale = true;
    }
}

/// Gives a new vCPU the machine's TSC rate. The first one fixes that, unless a snapshot has.
fn set_tsc_rate(vm: &Vm, fd: &VcpuFd) -> Result<(), Error> {
    let host_khz = fd.get_tsc_khz().unwrap_or(0);
    let guest_khz = *vm.tsc_khz.get_or_init(|| host_khz);
    if guest_khz == host_khz {
        return Ok(());
    }
    fd.set_tsc_khz(guest_khz).map_err(|_| Error::TscRate {
        guest_khz,
        host_khz,
    })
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
            let mut shared = self.vm.time.lock();
            let frozen = Frozen::freeze(&mut shared, &self.vm.fd, &self.fd, self.first)?;
            self.frozen = Some(frozen);
        }
        Ok(())
    }

    fn resume(&mut self) -> Result<(), Error> {
        let Some(frozen) = self.frozen.take() else {
            return Ok(());
        };
        let mut shared = self.vm.time.lock();
        frozen.thaw(&mut shared, &self.vm.fd, &self.fd, self.first)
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
        apic::enter_virtual_wire_mode(&self.fd)
    }

    fn read_msr(&mut self, index: u32) -> Option<u64> {
        msrs::read(&self.fd, index)
    }

    fn write_msr(&mut self, index: u32, value: u64) -> Result<(), MsrRefused> {
        msrs::write(&self.fd, index, value)
    }

    fn save(&mut self) -> Result<SavedVcpu, Error> {
        // This comes first, because it makes KVM act on a latched INIT or SIPI.
        let mp_state = self
            .fd
            .get_mp_state()
            .map_err(refused("read a vCPU's activity"))?;
        let activity = match mp_state.mp_state {
            KVM_MP_STATE_RUNNABLE => Activity::Running,
            KVM_MP_STATE_HALTED => Activity::Halted,
            _ => Activity::WaitingForSipi,
        };
        self.pause()?;
        let Frozen { tsc, deadline } = self.frozen.expect("the vCPU is paused");
        let registers = Registers::read(&self.fd)?;
        let mut msrs = msrs::read_all(&self.fd, &msrs::saved());
        msrs.push((msr::TSC_DEADLINE, deadline));
        let nmi = registers.events.nmi;
        Ok(SavedVcpu {
            activity,
            event: registers.event(),
            nmi_pending: nmi.pending != 0 || nmi.injected != 0,
            tsc,
            apic_base: registers.sregs.apic_base,
            apic: apic::with_due_timer(apic::read(&self.fd)?),
            msrs,
            cpu: CpuState {
                nmi_blocked: registers.state.nmi_blocked && nmi.injected == 0,
                ..registers.state
            },
        })
    }

    fn restore(&mut self, saved: &SavedVcpu) -> Result<(), Error> {
        self.forget_readiness();
        _ = msrs::write(&self.fd, msr::APIC_BASE, saved.apic_base);
        let registers = Registers::read(&self.fd)?;
        registers.write(&self.fd, &saved.cpu, saved.event)?;
        apic::write(&self.fd, &saved.apic)?;

        let known = msrs::saved();
        let mut values = saved.msrs.clone();
        values.retain(|(index, _)| known.contains(index));
        // An MSR that this host lacks is skipped.
        _ = msrs::write_all(&self.fd, &values);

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
            deadline: saved.tsc_deadline(),
        });
        self.vm.time.lock().kvmclock = self.chipset.clock.now();
        Ok(())
    }

    fn has_few_breakpoints(&self) -> bool {
        true
    }

    fn set_debug(&mut self, control: &DebugControl) -> Result<(), Error> {
        self.debugging.set(&self.vm.fd, &self.fd, control)
    }
}
