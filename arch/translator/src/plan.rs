//! The allow-list: which instructions become host code, and in what way. All others call the interpreter.

use iced_x86::{
    Code, CpuidFeature as Needs, EncodingKind, Instruction, InstructionInfoFactory,
    InstructionInfoOptions, Mnemonic as M, OpAccess, OpKind, Register,
};
use vmm_emulator::internals::{Insn, Privilege};
use vmm_x86::cpuid::{Cpuid, Feature};
use vmm_x86::paging::{PAGE_OFFSET, PAGE_SIZE};
use vmm_x86::registers::gpr::{RBP, RCX, RSP};
use vmm_x86::segment::SegReg;

use crate::context::Variant;
use crate::registers::{home, is_high_byte, number};

/// The most operands that an instruction on the list has.
pub const OPERANDS: usize = 4;
/// Displacements keep this far from the ends of their 32 bits, since code adds small numbers to them.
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
    fn stack(base: usize, size: u32, write: bool) -> Option<Self> {
        let displacement = if write { -(size as i32) } else { 0 };
        let base = Base::Register(base as u8);
        Some(Self {
            segment: None,
            base,
            index: None,
            displacement,
            size,
            write,
            aligned: false,
        })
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

/// Whether an operand must be copied to a scratch register. An instruction with AH can have no REX prefix.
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
        // A template can offer the guest what the host lacks.
        let (kind, unit) =
            classify(insn, variant, cpuid).filter(|_| insn.is_offered_by(Cpuid::host()))?;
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
        for used in info
            .used_registers()
            .iter()
            .filter(|used| used.register().is_gpr() && writes(used.access()))
        {
            plan.written |= 1 << number(used.register());
        }
        for operand in 0..raw.op_count() {
            *plan.uses.get_mut(operand as usize)? = info.op_access(operand);
            match raw.op_kind(operand) {
                OpKind::Memory if kind == Kind::Lea => {
                    plan.address = Some(memory_operand(insn, offset, variant, false)?)
                }
                OpKind::Memory => {
                    let access =
                        memory_operand(insn, offset, variant, writes(info.op_access(operand)))?;
                    plan.accesses[0] = Some(Some(access).filter(is_reachable)?);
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
        plan.accesses[1] = match kind {
            Kind::Push | Kind::Pushf | Kind::Call => Access::stack(RSP, slot, true),
            Kind::Pop | Kind::Return => Access::stack(RSP, slot, false),
            Kind::Leave => Access::stack(RBP, slot, false),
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
    let misplaced = start + u64::from(access.size) > PAGE_SIZE
        || access.aligned && !start.is_multiple_of(access.size.into());
    (1..=32).contains(&access.size) && !(fixed && misplaced)
}

fn memory_operand(insn: &Insn, offset: u32, variant: Variant, write: bool) -> Option<Access> {
    let raw = &insn.raw;
    // A code segment cannot be written, and perhaps not read.
    if usize::from(insn.address_size) != variant.width()
        || variant.is_narrow() && insn.segment == SegReg::Cs
    {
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
    let limit = if raw.mnemonic() == M::Lea {
        u64::MAX
    } else {
        DISPLACEMENT_LIMIT
    };
    (displacement.unsigned_abs() <= limit).then_some(Access {
        segment: Some(insn.segment).filter(|segment| matches!(segment, SegReg::Fs | SegReg::Gs)),
        base,
        index,
        displacement: displacement.try_into().ok()?,
        size: raw.memory_size().size() as u32,
        write,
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
    let copied = gpr_operands(raw).filter(|&(_, register)| needs_scratch(register, high));
    let copied = copied.fold(0u16, |set, (_, register)| set | 1 << number(register));
    let copied = copied
        | if kind == Kind::NativeWithRcx {
            1 << RCX
        } else {
            0
        };
    copied.count_ones() <= if high { 1 } else { 2 }
}

fn classify(insn: &Insn, variant: Variant, cpuid: &Cpuid) -> Option<(Kind, Option<Unit>)> {
    if let Some(kind) = integer(insn, variant) {
        return Some((kind, None));
    }
    let raw = &insn.raw;
    let needs = raw.cpuid_features();
    if needs
        .iter()
        .any(|needs| matches!(needs, Needs::FPU | Needs::FPU287 | Needs::FPU387))
    {
        let records_pointers =
            !cpuid.has(Feature::FdpExceptionOnly) && !cpuid.has(Feature::ZeroFcsFds);
        return x87(raw)
            .filter(|_| records_pointers)
            .map(|kind| (kind, Some(Unit::X87)));
    }
    // The host's would reach the eight registers that 32-bit code does not have.
    if variant.is_narrow() && matches!(raw.mnemonic(), M::Vzeroupper | M::Vzeroall) {
        return None;
    }
    let unit = if raw.encoding() == EncodingKind::Legacy {
        Unit::Sse
    } else {
        Unit::Avx
    };
    vector(raw).map(|kind| (kind, Some(unit)))
}

fn integer(insn: &Insn, variant: Variant) -> Option<Kind> {
    let raw = &insn.raw;
    let in_memory = raw.op0_kind() == OpKind::Memory;
    let privileged = |kind| (variant.privilege() != Privilege::User).then_some(kind);
    Some(match raw.mnemonic() {
        M::Nop
        | M::Reservednop
        | M::Endbr32
        | M::Endbr64
        | M::Rdsspd
        | M::Rdsspq
        | M::Lfence
        | M::Sfence => Kind::Nop,
        M::Prefetchnta
        | M::Prefetcht0
        | M::Prefetcht1
        | M::Prefetcht2
        | M::Prefetch
        | M::Prefetchw => Kind::Nop,
        M::Mov | M::Movnti | M::Movzx | M::Movsx | M::Movsxd | M::Movbe | M::Bswap | M::Xchg => {
            Kind::Native
        }
        M::Cbw | M::Cwde | M::Cdqe | M::Cwd | M::Cdq | M::Cqo => Kind::Native,
        M::Add | M::Adc | M::Sub | M::Sbb | M::And | M::Or | M::Xor | M::Cmp | M::Test => {
            Kind::Native
        }
        M::Inc | M::Dec | M::Neg | M::Not | M::Mul | M::Imul | M::Mulx | M::Adcx | M::Adox => {
            Kind::Native
        }
        M::Xadd | M::Cmpxchg | M::Clc | M::Stc | M::Cmc | M::Lahf | M::Sahf | M::Mfence => {
            Kind::Native
        }
        M::Bsf
        | M::Bsr
        | M::Tzcnt
        | M::Lzcnt
        | M::Popcnt
        | M::Crc32
        | M::Blsi
        | M::Blsmsk
        | M::Blsr => Kind::Native,
        M::Andn
        | M::Bextr
        | M::Bzhi
        | M::Pdep
        | M::Pext
        | M::Shlx
        | M::Shrx
        | M::Sarx
        | M::Rorx => Kind::Native,
        M::Seto | M::Setno | M::Setb | M::Setae | M::Sete | M::Setne | M::Setbe | M::Seta => {
            Kind::Native
        }
        M::Sets | M::Setns | M::Setp | M::Setnp | M::Setl | M::Setge | M::Setle | M::Setg => {
            Kind::Native
        }
        M::Cmovo
        | M::Cmovno
        | M::Cmovb
        | M::Cmovae
        | M::Cmove
        | M::Cmovne
        | M::Cmovbe
        | M::Cmova => Kind::Native,
        M::Cmovs
        | M::Cmovns
        | M::Cmovp
        | M::Cmovnp
        | M::Cmovl
        | M::Cmovge
        | M::Cmovle
        | M::Cmovg => Kind::Native,
        M::Shl
        | M::Sal
        | M::Shr
        | M::Sar
        | M::Rol
        | M::Ror
        | M::Rcl
        | M::Rcr
        | M::Shld
        | M::Shrd => {
            if raw.op_kind(raw.op_count() - 1) == OpKind::Register {
                Kind::NativeWithRcx
            } else {
                Kind::Native
            }
        }
        M::Cmpxchg8b | M::Cmpxchg16b => Kind::NativeWithRcx,
        M::Bt | M::Bts | M::Btr | M::Btc if !in_memory || raw.op1_kind() != OpKind::Register => {
            Kind::Native
        }
        M::Bt | M::Bts | M::Btr | M::Btc if insn.size >= 4 && !variant.is_narrow() => {
            Kind::BitString
        }
        M::Div | M::Idiv if insn.size >= 4 => Kind::Divide,
        M::Lea => Kind::Lea,
        M::Cli => privileged(Kind::Cli)?,
        M::Sti => privileged(Kind::Sti)?,
        M::Clac => privileged(Kind::Clac)?,
        M::Stac => privileged(Kind::Stac)?,
        M::Swapgs => privileged(Kind::Swapgs)?,
        _ => match raw.code() {
            Code::Push_r64 | Code::Push_rm64 | Code::Pushq_imm8 | Code::Pushq_imm32 => Kind::Push,
            Code::Push_r32 | Code::Push_rm32 | Code::Pushd_imm8 | Code::Pushd_imm32 => Kind::Push,
            Code::Pop_r64 | Code::Pop_rm64 | Code::Pop_r32 | Code::Pop_rm32 if !in_memory => {
                Kind::Pop
            }
            Code::Pushfq => Kind::Pushf,
            Code::Leaveq | Code::Leaved => Kind::Leave,
            Code::Jmp_rel8_64 | Code::Jmp_rel32_64 | Code::Jmp_rm64 => Kind::Jump,
            Code::Jmp_rel8_32 | Code::Jmp_rel32_32 | Code::Jmp_rm32 => Kind::Jump,
            Code::Call_rel32_64 | Code::Call_rm64 | Code::Call_rel32_32 | Code::Call_rm32 => {
                Kind::Call
            }
            Code::Retnq | Code::Retnd => Kind::Return,
            _ if raw.is_jcc_short_or_near() && raw.op0_kind() != OpKind::NearBranch16 => {
                Kind::Branch
            }
            _ => return None,
        },
    })
}

/// With all exceptions masked, no x87 instruction can fault on the host but for its memory operand.
fn x87(raw: &Instruction) -> Option<Kind> {
    match raw.mnemonic() {
        M::Fnstsw | M::Fnstcw => Some(Kind::Native),
        M::Fldcw | M::Fldenv | M::Fnstenv | M::Frstor | M::Fnsave | M::Fninit | M::Fnclex => None,
        M::Fneni | M::Fndisi | M::Fnsetpm => None,
        _ => Some(Kind::X87),
    }
}

/// With all exceptions masked, a vector instruction can fault on the host only for its memory operand. Those that
/// reach memory in another way than through all of that operand, or that touch the MMX registers, are left out.
fn vector(raw: &Instruction) -> Option<Kind> {
    use Needs::{
        AES, AVX, AVX2, F16C, FMA, PCLMULQDQ, SHA, SSE, SSE2, SSE3, SSE4_1, SSE4_2, SSSE3,
    };
    let listed = |needs: &Needs| {
        matches!(
            needs,
            SSE | SSE2
                | SSE3
                | SSSE3
                | SSE4_1
                | SSE4_2
                | AVX
                | AVX2
                | FMA
                | F16C
                | AES
                | PCLMULQDQ
                | SHA
        )
    };
    let has_vector =
        (0..raw.op_count()).any(|operand| raw.op_register(operand).is_vector_register());
    match raw.mnemonic() {
        _ if !raw.cpuid_features().iter().all(listed) || raw.is_vsib() => None,
        M::Maskmovdqu
        | M::Vmaskmovdqu
        | M::Vmaskmovps
        | M::Vmaskmovpd
        | M::Vpmaskmovd
        | M::Vpmaskmovq => None,
        M::Cvtpi2ps | M::Cvtpi2pd => None,
        M::Pcmpestri | M::Pcmpestri64 | M::Pcmpistri => Some(Kind::NativeWithRcx),
        M::Vpcmpestri | M::Vpcmpestri64 | M::Vpcmpistri => Some(Kind::NativeWithRcx),
        M::Cvtss2si | M::Cvttss2si | M::Cvtsd2si | M::Cvttsd2si => Some(Kind::Native),
        M::Vcvtss2si
        | M::Vcvttss2si
        | M::Vcvtsd2si
        | M::Vcvttsd2si
        | M::Vzeroupper
        | M::Vzeroall => Some(Kind::Native),
        _ => has_vector.then_some(Kind::Native),
    }
}
