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
use vmm_engine::{DebugControl, Error, Exit};
use vmm_host::say;
use vmm_machine::inspect;
use vmm_machine::processors::{Control, Processors, VcpuSet};
use vmm_memory::Memory;
use vmm_x86::state::CpuState;

use crate::registers;

/// Far more than a person sets, and few enough for the software engine to search.
const MAX_BREAKPOINTS: usize = 1024;
const INT3: u8 = 0xcc;

/// An INT3 that stands in for one of the engine's breakpoints.
struct Planted {
    linear: u64,
    physical: GuestAddress,
    /// The byte that was there.
    original: u8,
}

/// What gdb has asked for the next run.
#[derive(Default)]
struct Actions {
    /// The vCPUs that it has named.
    named: VcpuSet,
    /// Those of them that take one step.
    stepping: VcpuSet,
    /// Whether only the named ones run.
    locked: bool,
}

pub struct Guest {
    processors: Arc<Processors>,
    memory: Arc<Memory>,
    /// The engine's own, which leave memory alone and so work before it is mapped.
    breakpoints: Vec<u64>,
    planted: Vec<Planted>,
    actions: Actions,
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
            actions: Actions::default(),
        }
    }

    pub fn control(&self) -> Arc<Control> {
        self.processors.control().clone()
    }

    /// Pauses the guest, and returns the reason if it had stopped by itself.
    pub fn stop(&mut self) -> Result<Option<MultiThreadStopReason<u64>>, Error> {
        self.processors.pause()?;
        let Some(stop) = self.processors.take_debug_stop() else {
            return Ok(None);
        };
        let tid = thread(stop.vcpu);
        Ok(Some(match stop.exit {
            Exit::Breakpoint => MultiThreadStopReason::HwBreak(tid),
            _ => MultiThreadStopReason::SignalWithThread {
                tid,
                signal: Signal::SIGTRAP,
            },
        }))
    }

    /// Lets the guest run as if there had been no debugger.
    pub fn release(&mut self) -> Result<(), Error> {
        self.stop()?;
        self.breakpoints.clear();
        while let Some(planted) = self.planted.pop() {
            self.uproot(&planted);
        }
        self.clear_resume_actions()?;
        self.resume()
    }

    /// Tells the vCPUs of the breakpoints and the steps.
    fn arm(&self) -> Result<(), Error> {
        for vcpu in 0..self.processors.count() {
            let control = DebugControl {
                breakpoints: self.breakpoints.clone(),
                planted: self.planted.iter().map(|planted| planted.linear).collect(),
                single_step: self.actions.stepping >> vcpu & 1 != 0,
            };
            self.processors.vcpu(vcpu).set_debug(&control)?;
        }
        Ok(())
    }

    /// The index of a thread's vCPU. The vCPUs can be reached only while none runs.
    fn index(&self, thread: Tid) -> Option<usize> {
        let index = thread.get() - 1;
        let is_reachable = index < self.processors.count() && self.processors.is_paused();
        is_reachable.then_some(index)
    }

    fn bit(&self, thread: Tid) -> VcpuSet {
        self.index(thread).map_or(0, |index| 1 << index)
    }

    fn state(&self, thread: Tid) -> TargetResult<CpuState, Self> {
        let index = self.index(thread).ok_or(TargetError::NonFatal)?;
        let state = self.processors.vcpu(index).state();
        state.map_err(TargetError::Fatal)
    }

    /// Adds one of the engine's breakpoints.
    fn add(&mut self, address: u64) -> TargetResult<bool, Self> {
        if self.breakpoints.len() == MAX_BREAKPOINTS || !self.processors.is_paused() {
            return Err(TargetError::NonFatal);
        }
        self.breakpoints.push(address);
        if let Err(error) = self.arm() {
            say(error);
            self.breakpoints.pop();
            return Err(TargetError::NonFatal);
        }
        Ok(true)
    }

    /// Removes one of the engine's breakpoints, and tells gdb whether there was one.
    fn remove(&mut self, address: u64) -> TargetResult<bool, Self> {
        let Some(index) = self.breakpoints.iter().position(|&own| own == address) else {
            return Ok(false);
        };
        self.breakpoints.remove(index);
        Ok(true)
    }

    /// Writes INT3, if the engine is short of breakpoints and some vCPU maps the address.
    fn plant(&self, linear: u64) -> Option<Planted> {
        if !self.processors.is_paused() || self.planted.len() == MAX_BREAKPOINTS {
            return None;
        }
        if !self.processors.vcpu(0).has_few_breakpoints() {
            return None;
        }
        let physical = (0..self.processors.count())
            .filter_map(|vcpu| self.state(thread(vcpu)).ok())
            .find_map(|state| inspect::translate(&state, &self.memory, linear))
            .map(GuestAddress)?;
        let original = self.memory.mmap().read_obj(physical).ok()?;
        self.memory.mmap().write_obj(INT3, physical).ok()?;
        Some(Planted {
            linear,
            physical,
            original,
        })
    }

    fn uproot(&self, planted: &Planted) {
        // The place has taken a write before.
        let memory = self.memory.mmap();
        _ = memory.write_obj(planted.original, planted.physical);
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
        *registers = registers::to_gdb(&self.state(thread)?);
        Ok(())
    }

    fn write_registers(
        &mut self,
        registers: &X86_64CoreRegs,
        thread: Tid,
    ) -> TargetResult<(), Self> {
        let index = self.index(thread).ok_or(TargetError::NonFatal)?;
        let mut state = self.state(thread)?;
        registers::from_gdb(registers, &mut state).map_err(|_| TargetError::NonFatal)?;
        let taken = self.processors.vcpu(index).set_state(&state);
        taken.map_err(|_| TargetError::NonFatal)
    }

    fn read_addrs(
        &mut self,
        address: u64,
        bytes: &mut [u8],
        thread: Tid,
    ) -> TargetResult<usize, Self> {
        let state = self.state(thread)?;
        match inspect::read(&state, &self.memory, address, bytes) {
            0 => Err(TargetError::NonFatal),
            count => Ok(count),
        }
    }

    fn write_addrs(&mut self, address: u64, bytes: &[u8], thread: Tid) -> TargetResult<(), Self> {
        let state = self.state(thread)?;
        let count = inspect::write(&state, &self.memory, address, bytes);
        if count != bytes.len() {
            return Err(TargetError::NonFatal);
        }
        Ok(())
    }

    fn list_active_threads(&mut self, each: &mut dyn FnMut(Tid)) -> Result<(), Error> {
        for vcpu in 0..self.processors.count() {
            each(thread(vcpu));
        }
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
        let vcpus = match self.actions.locked {
            true => self.actions.named,
            false => VcpuSet::MAX,
        };
        self.processors.resume(vcpus)
    }

    fn clear_resume_actions(&mut self) -> Result<(), Error> {
        self.actions = Actions::default();
        Ok(())
    }

    fn set_resume_action_continue(&mut self, thread: Tid, _: Option<Signal>) -> Result<(), Error> {
        self.actions.named |= self.bit(thread);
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
        self.actions.stepping |= self.bit(thread);
        self.set_resume_action_continue(thread, signal)
    }
}

impl MultiThreadSchedulerLocking for Guest {
    fn set_resume_action_scheduler_lock(&mut self) -> Result<(), Error> {
        self.actions.locked = true;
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
        let Some(planted) = self.plant(address) else {
            return self.add(address);
        };
        self.planted.push(planted);
        Ok(true)
    }

    fn remove_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        let is_there = |planted: &Planted| planted.linear == address;
        let Some(index) = self.planted.iter().rposition(is_there) else {
            return self.remove(address);
        };
        let planted = self.planted.remove(index);
        self.uproot(&planted);
        Ok(true)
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
