//! The loop around an emulated processor: mail, INIT and start-up IPIs, NMIs, halts, and the
//! monitor's requests.

use std::sync::Arc;

use vmm_chipset::lapic::{LocalApic, LocalApicState};
use vmm_emulator::{Cpu, Platform, Stop};
use vmm_engine::{
    Activity, DebugControl, Error, Exit, Kick, MsrRefused, PendingEvent, SavedVcpu, Vcpu,
};
use vmm_memory::{Mail, Memory};
use vmm_x86::registers::cr0;
use vmm_x86::segment::{Attributes, SegReg, Segment};
use vmm_x86::state::CpuState;

use crate::executor::Executor;
use crate::platform::Pc;
use crate::waker::Waker;

/// Where the NMIs that the local APIC has received are.
#[derive(PartialEq, Eq)]
enum Nmis {
    /// There is none, or the processor's latch has it.
    Latched,
    /// One waits in the APIC until the one in the latch has been delivered.
    Waiting,
}

pub struct SoftVcpu {
    cpu: Cpu,
    executor: Executor,
    index: usize,
    apic: LocalApic,
    memory: Arc<Memory>,
    waker: Arc<Waker>,
    awaits_startup: bool,
    single_step: bool,
    /// An exception that another engine was about to deliver when the machine was saved.
    exception: Option<(u8, Option<u32>)>,
}

impl SoftVcpu {
    pub fn new(
        cpu: Cpu,
        executor: Executor,
        index: u8,
        apic: LocalApic,
        memory: Arc<Memory>,
        waker: Arc<Waker>,
    ) -> Self {
        let awaits_startup = index != 0;
        Self {
            cpu,
            executor,
            index: index.into(),
            apic,
            memory,
            waker,
            awaits_startup,
            single_step: false,
            exception: None,
        }
    }

    fn platform(&mut self) -> &mut Pc {
        self.cpu.platform_mut()
    }

    fn read_mail(&mut self) {
        if std::mem::take(&mut self.platform().remapped) {
            self.cpu.forget_memory();
        }
        let mailbox = self.memory.mailbox(self.index);
        if !mailbox.has_mail() {
            return;
        }
        for mail in mailbox.take() {
            match mail {
                Mail::InvalidateCode(address) => self.cpu.invalidate_code(address),
                Mail::RevokeWrite(address) => {
                    self.cpu.revoke_write(address);
                    if let Some(page) = self.memory.page(address) {
                        page.release_write(self.index);
                    }
                }
                Mail::Everything => self.cpu.invalidate_all_code(),
            }
        }
    }

    /// Serves INIT and the start-up IPI (SDM vol. 3, 9.4 and table 10-1).
    fn restart(&mut self) {
        let (init, startup) = self.apic.take_restart();
        if init {
            let reset = CpuState::reset(self.cpu.cpuid().signature());
            self.cpu.edit_state(|state| {
                let cr0 = state.cr0 & (cr0::CD | cr0::NW) | cr0::ET;
                *state = CpuState {
                    cr0,
                    xcr0: state.xcr0,
                    msrs: state.msrs.clone(),
                    fpu: state.fpu.clone(),
                    ..reset
                };
            });
            self.cpu.set_halted(false);
            self.cpu.set_nmi_pending(false);
            self.awaits_startup = self.index != 0;
        }
        if let Some(vector) = startup
            && self.awaits_startup
        {
            let code = Segment::real_mode(u16::from(vector) << 8, Attributes::CODE16);
            self.cpu.edit_state(|state| {
                state[SegReg::Cs] = code;
                state.rip = 0;
            });
            self.awaits_startup = false;
        }
    }

    /// Moves NMIs from the local APIC to the processor's latch, as far as it takes them.
    fn latch_nmis(&mut self) -> Nmis {
        while self.apic.requests().nmi() {
            if self.cpu.is_nmi_pending() && !self.cpu.state().nmi_blocked {
                return Nmis::Waiting;
            }
            self.apic.take_nmi();
            self.cpu.set_nmi_pending(true);
        }
        Nmis::Latched
    }

    /// Runs until there is a reason to look around.
    fn execute(&mut self) -> Stop {
        let nmis = self.latch_nmis();
        if nmis == Nmis::Latched {
            return self.executor.run(&mut self.cpu);
        }
        if let Some(stop) = self.cpu.poll() {
            return stop;
        }
        // An interrupt shadow holds the NMI back for one instruction.
        if self.cpu.is_nmi_pending()
            && let Err(stop) = self.cpu.step()
        {
            return stop;
        }
        Stop::Attention
    }
}

impl Vcpu for SoftVcpu {
    fn run(&mut self) -> Result<Exit, Error> {
        loop {
            self.waker.attention.take();
            self.read_mail();
            if self.waker.take_kick() {
                return Ok(Exit::Kicked);
            }
            if self.apic.requests().restart() {
                self.restart();
            }
            if let Some((vector, error_code)) = self.exception.take() {
                self.cpu.inject_exception(vector, error_code);
            }
            let stop = if self.awaits_startup {
                Stop::Halted
            } else if self.single_step {
                self.cpu.set_halted(false);
                match self.cpu.step() {
                    Ok(()) => return Ok(Exit::Stepped),
                    Err(stop) => stop,
                }
            } else {
                self.execute()
            };
            match stop {
                Stop::Attention => {}
                Stop::Halted => self.waker.sleep(),
                Stop::Breakpoint => return Ok(Exit::Breakpoint),
                Stop::TripleFault { .. } => return Ok(Exit::TripleFault),
                Stop::NoCode { address } => return Err(Error::NoCode { address }),
            }
        }
    }

    fn kicker(&self) -> Arc<dyn Kick> {
        self.waker.clone()
    }

    fn resume(&mut self) -> Result<(), Error> {
        self.platform().note_pause();
        Ok(())
    }

    fn state(&mut self) -> Result<CpuState, Error> {
        Ok(self.cpu.state().clone())
    }

    fn set_state(&mut self, state: &CpuState) -> Result<(), Error> {
        self.cpu.edit_state(|own| own.clone_from(state));
        Ok(())
    }

    fn enter_virtual_wire_mode(&mut self) -> Result<(), Error> {
        self.apic.enter_virtual_wire_mode();
        Ok(())
    }

    fn read_msr(&mut self, index: u32) -> Option<u64> {
        self.cpu.read_msr(index)
    }

    fn write_msr(&mut self, index: u32, value: u64) -> Result<(), MsrRefused> {
        if self.platform().force_msr(index, value).is_ok() {
            return Ok(());
        }
        if self.cpu.write_msr(index, value) {
            Ok(())
        } else {
            Err(MsrRefused)
        }
    }

    fn save(&mut self) -> Result<SavedVcpu, Error> {
        // The saved form has no room for these two, so they take effect now.
        self.restart();
        let apic = self.apic.save();
        let activity = if self.awaits_startup {
            Activity::WaitingForSipi
        } else if self.cpu.is_halted() {
            Activity::Halted
        } else {
            Activity::Running
        };
        let event = match (self.exception, self.platform().accepted_interrupt) {
            (Some((vector, error_code)), _) => Some(PendingEvent::Exception { vector, error_code }),
            (None, Some(vector)) => Some(PendingEvent::Interrupt { vector }),
            (None, None) => None,
        };
        Ok(SavedVcpu {
            cpu: self.cpu.state().clone(),
            activity,
            event,
            nmi_pending: self.cpu.is_nmi_pending() || apic.nmis != 0,
            tsc: self.platform().tsc(),
            apic_base: apic.base,
            apic: std::array::from_fn(|register| apic.registers[register]),
            msrs: self.platform().save_msrs(),
        })
    }

    fn restore(&mut self, saved: &SavedVcpu) -> Result<(), Error> {
        self.set_state(&saved.cpu)?;
        self.cpu.invalidate_all_code();
        self.cpu.set_halted(saved.activity == Activity::Halted);
        self.cpu.set_nmi_pending(saved.nmi_pending);
        self.awaits_startup = saved.activity == Activity::WaitingForSipi;
        self.exception = None;
        self.platform().accepted_interrupt = None;
        match saved.event {
            Some(PendingEvent::Exception { vector, error_code }) => {
                self.exception = Some((vector, error_code))
            }
            Some(PendingEvent::Interrupt { vector }) => {
                self.platform().accepted_interrupt = Some(vector)
            }
            None => {}
        }
        let apic = LocalApicState {
            base: saved.apic_base,
            registers: saved.apic.into(),
            tsc_deadline: saved.tsc_deadline(),
            ..Default::default()
        };
        self.platform().restore(saved.tsc, &saved.msrs, &apic);
        Ok(())
    }

    fn set_debug(&mut self, control: &DebugControl) -> Result<(), Error> {
        self.cpu.set_breakpoints(&control.breakpoints);
        self.single_step = control.single_step;
        Ok(())
    }
}
