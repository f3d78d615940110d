//! What host code keeps outside registers. It lies below 2 GiB, so that its tables have 32-bit
//! addresses.

use vmm_emulator::Cpu;
use vmm_emulator::internals::Privilege;
use vmm_x86::fpu::{FpuState, mxcsr, status};
use vmm_x86::registers::{cr0, cr4, gpr, rflags, xcr0};
use vmm_x86::segment::{Attributes, SegReg, Segment};
use vmm_x86::state::{CpuState, Mode};
use vmm_x86::xsave::{self, Pointers};

use crate::cache::Cache;
use crate::groups;

/// The number of slots in a table of jump targets.
pub const TARGETS: usize = 1 << 16;
/// How far an address is rotated before it is added to itself, to choose its slot.
pub const TARGET_ROTATION: u32 = 14;
/// Set in [`Context::x87_opcode`], to tell that an instruction has run.
pub const X87_RAN: u32 = 1 << 16;

/// The kinds of code, for ring 3 or 0 and in 64 or 32 bits. One kind never jumps to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Variant {
    User,
    Supervisor,
    User32,
    Supervisor32,
}

/// Whether a data segment allows any access at any offset.
fn is_unlimited(segment: &Segment) -> bool {
    let attributes = segment.attributes;
    segment.limit == u32::MAX
        && attributes.present()
        && attributes.is_writable()
        && !attributes.expands_down()
}

impl Variant {
    pub const ALL: [Self; 4] = [
        Self::User,
        Self::Supervisor,
        Self::User32,
        Self::Supervisor32,
    ];

    /// The kind of code that suits a state, if any does. 32-bit code needs flat segments.
    #[inline]
    pub fn of(state: &CpuState) -> Option<Self> {
        let narrow = match state.mode() {
            Mode::Long => false,
            Mode::Protected | Mode::Compatibility if Self::is_flat(state) => true,
            _ => return None,
        };
        match (state.cpl(), narrow) {
            (3, false) => Some(Self::User),
            (0, false) => Some(Self::Supervisor),
            (3, true) => Some(Self::User32),
            (0, true) => Some(Self::Supervisor32),
            _ => None,
        }
    }

    fn is_flat(state: &CpuState) -> bool {
        let is_flat_data = |segment: &Segment| segment.base == 0 && is_unlimited(segment);
        let is_big = |segment: &Segment| segment.attributes.has(Attributes::BIG);
        let code = &state[SegReg::Cs];
        let stack = &state[SegReg::Ss];
        let flat_code = code.base == 0 && code.limit == u32::MAX && is_big(code);
        let flat_stack = is_flat_data(stack) && is_big(stack);
        let flat_data = is_flat_data(&state[SegReg::Ds]) && is_flat_data(&state[SegReg::Es]);
        let no_upper_halves = (state.gpr[gpr::RSP] | state.rip) >> 32 == 0;
        flat_code && flat_stack && flat_data && no_upper_halves
    }

    pub fn is_narrow(self) -> bool {
        matches!(self, Self::User32 | Self::Supervisor32)
    }

    /// The size of an address and of a stack slot.
    pub fn width(self) -> usize {
        if self.is_narrow() { 4 } else { 8 }
    }

    /// The TLB that the code probes. Supervisor code reaches user pages only through the runtime.
    pub fn privilege(self) -> Privilege {
        if matches!(self, Self::User | Self::User32) {
            Privilege::User
        } else {
            Privilege::Supervisor
        }
    }
}

/// The guest's state is one in which an x87 instruction can raise an exception.
pub struct MightFault;

/// An image of FXSAVE.
#[repr(C, align(64))]
pub struct FxImage {
    pub x87: [u8; xsave::XMM_REGISTERS],
    rest: [u8; xsave::LEGACY_SIZE - xsave::XMM_REGISTERS],
}

/// The fields that code uses most come first, where a displacement of one byte reaches them. Truth
/// values are 0 or 1.
#[repr(C)]
pub struct Context {
    /// The linear address of the page whose code runs. Nothing else in that code depends on where
    /// it is mapped.
    pub page: u64,
    /// The guest's registers that have no host register, from R8 on.
    pub spilled: [u64; 8],
    pub fs_base: u64,
    pub gs_base: u64,
    /// RFLAGS.IF, RFLAGS.AC, and the other flags that are not status flags, each in its place.
    pub interrupt_flag: u64,
    pub access_flag: u64,
    pub other_flags: u64,
    /// The status flags, as LAHF and `seto al` leave them in AX.
    pub status: u64,
    /// Whether setting IF would let no interrupt in.
    pub no_interrupt: u32,
    /// Whether the host's vector registers and MXCSR hold the guest's.
    pub sse_live: u32,
    /// Whether they do, and the guest may use AVX.
    pub avx_live: u32,
    /// Whether instructions of either kind would neither fault for the control registers nor for an
    /// exception.
    pub sse_allowed: u32,
    pub avx_allowed: u32,
    /// Whether the host's x87 unit holds the guest's state. After host code has left, `fx_image`
    /// does.
    pub x87_live: u32,
    /// FOP with [`X87_RAN`], FIP, FDP, and one more than the number of FDP's segment. Zero until
    /// they are set.
    pub x87_opcode: u32,
    pub x87_segment: u32,
    pub x87_instruction: u64,
    pub x87_operand: u64,
    /// Whether 32-bit code may use FS and GS without a check.
    pub unlimited: [u64; 2],
    /// The host addresses that the members of each open group count from.
    pub groups: [u64; groups::SLOTS],

    /// What the code left in the scratch registers.
    pub count: u64,
    pub address: u64,
    pub pointer: u64,
    /// The jump that asks to be linked, as an offset in the cache.
    pub site: u32,
    pub variant: Variant,
    pub host_mxcsr: u32,
    pub host_stack: u64,
    pub state: *mut CpuState,
    pub cpu: *mut Cpu,
    pub cache: *mut Cache,
    pub fx_image: FxImage,
    /// For each variant, the checked entries that indirect jumps try first, or zero.
    pub targets: [[u64; TARGETS]; Variant::ALL.len()],
}

// SAFETY: the pointers are set on each entry to host code, and are used only until it leaves.
#[allow(unsafe_code, reason = "see above")]
unsafe impl Send for Context {}

impl Context {
    /// Sets the constants of a zeroed context.
    pub fn initialize(&mut self) {
        self.host_mxcsr = mxcsr::INITIAL;
    }

    /// The slot of `targets` for a linear address.
    pub fn target_slot(address: u64) -> usize {
        address.rotate_right(TARGET_ROTATION).wrapping_add(address) as usize % TARGETS
    }

    /// Takes what host code needs from the processor, apart from the registers that the glue code
    /// moves.
    #[inline]
    pub fn load(&mut self, cpu: &Cpu) {
        const AVX_STATE: u64 = xcr0::SSE | xcr0::AVX;
        let state = cpu.state();
        self.fs_base = state[SegReg::Fs].base;
        self.gs_base = state[SegReg::Gs].base;
        if self.variant.is_narrow() {
            self.unlimited =
                [SegReg::Fs, SegReg::Gs].map(|register| is_unlimited(&state[register]).into());
        }
        self.interrupt_flag = state.rflags & rflags::IF;
        self.access_flag = state.rflags & rflags::AC;
        self.other_flags = state.rflags & !(rflags::IF | rflags::AC | rflags::STATUS);
        self.status = rflags::status_to_ax(state.rflags);
        self.no_interrupt = (!cpu.expects_interrupt()).into();

        // `&` takes no branch, where `&&` would.
        let available = state.cr0 & (cr0::EM | cr0::TS) == 0;
        let sse_enabled = state.cr4 & cr4::OSFXSR != 0;
        let all_masked = state.fpu.mxcsr & mxcsr::MASKS == mxcsr::MASKS;
        let host_can_load = state.fpu.mxcsr & !mxcsr::DEFINED == 0;
        let sse = available & sse_enabled & all_masked & host_can_load;
        let xsave_enabled = state.cr4 & cr4::OSXSAVE != 0;
        let avx_enabled = state.xcr0 & AVX_STATE == AVX_STATE;
        self.sse_allowed = sse.into();
        self.avx_allowed = (sse & xsave_enabled & avx_enabled).into();
    }

    /// The reverse of [`load`](Self::load), once the glue code has stored the registers.
    #[inline]
    pub fn store(&mut self, cpu: &mut Cpu) {
        let status = rflags::status_from_ax(self.status);
        cpu.set_rflags(self.other_flags | self.interrupt_flag | self.access_flag | status);
        if self.x87_live != 0 {
            self.park_x87(cpu.registers_mut());
        }
    }

    /// Puts the guest's x87 state into `fx_image` and sets `x87_live`, unless an instruction might
    /// fault.
    pub fn wake_x87(&mut self, state: &CpuState) -> Result<(), MightFault> {
        let fpu = &state.fpu;
        let available = state.cr0 & (cr0::EM | cr0::TS) == 0;
        let all_masked = fpu.fcw & status::EXCEPTIONS == status::EXCEPTIONS;
        let pending = fpu.fsw & status::SUMMARY != 0;
        if !available || !all_masked || pending {
            return Err(MightFault);
        }
        fpu.save_x87(&mut self.fx_image.x87, Pointers::Wide);
        self.x87_live = 1;
        self.x87_opcode = 0;
        self.x87_segment = 0;
        Ok(())
    }

    #[cold]
    fn park_x87(&mut self, state: &mut CpuState) {
        self.x87_live = 0;
        let fpu = &mut state.fpu;
        // The image's pointers lead into host code.
        let FpuState {
            fop,
            fip,
            fcs,
            fdp,
            fds,
            ..
        } = *fpu;
        fpu.load_x87(&self.fx_image.x87, Pointers::Wide);
        fpu.fop = fop;
        fpu.fip = fip;
        fpu.fcs = fcs;
        fpu.fdp = fdp;
        fpu.fds = fds;
        if self.x87_opcode != 0 {
            fpu.fop = self.x87_opcode as u16;
            fpu.fip = self.x87_instruction;
            fpu.fcs = state.segments[SegReg::Cs as usize].selector;
        }
        let number = (self.x87_segment as usize).wrapping_sub(1);
        if let Some(segment) = state.segments.get(number) {
            fpu.fdp = self.x87_operand;
            fpu.fds = segment.selector;
        }
    }
}
