//! The guest, as `gdbstub` sees it.

use std::sync::Arc;

use gdbstub::common::{Signal, Tid};
use gdbstub::stub::MultiThreadStopReason;
use gdbstub::target::ext::base::BaseOps;
use gdbstub::target::ext::base::multithread::*;
use gdbstub::target::ext::breakpoints::*;
use gdbstub::target::{Target, TargetError, TargetResult};
use gdbstub_arch::x86::X86_64_SSE;
use gdbstub_arch::x86::reg::X86_64CoreRegs;
use vm_memory::{Bytes, GuestAddress};
use vmm_memory::Memory;
use vmm_x86::state::CpuState;

use super::registers;
use crate::engine::{DebugControl, Error, Exit};
use crate::inspect;
use crate::machine::processors::{Processors, VcpuSet};

/// Far more than a person sets, and few enough for the software engine to search.
const MAX_BREAKPOINTS: usize = 1024;

pub struct Guest {
    pub processors: Arc<Processors>,
    memory: Arc<Memory>,
    /// The engine's own, which leave memory alone and so work before it is mapped.
    breakpoints: Vec<u64>,
    /// Where INT3 stands in for them, as the linear and the physical address, and the byte that was there.
    planted: Vec<(u64, GuestAddress, u8)>,
    /// The vCPUs that gdb has named for the next run, and those of them that take one step.
    named: VcpuSet,
    stepping: VcpuSet,
    /// Whether only the named ones run.
    locked: bool,
}

fn thread(vcpu: usize) -> Tid {
    Tid::MIN.saturating_add(vcpu)
}

impl Guest {
    pub fn new(processors: Arc<Processors>, memory: Arc<Memory>) -> Self {
        Self {
            processors,
            memory,
            breakpoints: Vec::new(),
            planted: Vec::new(),
            named: 0,
            stepping: 0,
            locked: false,
        }
    }

    /// Pauses the guest, and returns the reason if it had stopped by itself.
    pub fn stop(&mut self) -> Result<Option<MultiThreadStopReason<u64>>, Error> {
        self.processors.pause()?;
        Ok(self
            .processors
            .take_debug_stop()
            .map(|(vcpu, exit)| match exit {
                Exit::Breakpoint => MultiThreadStopReason::HwBreak(thread(vcpu)),
                _ => MultiThreadStopReason::SignalWithThread {
                    tid: thread(vcpu),
                    signal: Signal::SIGTRAP,
                },
            }))
    }

    /// Lets the guest run as if there had been no debugger.
    pub fn release(&mut self) -> Result<(), Error> {
        self.stop()?;
        self.breakpoints.clear();
        while let Some(&(address, ..)) = self.planted.last() {
            self.uproot(address);
        }
        self.clear_resume_actions()?;
        self.resume()
    }

    fn arm(&self) -> Result<(), Error> {
        (0..self.processors.count()).try_for_each(|vcpu| {
            let control = DebugControl {
                breakpoints: self.breakpoints.clone(),
                planted: self.planted.iter().map(|&(address, ..)| address).collect(),
                single_step: self.stepping >> vcpu & 1 != 0,
            };
            self.processors.vcpu(vcpu).set_debug(&control)
        })
    }

    /// The index of a thread's vCPU. The vCPUs can be reached only while none runs.
    fn index(&self, thread: Tid) -> Option<usize> {
        Some(thread.get() - 1)
            .filter(|&index| index < self.processors.count() && self.processors.is_paused())
    }

    fn bit(&self, thread: Tid) -> VcpuSet {
        self.index(thread).map_or(0, |index| 1 << index)
    }

    fn state(&self, thread: Tid) -> TargetResult<CpuState, Self> {
        self.processors
            .vcpu(self.index(thread).ok_or(())?)
            .state()
            .map_err(TargetError::Fatal)
    }

    fn add(&mut self, address: u64) -> TargetResult<bool, Self> {
        self.breakpoints.push(address);
        if self.breakpoints.len() > MAX_BREAKPOINTS
            || !self.processors.is_paused()
            || self.arm().inspect_err(|error| crate::say(error)).is_err()
        {
            self.breakpoints.pop();
            return Err(TargetError::NonFatal);
        }
        Ok(true)
    }

    /// Writes INT3, if the engine is short of breakpoints and some vCPU maps the address.
    fn plant(&mut self, address: u64) -> Option<()> {
        const INT3: u8 = 0xcc;
        (self.processors.is_paused()
            && self.planted.len() < MAX_BREAKPOINTS
            && self.processors.vcpu(0).has_few_breakpoints())
        .then_some(())?;
        let mut states =
            (0..self.processors.count()).filter_map(|vcpu| self.state(thread(vcpu)).ok());
        let place = GuestAddress(
            states.find_map(|state| inspect::translate(&state, &self.memory, address))?,
        );
        self.planted
            .push((address, place, self.memory.mmap().read_obj(place).ok()?));
        self.memory.mmap().write_obj(INT3, place).ok()
    }

    fn uproot(&mut self, address: u64) -> Option<()> {
        let (_, place, byte) = self
            .planted
            .remove(self.planted.iter().rposition(|&(own, ..)| own == address)?);
        self.memory.mmap().write_obj(byte, place).ok()
    }

    fn remove(&mut self, address: u64) -> TargetResult<bool, Self> {
        let index = self.breakpoints.iter().position(|&own| own == address);
        Ok(index.map(|index| self.breakpoints.remove(index)).is_some())
    }
}

impl Target for Guest {
    type Arch = X86_64_SSE;
    type Error = Error;

    fn base_ops(&mut self) -> BaseOps<'_, X86_64_SSE, Error> {
        BaseOps::MultiThread(self)
    }

    fn support_breakpoints(&mut self) -> Option<BreakpointsOps<'_, Self>> {
        Some(self)
    }
}

impl MultiThreadBase for Guest {
    fn read_registers(
        &mut self,
        registers: &mut X86_64CoreRegs,
        thread: Tid,
    ) -> TargetResult<(), Self> {
        self.state(thread)
            .map(|state| *registers = registers::to_gdb(&state))
    }

    fn write_registers(
        &mut self,
        registers: &X86_64CoreRegs,
        thread: Tid,
    ) -> TargetResult<(), Self> {
        let mut state = self.state(thread)?;
        let taken = registers::from_gdb(registers, &mut state)
            && self
                .processors
                .vcpu(thread.get() - 1)
                .set_state(&state)
                .is_ok();
        taken.then_some(()).ok_or(TargetError::NonFatal)
    }

    fn read_addrs(
        &mut self,
        address: u64,
        bytes: &mut [u8],
        thread: Tid,
    ) -> TargetResult<usize, Self> {
        Some(inspect::read(
            &self.state(thread)?,
            &self.memory,
            address,
            bytes,
        ))
        .filter(|&count| count != 0)
        .ok_or(TargetError::NonFatal)
    }

    fn write_addrs(&mut self, address: u64, bytes: &[u8], thread: Tid) -> TargetResult<(), Self> {
        (inspect::write(&self.state(thread)?, &self.memory, address, bytes) == bytes.len())
            .then_some(())
            .ok_or(TargetError::NonFatal)
    }

    fn list_active_threads(&mut self, each: &mut dyn FnMut(Tid)) -> Result<(), Error> {
        (0..self.processors.count()).map(thread).for_each(each);
        Ok(())
    }

    fn support_resume(&mut self) -> Option<MultiThreadResumeOps<'_, Self>> {
        Some(self)
    }
}

impl MultiThreadResume for Guest {
    fn resume(&mut self) -> Result<(), Error> {
        self.processors.pause()?;
        self.arm()?;
        self.processors.resume(if self.locked {
            self.named
        } else {
            VcpuSet::MAX
        })
    }

    fn clear_resume_actions(&mut self) -> Result<(), Error> {
        (self.named, self.stepping, self.locked) = (0, 0, false);
        Ok(())
    }

    fn set_resume_action_continue(&mut self, thread: Tid, _: Option<Signal>) -> Result<(), Error> {
        self.named |= self.bit(thread);
        Ok(())
    }

    fn support_single_step(&mut self) -> Option<MultiThreadSingleStepOps<'_, Self>> {
        Some(self)
    }

    fn support_scheduler_locking(&mut self) -> Option<MultiThreadSchedulerLockingOps<'_, Self>> {
        Some(self)
    }
}

impl MultiThreadSingleStep for Guest {
    fn set_resume_action_step(&mut self, thread: Tid, signal: Option<Signal>) -> Result<(), Error> {
        self.stepping |= self.bit(thread);
        self.set_resume_action_continue(thread, signal)
    }
}

impl MultiThreadSchedulerLocking for Guest {
    fn set_resume_action_scheduler_lock(&mut self) -> Result<(), Error> {
        self.locked = true;
        Ok(())
    }
}

impl Breakpoints for Guest {
    fn support_sw_breakpoint(&mut self) -> Option<SwBreakpointOps<'_, Self>> {
        Some(self)
    }

    fn support_hw_breakpoint(&mut self) -> Option<HwBreakpointOps<'_, Self>> {
        Some(self)
    }
}

impl SwBreakpoint for Guest {
    fn add_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.plant(address)
            .map_or_else(|| self.add(address), |()| Ok(true))
    }

    fn remove_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.uproot(address)
            .map_or_else(|| self.remove(address), |()| Ok(true))
    }
}

impl HwBreakpoint for Guest {
    fn add_hw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.add(address)
    }

    fn remove_hw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.remove(address)
    }
}
