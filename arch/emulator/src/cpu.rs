//! The processor: its state, and what it derives from it.

use std::any::Any;
use std::io;
use std::sync::Arc;

use vmm_x86::cpuid::{Cpuid, Vendor};
use vmm_x86::registers::{cr0, cr4, rflags};
use vmm_x86::state::{CpuState, Mode};

use crate::attention::Attention;
use crate::execute::Stop;
use crate::fault::Fault;
use crate::memory::code::CodePages;
use crate::memory::tlb::{Privilege, Tlb};
use crate::platform::Platform;

/// What follows from the state and is needed by most instructions. [`Cpu::refresh`] keeps it
/// current.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Derived {
    pub mode: Mode,
    /// 16, 32 or 64.
    pub code_bits: u8,
    /// 64-bit mode without alignment checks: a data access that hits the TLB needs no other check.
    pub plain: bool,
    pub check_alignment: bool,
    pub privilege: Privilege,
}

impl Derived {
    fn of(state: &CpuState) -> Self {
        let mode = state.mode();
        let user = state.cpl() == 3;
        let ac = state.rflags & rflags::AC != 0;
        let check_alignment = user && ac && state.cr0 & cr0::AM != 0;
        let privilege = if user {
            Privilege::User
        } else if ac && state.cr4 & cr4::SMAP != 0 {
            Privilege::SupervisorWithUserData
        } else {
            Privilege::Supervisor
        };
        let plain = mode == Mode::Long && !check_alignment;
        Self {
            mode,
            code_bits: state.code_bits() as u8,
            plain,
            check_alignment,
            privilege,
        }
    }
}

/// One processor.
pub struct Cpu {
    pub(crate) state: CpuState,
    pub(crate) derived: Derived,
    /// The instructions decoded after the current one must not run without a look at events and at
    /// the code.
    pub(crate) leave_block: bool,
    pub(crate) halted: bool,
    pub(crate) nmi_pending: bool,
    /// The platform may have an interrupt.
    pub(crate) interrupt_requested: bool,
    /// The current instruction ends in a single-step trap.
    pub(crate) stepping: bool,
    /// The DR6 bits of a debug trap that follows the current instruction.
    pub(crate) pending_debug: u64,
    /// What CR2 becomes if the last page fault is delivered.
    pub(crate) fault_address: u64,
    pub(crate) stop: Option<Stop>,
    /// A debugger's breakpoints.
    pub(crate) breakpoints: Vec<u64>,
    pub(crate) tlb: Tlb,
    pub(crate) code: CodePages,
    pub(crate) cpuid: Cpuid,
    pub(crate) attention: Arc<Attention>,
    pub(crate) platform: Box<dyn Platform>,
}

impl Cpu {
    /// A processor in the reset state that has the features of `cpuid`.
    pub fn new(
        cpuid: Cpuid,
        platform: Box<dyn Platform>,
        attention: Arc<Attention>,
    ) -> io::Result<Self> {
        let state = CpuState::reset(cpuid.signature());
        Ok(Self {
            derived: Derived::of(&state),
            state,
            leave_block: false,
            halted: false,
            nmi_pending: false,
            interrupt_requested: false,
            stepping: false,
            pending_debug: 0,
            fault_address: 0,
            stop: None,
            breakpoints: Vec::new(),
            tlb: Tlb::new()?,
            code: CodePages::default(),
            cpuid,
            attention,
            platform,
        })
    }

    /// The architectural state.
    #[inline]
    pub fn state(&self) -> &CpuState {
        &self.state
    }

    /// Changes the architectural state, and flushes the TLB.
    pub fn edit_state<R>(&mut self, change: impl FnOnce(&mut CpuState) -> R) -> R {
        let result = change(&mut self.state);
        self.pending_debug = 0;
        self.tlb.flush_all();
        self.refresh();
        result
    }

    /// The state, for changes that leave the mode, the privilege and the translation of addresses
    /// as they are.
    #[inline]
    pub fn registers_mut(&mut self) -> &mut CpuState {
        &mut self.state
    }

    /// Sets RFLAGS, whose VM flag stays as it is.
    #[inline]
    pub fn set_rflags(&mut self, value: u64) {
        let changed = self.state.rflags ^ value;
        self.state.rflags = value;
        if changed & rflags::AC != 0 {
            self.refresh();
        }
    }

    /// The processor's CPUID table.
    pub fn cpuid(&self) -> &Cpuid {
        &self.cpuid
    }

    /// The flag that stops this processor.
    pub fn attention(&self) -> &Arc<Attention> {
        &self.attention
    }

    /// The platform that was given to [`new`](Self::new).
    ///
    /// # Panics
    /// If it is not a `P`.
    pub fn platform_mut<P: Platform>(&mut self) -> &mut P {
        let platform: &mut dyn Any = &mut *self.platform;
        platform
            .downcast_mut()
            .expect("the caller knows the platform that it gave")
    }

    /// Whether the processor waits after HLT.
    pub fn is_halted(&self) -> bool {
        self.halted
    }

    /// Halts or wakes the processor.
    pub fn set_halted(&mut self, halted: bool) {
        self.halted = halted;
    }

    /// Whether an NMI awaits delivery.
    pub fn is_nmi_pending(&self) -> bool {
        self.nmi_pending
    }

    /// Latches an NMI, or drops a latched one.
    pub fn set_nmi_pending(&mut self, pending: bool) {
        self.nmi_pending = pending;
    }

    /// Sets the linear addresses before which a run ends in [`Stop::Breakpoint`]. The guest cannot
    /// see them.
    pub fn set_breakpoints(&mut self, addresses: &[u64]) {
        self.breakpoints = addresses.to_vec();
        self.tlb.flush_all();
    }

    /// Follows any change to the mode, CS, SS, CR0, CR4 or RFLAGS.AC.
    #[inline]
    pub(crate) fn refresh(&mut self) {
        self.derived = Derived::of(&self.state);
        self.leave_block = true;
    }

    /// Whether the processor is in 64-bit mode.
    #[inline]
    pub(crate) fn is_long(&self) -> bool {
        self.derived.mode == Mode::Long
    }

    /// The size of a general-purpose register in the current mode.
    #[inline]
    pub(crate) fn register_size(&self) -> usize {
        if self.is_long() { 8 } else { 4 }
    }

    /// An instruction pointer, which wraps at 4 GiB outside 64-bit mode.
    #[inline]
    pub(crate) fn wrapped_rip(&self, rip: u64) -> u64 {
        if self.is_long() {
            rip
        } else {
            rip & 0xffff_ffff
        }
    }

    /// Whether the processor is in IA-32e mode.
    #[inline]
    pub(crate) fn is_ia32e(&self) -> bool {
        matches!(self.derived.mode, Mode::Long | Mode::Compatibility)
    }

    /// Whether selectors name descriptors, as they do outside real and virtual-8086 mode.
    #[inline]
    pub(crate) fn has_descriptors(&self) -> bool {
        !matches!(self.derived.mode, Mode::Real | Mode::Virtual8086)
    }

    pub(crate) fn is_amd(&self) -> bool {
        self.cpuid.vendor() == Vendor::Amd
    }

    /// Whether any of these bits of RFLAGS is set.
    #[inline]
    pub(crate) fn flag(&self, bits: u64) -> bool {
        self.state.rflags & bits != 0
    }

    /// Replaces the bits of RFLAGS in `mask`.
    #[inline]
    pub(crate) fn set_flags(&mut self, mask: u64, value: u64) {
        self.state.rflags = self.state.rflags & !mask | value & mask;
    }

    #[inline]
    pub(crate) fn set_flag(&mut self, bit: u64, on: bool) {
        self.set_flags(bit, if on { bit } else { 0 });
    }

    pub(crate) fn iopl(&self) -> u8 {
        (self.state.rflags >> rflags::IOPL_SHIFT) as u8 & 3
    }

    /// Raises #GP(0) outside ring 0.
    #[inline]
    pub(crate) fn require_ring0(&self) -> Result<(), Fault> {
        if self.state.cpl() == 0 {
            Ok(())
        } else {
            Err(Fault::GP0)
        }
    }
}
