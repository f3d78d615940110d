//! What the compiling of one instruction needs to know: its kind, its accesses and its registers.

use iced_x86::{
    Code, EncodingKind, Instruction, InstructionInfoFactory, InstructionInfoOptions, Mnemonic as M,
    OpAccess, OpKind, Register,
};
use vmm_emulator::internals::Insn;
use vmm_x86::cpuid::Cpuid;
use vmm_x86::paging::{PAGE_OFFSET, PAGE_SIZE};
use vmm_x86::registers::gpr::{RBP, RCX, RSP};
use vmm_x86::segment::SegReg;

use crate::allow_list::classify;
use crate::context::Variant;
use crate::registers::{home, is_high_byte, number};

/// The most operands that an instruction on the list has.
pub const OPERANDS: usize = 4;
/// The place of the memory operand among [`Plan::accesses`].
pub const OPERAND: usize = 0;
/// The place there of the implicit access to the stack.
pub const STACK: usize = 1;
/// The size of the widest operand, a YMM register's.
const MAX_ACCESS: u32 = 32;
/// Displacements keep this far from the ends of their 32 bits, since code adds small numbers to
/// them.
const DISPLACEMENT_LIMIT: u64 = (1 << 31) - (1 << 16);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Interpret,
    Nop,
    /// The instruction itself, with other registers and another address.
    Native,
    /// The same, with the guest's RCX in the host's.
    NativeWithRcx,
    /// The same, and it sets the x87 unit's last-instruction pointers.
    X87,
    Lea,
    Divide,
    /// A bit test whose register operand can reach beyond the memory operand.
    BitString,
    Push,
    Pop,
    Leave,
    Jump,
    Branch,
    Call,
    Return,
    Pushf,
    Cli,
    Sti,
    Clac,
    Stac,
    Swapgs,
}

/// The host's registers that must hold the guest's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Sse,
    Avx,
    X87,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Base {
    None,
    Register(u8),
    /// The start of the page that the instruction is in.
    Page,
}

/// A reference to memory.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// FS or GS.
    pub segment: Option<SegReg>,
    pub base: Base,
    /// A register's number, and its scale.
    pub index: Option<(u8, u32)>,
    pub displacement: i32,
    pub size: u32,
    pub write: bool,
    /// Whether it faults unless the address is a multiple of the size.
    pub aligned: bool,
}

impl Access {
    /// The read of the slot that `base` points to.
    fn pop(base: usize, size: u32) -> Self {
        Self {
            segment: None,
            base: Base::Register(base as u8),
            index: None,
            displacement: 0,
            size,
            write: false,
            aligned: false,
        }
    }

    /// The write of the slot below the top of the stack.
    fn push(size: u32) -> Self {
        Self {
            displacement: -(size as i32),
            write: true,
            ..Self::pop(RSP, size)
        }
    }
}

/// What becomes of one instruction.
#[derive(Clone, Copy)]
pub struct Plan {
    pub kind: Kind,
    pub unit: Option<Unit>,
    /// The memory operand, and then the implicit access to the stack.
    pub accesses: [Option<Access>; 2],
    /// The address that LEA computes.
    pub address: Option<Access>,
    pub uses: [OpAccess; OPERANDS],
    /// One bit for each general-purpose register that may change.
    pub written: u16,
}

impl Plan {
    pub const INTERPRET: Self = Self::simple(Kind::Interpret);

    const fn simple(kind: Kind) -> Self {
        Self {
            kind,
            unit: None,
            accesses: [None; 2],
            address: None,
            uses: [OpAccess::None; OPERANDS],
            written: 0,
        }
    }
}

pub fn writes(access: OpAccess) -> bool {
    matches!(
        access,
        OpAccess::Write | OpAccess::CondWrite | OpAccess::ReadWrite | OpAccess::ReadCondWrite
    )
}

/// The general-purpose registers among the operands, with their positions.
pub fn gpr_operands(raw: &Instruction) -> impl Iterator<Item = (u32, Register)> {
    (0..raw.op_count())
        .map(|operand| (operand, raw.op_register(operand)))
        .filter(|(_, register)| register.is_gpr())
}

/// Whether an operand must be copied to a scratch register. An instruction with AH can have no REX
/// prefix.
pub fn needs_scratch(register: Register, with_high_byte: bool) -> bool {
    home(number(register)).is_none_or(|host| with_high_byte && host.number() >= 8)
}

pub struct Planner(InstructionInfoFactory);

impl Planner {
    pub fn new() -> Self {
        Self(InstructionInfoFactory::new())
    }

    /// The plan for the instruction at `offset` in its page, on a processor with this CPUID.
    pub fn plan(&mut self, insn: &Insn, offset: u32, variant: Variant, cpuid: &Cpuid) -> Plan {
        self.try_plan(insn, offset, variant, cpuid)
            .unwrap_or(Plan::INTERPRET)
    }

    fn try_plan(
        &mut self,
        insn: &Insn,
        offset: u32,
        variant: Variant,
        cpuid: &Cpuid,
    ) -> Option<Plan> {
        let raw = &insn.raw;
        let (kind, unit) = classify(insn, variant, cpuid)?;
        // A template can offer the guest what the host lacks.
        if !insn.is_offered_by(Cpuid::host()) {
            return None;
        }
        let mut plan = Plan {
            unit,
            ..Plan::simple(kind)
        };
        let is_rebuilt = matches!(kind, Kind::Native | Kind::NativeWithRcx | Kind::X87);
        if is_rebuilt && variant.is_narrow() && !host_form(raw.code()).op_code().mode64() {
            return None;
        }
        if kind == Kind::Nop {
            return Some(plan);
        }
        let info = self
            .0
            .info_options(raw, InstructionInfoOptions::NO_MEMORY_USAGE);
        for used in info.used_registers() {
            if used.register().is_gpr() && writes(used.access()) {
                plan.written |= 1 << number(used.register());
            }
        }
        for operand in 0..raw.op_count() {
            *plan.uses.get_mut(operand as usize)? = info.op_access(operand);
            match raw.op_kind(operand) {
                OpKind::Memory if kind == Kind::Lea => {
                    plan.address = Some(memory_operand(insn, offset, variant)?);
                }
                OpKind::Memory => {
                    let mut access = memory_operand(insn, offset, variant)?;
                    access.write = writes(info.op_access(operand));
                    if !is_reachable(&access) {
                        return None;
                    }
                    plan.accesses[OPERAND] = Some(access);
                }
                OpKind::Register if !is_data_register(raw.op_register(operand)) => return None,
                OpKind::NearBranch32 | OpKind::NearBranch64
                    if i64::from(insn.immediate).unsigned_abs() > DISPLACEMENT_LIMIT =>
                {
                    return None;
                }
                _ => {}
            }
        }
        let slot = variant.width() as u32;
        plan.accesses[STACK] = match kind {
            Kind::Push | Kind::Pushf | Kind::Call => Some(Access::push(slot)),
            Kind::Pop | Kind::Return => Some(Access::pop(RSP, slot)),
            Kind::Leave => Some(Access::pop(RBP, slot)),
            _ => None,
        };
        has_enough_scratch(raw, kind).then_some(plan)
    }
}

/// The form that the host executes for one of the guest's.
pub fn host_form(code: Code) -> Code {
    match code {
        // 64-bit mode has no short forms of these.
        Code::Inc_r16 => Code::Inc_rm16,
        Code::Inc_r32 => Code::Inc_rm32,
        Code::Dec_r16 => Code::Dec_rm16,
        Code::Dec_r32 => Code::Dec_rm32,
        // These can have only an absolute address.
        Code::Mov_AL_moffs8 => Code::Mov_r8_rm8,
        Code::Mov_AX_moffs16 => Code::Mov_r16_rm16,
        Code::Mov_EAX_moffs32 => Code::Mov_r32_rm32,
        Code::Mov_RAX_moffs64 => Code::Mov_r64_rm64,
        Code::Mov_moffs8_AL => Code::Mov_rm8_r8,
        Code::Mov_moffs16_AX => Code::Mov_rm16_r16,
        Code::Mov_moffs32_EAX => Code::Mov_rm32_r32,
        Code::Mov_moffs64_RAX => Code::Mov_rm64_r64,
        // These bypass the caches, so other processors might see them out of order.
        Code::Movnti_m32_r32 => Code::Mov_rm32_r32,
        Code::Movnti_m64_r64 => Code::Mov_rm64_r64,
        Code::Movntps_m128_xmm | Code::Movntpd_m128_xmm | Code::Movntdq_m128_xmm => {
            Code::Movaps_xmmm128_xmm
        }
        Code::VEX_Vmovntps_m128_xmm | Code::VEX_Vmovntpd_m128_xmm | Code::VEX_Vmovntdq_m128_xmm => {
            Code::VEX_Vmovaps_xmmm128_xmm
        }
        Code::VEX_Vmovntps_m256_ymm | Code::VEX_Vmovntpd_m256_ymm | Code::VEX_Vmovntdq_m256_ymm => {
            Code::VEX_Vmovaps_ymmm256_ymm
        }
        _ => code,
    }
}

fn is_data_register(register: Register) -> bool {
    register.is_gpr() || register.is_xmm() || register.is_ymm() || register.is_st()
}

/// Whether an access can ever go through the TLB. The page offset of a RIP-relative one is known.
fn is_reachable(access: &Access) -> bool {
    let start = access.displacement as u64 & PAGE_OFFSET;
    let fixed = access.base == Base::Page && access.segment.is_none();
    let crosses_page = start + u64::from(access.size) > PAGE_SIZE;
    let misaligned = access.aligned && !start.is_multiple_of(access.size.into());
    let always_fails = fixed && (crosses_page || misaligned);
    (1..=MAX_ACCESS).contains(&access.size) && !always_fails
}

/// The memory operand, as a read.
fn memory_operand(insn: &Insn, offset: u32, variant: Variant) -> Option<Access> {
    let raw = &insn.raw;
    if usize::from(insn.address_size) != variant.width() {
        return None;
    }
    // A code segment cannot be written, and perhaps not read.
    if variant.is_narrow() && insn.segment == SegReg::Cs {
        return None;
    }
    let (base, origin) = match raw.memory_base() {
        Register::None => (Base::None, 0),
        Register::RIP => (Base::Page, offset + u32::from(insn.length)),
        register if register.is_gpr() => (Base::Register(number(register)), 0),
        _ => return None,
    };
    let index = match raw.memory_index() {
        Register::None => None,
        register if register.is_gpr() => Some((number(register), raw.memory_index_scale())),
        _ => return None,
    };
    let displacement = raw.memory_displacement64().wrapping_add(origin.into()) as i64;
    let displacement = if variant.is_narrow() {
        (displacement as i32).into()
    } else {
        displacement
    };
    // LEA adds nothing to its displacement, which is often a large constant.
    if raw.mnemonic() != M::Lea && displacement.unsigned_abs() > DISPLACEMENT_LIMIT {
        return None;
    }
    let has_base = matches!(insn.segment, SegReg::Fs | SegReg::Gs);
    Some(Access {
        segment: has_base.then_some(insn.segment),
        base,
        index,
        displacement: displacement.try_into().ok()?,
        size: raw.memory_size().size() as u32,
        write: false,
        aligned: needs_alignment(raw),
    })
}

/// SDM vol. 2, 2.5: exception types 1, 2 and 4.
fn needs_alignment(raw: &Instruction) -> bool {
    match raw.mnemonic() {
        M::Movups | M::Movupd | M::Movdqu | M::Lddqu => false,
        M::Pcmpestri
        | M::Pcmpestri64
        | M::Pcmpestrm
        | M::Pcmpestrm64
        | M::Pcmpistri
        | M::Pcmpistrm => false,
        M::Vmovaps
        | M::Vmovapd
        | M::Vmovdqa
        | M::Vmovntdq
        | M::Vmovntdqa
        | M::Vmovntps
        | M::Vmovntpd => true,
        _ => raw.encoding() == EncodingKind::Legacy && raw.memory_size().size() == 16,
    }
}

/// There are two scratch registers, of which only RCX can stand beside AH.
fn has_enough_scratch(raw: &Instruction, kind: Kind) -> bool {
    let high = gpr_operands(raw).any(|(_, register)| is_high_byte(register));
    let mut copied = 0u16;
    for (_, register) in gpr_operands(raw) {
        if needs_scratch(register, high) {
            copied |= 1 << number(register);
        }
    }
    if kind == Kind::NativeWithRcx {
        copied |= 1 << RCX;
    }
    let available = if high { 1 } else { 2 };
    copied.count_ones() <= available
}
