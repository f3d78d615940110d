//! The kinds of instructions that the judge must treat apart.

use iced_x86::{Code, EncodingKind, Instruction, Mnemonic, OpKind};
use vmm_rigs::emulator::forms::Encoded;

/// Whether a form of AVX-512 is a load or a store, which is all that the emulator has of it.
pub fn moves_data(code: Code) -> bool {
    let name = format!("{:?}", code.mnemonic()).to_lowercase();
    let kinds = [
        "mov",
        "broadcast",
        "extr",
        "insert",
        "insr",
        "compress",
        "expand",
        "gather",
        "scatter",
    ];
    kinds.iter().any(|kind| name.contains(kind)) && !name.ends_with("2m") && !name.contains("movm2")
}

/// Whether an instruction touches parts of its operand, in no stated order.
pub fn works_piecewise(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    let masked = format!("{:?}", instruction.mnemonic())
        .to_lowercase()
        .contains("maskmov");
    masked
        || instruction.is_vsib()
        || instruction.encoding() == EncodingKind::EVEX
        || instruction.is_save_restore_instruction()
        || matches!(
            instruction.mnemonic(),
            Fxsave | Fxsave64 | Fxrstor | Fxrstor64 | Fnsave | Frstor | Fnstenv | Fldenv
        )
}

/// Elsewhere, #AC is specific to the implementation.
pub fn has_defined_alignment_check(instruction: &Instruction) -> bool {
    !works_piecewise(instruction) && instruction.mnemonic() != Mnemonic::Enter
}

/// Whether the encoding is one that no compiler emits, and on which AMD departs from the SDM.
pub fn is_oddity(encoded: &Encoded, bits: u32) -> bool {
    let Encoded {
        bytes, instruction, ..
    } = encoded;
    match instruction.mnemonic() {
        Mnemonic::Loope | Mnemonic::Loopne => {
            instruction.has_repe_prefix() || instruction.has_repne_prefix()
        }
        Mnemonic::Movsxd => {
            instruction.op0_register().is_gpr16() && instruction.op1_kind() == OpKind::Memory
        }
        Mnemonic::Pause => bytes.iter().any(|byte| byte & 0xf1 == 0x41),
        Mnemonic::Vpextrd | Mnemonic::Vpinsrd => {
            let vex = bytes.iter().position(|byte| matches!(byte, 0xc4 | 0x62));
            bits != 64 && vex.is_some_and(|at| bytes[at + 2] & 0x80 != 0)
        }
        _ => false,
    }
}

pub fn takes_selector(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    let code = instruction.code();
    let far = code.is_jmp_far()
        || code.is_call_far()
        || code.is_jmp_far_indirect()
        || code.is_call_far_indirect();
    far || instruction.op0_register().is_segment_register()
        || matches!(
            code.mnemonic(),
            Lds | Les | Lfs | Lgs | Lss | Lar | Lsl | Verr | Verw | Retf | Iret | Iretd | Iretq
        )
}
