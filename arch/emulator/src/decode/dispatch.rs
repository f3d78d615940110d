//! Chooses each instruction's handler.

use iced_x86::{Code, ConditionCode, Mnemonic as M, OpKind, Register};

use super::{Handler, IMMEDIATE, Insn, MEMORY};
use crate::integer::host::{self, Operation};
use crate::integer::{
    arithmetic, bcd, bits, branch, exchange, flags, moves, multiply, stack, string,
};
use crate::operand::{Kind, REGISTER};
use crate::system::{
    control, debug, far, interrupt, io, iret, msr, processor, segments, syscall, tables,
};
use crate::{simd, x87};

/// Evaluates `$handler` with the constant `$n` set to a size.
macro_rules! sized {
    ($size:expr, $n:ident => $handler:expr) => {
        sized!($size, $n in [1, 2, 4] else 8 => $handler)
    };
    ($size:expr, $n:ident in [$($value:literal),*] else $last:literal => $handler:expr) => {
        match $size {
            $($value => { const $n: usize = $value; ($handler) as Handler })*
            _ => { const $n: usize = $last; ($handler) as Handler }
        }
    };
}

/// Evaluates `$handler` with the constant `$k` set to the kind of an operand that is not an
/// immediate.
macro_rules! placed {
    ($kind:expr, $k:ident => $handler:expr) => {
        match $kind {
            MEMORY => {
                const $k: Kind = MEMORY;
                ($handler) as Handler
            }
            _ => {
                const $k: Kind = REGISTER;
                ($handler) as Handler
            }
        }
    };
}

/// Evaluates `$handler` with `$n` set to the size, and `$d` and `$s` to the kinds of the first two
/// operands.
macro_rules! formed {
    ($insn:expr, $n:ident, $d:ident, $s:ident => $handler:expr) => {
        sized!($insn.size, $n => match $insn.kind(1) {
            MEMORY => {
                const $d: Kind = REGISTER;
                const $s: Kind = MEMORY;
                ($handler) as Handler
            }
            IMMEDIATE => {
                const $s: Kind = IMMEDIATE;
                placed!($insn.kind(0), $d => $handler)
            }
            _ => {
                const $s: Kind = REGISTER;
                placed!($insn.kind(0), $d => $handler)
            }
        })
    };
}

/// The handler of an instruction that CPUID offers. Sets `insn.size` to what that handler expects.
pub(super) fn handler(insn: &mut Insn) -> Option<Handler> {
    if let Some(handler) = data(insn) {
        return Some(handler);
    }
    if let Some(handler) = flow(insn) {
        return Some(handler);
    }
    system(insn)
        .or_else(|| x87::handler(&insn.raw))
        .or_else(|| simd::handler(&insn.raw))
}

fn binary<O: Operation>(insn: &Insn) -> Handler {
    formed!(insn, N, D, S => arithmetic::binary::<O, N, D, S>)
}

fn compare<O: Operation>(insn: &Insn) -> Handler {
    formed!(insn, N, D, S => arithmetic::compare::<O, N, D, S>)
}

/// For an operation whose second operand, if it has one, is a count.
fn counted<O: Operation>(insn: &Insn) -> Handler {
    sized!(insn.size, N => placed!(insn.kind(0), D => arithmetic::counted::<O, N, D>))
}

fn extend<const SIGNED: bool>(insn: &Insn) -> Handler {
    sized!(insn.size_of(1), N => placed!(insn.kind(1), S => moves::extend::<N, S, SIGNED>))
}

fn conditional_jump(insn: &Insn) -> Handler {
    sized!(
        condition(insn),
        C in [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14] else 15 => branch::jcc::<C>
    )
}

/// The size of the slots that ENTER or LEAVE works on.
fn frame_slot(code: Code) -> u32 {
    match code {
        Code::Enterw_imm16_imm8 | Code::Leavew => 2,
        Code::Enterd_imm16_imm8 | Code::Leaved => 4,
        _ => 8,
    }
}

/// The condition as the low four bits of an opcode encode it.
fn condition(insn: &Insn) -> u8 {
    (insn.raw.condition_code() as u8).wrapping_sub(ConditionCode::o as u8)
}

/// Instructions whose size is that of their first operand.
fn data(original: &mut Insn) -> Option<Handler> {
    let mut sized = *original;
    let insn = &mut sized;
    let raw = &original.raw;
    if raw.op_count() > 0 {
        insn.size = insn.size_of(0) as u8;
    }
    let plain = |register: Register| register == Register::None || register.is_gpr();
    let handler: Handler = match raw.mnemonic() {
        M::Mov if raw.code() == Code::Mov_r64_imm64 => moves::mov_wide_immediate,
        M::Mov | M::Movnti if plain(raw.op0_register()) && plain(raw.op1_register()) => {
            formed!(insn, N, D, S => moves::mov::<N, D, S>)
        }
        M::Movzx => extend::<false>(insn),
        M::Movsx | M::Movsxd => extend::<true>(insn),
        M::Lea => sized!(insn.size, N => moves::lea::<N>),
        M::Movbe => moves::movbe,
        M::Bswap => moves::bswap,
        M::Cbw | M::Cwde | M::Cdqe => moves::widen_accumulator,
        M::Cwd | M::Cdq | M::Cqo => moves::spread_sign,
        M::Xlatb => moves::xlat,

        M::Add => binary::<host::Add>(insn),
        M::Adc => binary::<host::Adc>(insn),
        M::Sub => binary::<host::Sub>(insn),
        M::Sbb => binary::<host::Sbb>(insn),
        M::And => binary::<host::And>(insn),
        M::Or => binary::<host::Or>(insn),
        M::Xor => binary::<host::Xor>(insn),
        M::Cmp => compare::<host::Sub>(insn),
        M::Test => compare::<host::And>(insn),
        M::Inc => counted::<host::Inc>(insn),
        M::Dec => counted::<host::Dec>(insn),
        M::Neg => counted::<host::Neg>(insn),
        M::Not => counted::<host::Not>(insn),
        M::Shl | M::Sal => counted::<host::Shl>(insn),
        M::Shr => counted::<host::Shr>(insn),
        M::Sar => counted::<host::Sar>(insn),
        M::Rol => counted::<host::Rol>(insn),
        M::Ror => counted::<host::Ror>(insn),
        M::Rcl => counted::<host::Rcl>(insn),
        M::Rcr => counted::<host::Rcr>(insn),
        M::Shld => arithmetic::double_shift::<true>,
        M::Shrd => arithmetic::double_shift::<false>,
        M::Adcx => arithmetic::add_with_flag::<{ vmm_x86::registers::rflags::CF }>,
        M::Adox => arithmetic::add_with_flag::<{ vmm_x86::registers::rflags::OF }>,

        M::Mul => sized!(insn.size, N => multiply::widening::<N, false>),
        M::Imul if raw.op_count() == 1 => sized!(insn.size, N => multiply::widening::<N, true>),
        M::Imul => sized!(insn.size, N => multiply::truncating::<N>),
        M::Mulx => multiply::mulx,
        M::Div => sized!(insn.size, N => multiply::divide::<N, false>),
        M::Idiv => sized!(insn.size, N => multiply::divide::<N, true>),

        M::Bt => bits::test::<host::Bt>,
        M::Bts => bits::test_and_change::<host::Bts>,
        M::Btr => bits::test_and_change::<host::Btr>,
        M::Btc => bits::test_and_change::<host::Btc>,
        M::Bsf => bits::unary::<host::Bsf>,
        M::Bsr => bits::unary::<host::Bsr>,
        M::Tzcnt => bits::unary::<host::Tzcnt>,
        M::Lzcnt => bits::unary::<host::Lzcnt>,
        M::Popcnt => bits::unary::<host::Popcnt>,
        M::Blsi => bits::unary::<host::Blsi>,
        M::Blsmsk => bits::unary::<host::Blsmsk>,
        M::Blsr => bits::unary::<host::Blsr>,
        M::Andn => bits::ternary::<host::Andn>,
        M::Bextr => bits::ternary::<host::Bextr>,
        M::Bzhi => bits::ternary::<host::Bzhi>,
        M::Pdep => bits::ternary::<host::Pdep>,
        M::Pext => bits::ternary::<host::Pext>,
        M::Shlx => bits::flagless::<host::Shl>,
        M::Shrx => bits::flagless::<host::Shr>,
        M::Sarx => bits::flagless::<host::Sar>,
        M::Rorx => bits::flagless::<host::Ror>,
        M::Crc32 => bits::crc32,

        M::Xchg => exchange::xchg,
        M::Xadd => exchange::xadd,
        M::Cmpxchg => exchange::cmpxchg,
        M::Cmpxchg8b | M::Cmpxchg16b => exchange::cmpxchg_pair,

        M::Aaa | M::Aas => bcd::ascii_adjust,
        M::Daa | M::Das => bcd::decimal_adjust,
        M::Aam => bcd::aam,
        M::Aad => bcd::aad,

        M::Clc | M::Stc | M::Cmc | M::Cld | M::Std => flags::change,
        M::Lahf => flags::lahf,
        M::Sahf => flags::sahf,
        M::Salc => flags::salc,
        M::Cli => flags::interrupts::<false>,
        M::Sti => flags::interrupts::<true>,
        M::Clac => flags::user_access::<false>,
        M::Stac => flags::user_access::<true>,

        _ if raw.is_string_instruction() => {
            insn.size = raw.memory_size().size() as u8;
            string::handler(insn)
        }
        // What remains with a condition, and does not jump or work on the x87 stack, is CMOVcc or
        // SETcc.
        _ if raw.condition_code() != ConditionCode::None
            && !insn.may_jump()
            && plain(raw.op0_register()) =>
        {
            insn.operands[2] = condition(insn);
            if raw.op_count() == 1 {
                moves::setcc
            } else {
                sized!(insn.size, N => moves::cmov::<N>)
            }
        }
        _ => return None,
    };
    *original = sized;
    Some(handler)
}

/// Jumps, and instructions that use the stack.
fn flow(insn: &mut Insn) -> Option<Handler> {
    let raw = insn.raw;
    let slot = || raw.stack_pointer_increment().unsigned_abs();
    let target_size = match raw.op0_kind() {
        OpKind::NearBranch16 => 2,
        OpKind::NearBranch32 => 4,
        OpKind::NearBranch64 => 8,
        _ => insn.size_of(0) as u32,
    };
    let far = raw.is_jmp_far()
        || raw.is_call_far()
        || raw.is_jmp_far_indirect()
        || raw.is_call_far_indirect();
    let segment = raw.op0_register().is_segment_register();
    let (size, handler): (u32, Handler) = match raw.mnemonic() {
        M::Jmp | M::Call if far => (insn.size.into(), far::jump_or_call),
        M::Retf => (insn.size.into(), far::ret),
        M::Iret | M::Iretd | M::Iretq => (insn.size.into(), iret::iret),
        M::Jmp => (target_size, branch::jump),
        M::Call => (slot(), sized!(slot(), N => branch::call::<N>)),
        M::Ret => {
            let size = slot() - insn.immediate as u32;
            (size, sized!(size, N => branch::ret::<N>))
        }
        M::Loop | M::Loope | M::Loopne => (target_size, branch::repeat),
        M::Jcxz | M::Jecxz | M::Jrcxz => (target_size, branch::jump_if_count_is_zero),
        _ if raw.is_jcc_short_or_near() => (target_size, conditional_jump(insn)),
        M::Push if segment => (slot(), segments::push),
        M::Pop if segment => (slot(), segments::pop),
        M::Push => (slot(), sized!(slot(), N => stack::push::<N>)),
        M::Pop => (slot(), sized!(slot(), N => stack::pop::<N>)),
        M::Pusha | M::Pushad => (slot() / 8, stack::pusha),
        M::Popa | M::Popad => (slot() / 8, stack::popa),
        M::Pushf | M::Pushfd | M::Pushfq => (slot(), flags::pushf),
        M::Popf | M::Popfd | M::Popfq => (slot(), flags::popf),
        M::Enter => (frame_slot(raw.code()), stack::enter),
        M::Leave => (frame_slot(raw.code()), stack::leave),
        _ => return None,
    };
    insn.size = size as u8;
    Some(handler)
}

/// Instructions that find their operands' sizes themselves.
fn system(insn: &Insn) -> Option<Handler> {
    let to = insn.raw.op0_register();
    let from = insn.raw.op1_register();
    Some(match insn.raw.mnemonic() {
        M::Mov if to.is_segment_register() => segments::load,
        M::Mov if from.is_segment_register() => segments::store,
        M::Mov if to.is_cr() => control::write,
        M::Mov if from.is_cr() => control::read,
        M::Mov if to.is_dr() => debug::write,
        M::Mov if from.is_dr() => debug::read,
        M::Lds | M::Les | M::Lfs | M::Lgs | M::Lss => segments::load_pointer,
        M::Rdfsbase | M::Rdgsbase | M::Wrfsbase | M::Wrgsbase => segments::base,
        M::Swapgs => segments::swapgs,
        M::Arpl => segments::arpl,

        M::Lgdt | M::Lidt => tables::load_table,
        M::Sgdt | M::Sidt => tables::store_table,
        M::Lldt | M::Ltr => tables::load_system_segment,
        M::Sldt | M::Str => tables::store_system_selector,
        M::Lar | M::Lsl | M::Verr | M::Verw => tables::inspect,

        M::Clts => control::clts,
        M::Lmsw => control::lmsw,
        M::Smsw => control::smsw,
        M::Invlpg => control::invlpg,
        M::Invpcid => control::invpcid,
        M::Xgetbv => control::xgetbv,
        M::Xsetbv => control::xsetbv,
        M::Rdmsr => msr::rdmsr,
        M::Wrmsr => msr::wrmsr,

        M::Int | M::Int1 | M::Int3 | M::Into => interrupt::software,
        M::Bound => interrupt::bound,
        M::Syscall => syscall::syscall,
        M::Sysret | M::Sysretq => syscall::sysret,
        M::Sysenter => syscall::sysenter,
        M::Sysexit | M::Sysexitq => syscall::sysexit,
        M::In => io::input,
        M::Out => io::output,

        M::Cpuid => processor::cpuid,
        M::Hlt => processor::hlt,
        M::Pause => processor::pause,
        M::Rdtsc | M::Rdtscp => processor::rdtsc,
        M::Rdpid => processor::rdpid,
        M::Rdpmc => processor::rdpmc,
        M::Rdrand | M::Rdseed => processor::random,
        M::Monitor | M::Mwait => processor::monitor_or_wait,
        M::Vmcall | M::Vmmcall => processor::hypercall,
        M::Invd | M::Wbinvd => processor::flush_caches,
        M::Clflush | M::Clflushopt | M::Clwb => processor::flush_line,
        M::Mfence => processor::mfence,
        // The host orders the guest's loads and stores as these ask.
        M::Lfence | M::Sfence => processor::nop,
        M::Nop | M::Reservednop | M::Endbr32 | M::Endbr64 | M::Rdsspd | M::Rdsspq | M::Cldemote => {
            processor::nop
        }
        M::Prefetch | M::Prefetchw | M::Prefetchwt1 | M::Prefetchit0 | M::Prefetchit1 => {
            processor::nop
        }
        M::Prefetchnta | M::Prefetcht0 | M::Prefetcht1 | M::Prefetcht2 => processor::nop,
        _ => return None,
    })
}
