//! Every form that `iced-x86` knows, in every mode: it executes if CPUID advertises it, and raises #UD otherwise.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use fastrand::Rng;
use iced_x86::{Code, EncodingKind, Instruction, Mnemonic, Register};
use vmm_emulator::Cpu;
use vmm_x86::cpuid::{CpuModel, Cpuid, Feature, Vendor};
use vmm_x86::exception;
use vmm_x86::paging::entry;
use vmm_x86::registers::{cr0, cr4, xcr0};
use vmm_x86::state::{CpuState, Mode};

use crate::features::advertises;
use crate::forms::{Dialect, Encoded};
use crate::rig;

const CODE: u64 = 0x1000;

/// Whether the form raises #UD in this mode even where it is advertised, by its page in the SDM.
fn is_undefined(instruction: &Instruction, mode: Mode, vendor: Vendor) -> bool {
    use Mnemonic::*;
    let info = instruction.op_code();
    let in_mode = match mode {
        Mode::Real => info.real_mode(),
        // There, forms that need ring 0 raise #GP first.
        Mode::Virtual8086 => info.virtual8086_mode() || info.real_mode() && info.must_be_cpl0(),
        Mode::Protected => info.protected_mode(),
        Mode::Compatibility => info.compatibility_mode(),
        Mode::Long => info.long_mode(),
    };
    let ia32e = matches!(mode, Mode::Compatibility | Mode::Long);
    match instruction.mnemonic() {
        Ud0 | Ud1 | Ud2 => true,
        Reservednop => vendor == Vendor::Amd && info.op_code() == 0x0d,
        Syscall | Sysret | Sysretq => vendor == Vendor::Intel && mode != Mode::Long,
        Sysenter | Sysexit | Sysexitq => vendor == Vendor::Amd && ia32e,
        Clac | Stac | Monitor | Mwait if mode == Mode::Virtual8086 => true,
        _ => !in_mode,
    }
}

/// Whether processors without the form's feature read its bytes as an older instruction.
fn is_older_instruction(code: Code) -> bool {
    let info = code.op_code();
    let hint = info.encoding() == EncodingKind::Legacy
        && info.table() == iced_x86::OpCodeTableKind::T0F
        && matches!(
            if info.op_code_len() == 2 {
                info.op_code() >> 8
            } else {
                info.op_code()
            },
            0x0d | 0x18..=0x1f
        );
    hint || matches!(
        code.mnemonic(),
        Mnemonic::Tzcnt | Mnemonic::Lzcnt | Mnemonic::Wbnoinvd
    )
}

/// An encoding that names only control and debug registers that exist.
fn sample(dialect: Dialect, code: Code, rng: &mut Rng) -> Option<Encoded> {
    let exists = |register: Register| match register {
        _ if register.is_cr() => matches!(
            register,
            Register::CR0 | Register::CR2 | Register::CR3 | Register::CR4
        ),
        _ => !register.is_dr() || register.number() < 8,
    };
    let mut samples = std::iter::from_fn(|| dialect.encode(code, CODE, rng));
    samples
        .find(|it| exists(it.instruction.op0_register()) && exists(it.instruction.op1_register()))
}

fn processor(cpuid: &Cpuid) -> Cpu {
    let mut cpu = crate::processor(cpuid.clone());
    (0..16).for_each(|page| rig::map(&mut cpu, page << 12, page << 12, entry::WRITABLE));
    cpu
}

/// The exception that an instruction raises in a state.
fn raises(cpu: &mut Cpu, state: &CpuState, bytes: &[u8]) -> Option<u8> {
    rig::ram(cpu)[CODE as usize..][..bytes.len()].copy_from_slice(bytes);
    cpu.set_halted(false);
    cpu.edit_state(|own| {
        *own = CpuState {
            rip: CODE,
            ..state.clone()
        }
    });
    cpu.execute()
        .ok()
        .flatten()
        .map(|exception| exception.vector)
}

/// Runs every form in every mode. Returns the forms that executed, and adds to `mistakes`.
fn walk(cpuid: &Cpuid, name: &str, mistakes: &mut BTreeSet<String>) -> BTreeSet<Code> {
    let (mut cpu, mut rng, mut executed) = (processor(cpuid), Rng::with_seed(1), BTreeSet::new());
    for (mode, bits) in rig::MODES {
        let (dialect, state) = (
            Dialect {
                bits,
                vendor: cpuid.vendor(),
            },
            rig::state(cpuid, mode, bits),
        );
        for code in dialect.forms() {
            let Some(encoded) = sample(dialect, code, &mut rng) else {
                if advertises(cpuid, code) && code.mnemonic() != Mnemonic::Reservednop {
                    mistakes.insert(format!("{code:?} has no {bits}-bit encoding"));
                }
                continue;
            };
            let advertised = advertises(cpuid, code);
            let should = !is_undefined(&encoded.instruction, mode, dialect.vendor) && advertised
                || !advertised && is_older_instruction(code);
            let does = raises(&mut cpu, &state, &encoded.bytes) != Some(exception::UD);
            if does != should {
                let (verb, bytes) = (if does { "executes" } else { "raises #UD" }, &encoded.bytes);
                mistakes.insert(format!(
                    "{code:?} ({bytes:02x?}) {verb} on {name} in {bits}-bit {mode:?} mode"
                ));
            }
            executed.extend((does && advertised).then_some(code));
        }
    }
    executed
}

#[test]
fn each_advertised_form_executes_and_each_other_raises_ud() {
    let (mut mistakes, mut executed) = (BTreeSet::new(), BTreeSet::new());
    for vendor in [Vendor::Intel, Vendor::Amd] {
        for model in CpuModel::ALL {
            match Cpuid::emulated(vendor).for_vcpu(model, 0, 1) {
                Ok(mut cpuid) => {
                    cpuid.set_feature(Feature::Monitor, model == CpuModel::Host);
                    executed.extend(walk(&cpuid, &format!("{vendor:?} {model}"), &mut mistakes));
                }
                Err(error) => crate::announce(&format!("SKIPPED: {error}")),
            }
        }
    }
    let mut counts = BTreeMap::new();
    for code in &executed {
        *counts
            .entry(format!("{:?}", code.cpuid_features()[0]))
            .or_insert(0) += 1;
    }
    println!("{} forms execute: {counts:?}", executed.len());
    assert!(
        mistakes.is_empty(),
        "{}",
        mistakes
            .iter()
            .fold(String::new(), |all, line| all + line + "\n")
    );
}

/// What switching a unit off does, from the exception classes of SDM vol. 2, 2.5, and vol. 3, tables 13-1 and 14-1.
#[test]
fn units_that_are_switched_off_raise_ud_or_nm() {
    use exception::{NM, UD};
    let cpuid = Cpuid::emulated(Vendor::Intel);
    let (mut cpu, mut rng, mut mistakes) = (processor(&cpuid), Rng::with_seed(2), String::new());
    let (dialect, on) = (
        Dialect {
            bits: 64,
            vendor: Vendor::Intel,
        },
        rig::state(&cpuid, Mode::Long, 64),
    );
    let switches = [
        (
            "CR0.TS",
            CpuState {
                cr0: on.cr0 | cr0::TS,
                ..on.clone()
            },
        ),
        (
            "CR0.EM",
            CpuState {
                cr0: on.cr0 | cr0::EM,
                ..on.clone()
            },
        ),
        (
            "no OSFXSR",
            CpuState {
                cr4: on.cr4 & !cr4::OSFXSR,
                ..on.clone()
            },
        ),
        (
            "no OSXSAVE",
            CpuState {
                cr4: on.cr4 & !cr4::OSXSAVE,
                ..on.clone()
            },
        ),
        (
            "no AVX in XCR0",
            CpuState {
                xcr0: on.xcr0 & !xcr0::AVX,
                ..on.clone()
            },
        ),
    ];
    for code in dialect.forms().filter(|&code| advertises(&cpuid, code)) {
        let Some(Encoded {
            bytes, instruction, ..
        }) = sample(dialect, code, &mut rng)
        else {
            continue;
        };
        let uses = |class: fn(Register) -> bool| {
            (0..4).any(|operand| class(instruction.op_register(operand)))
        };
        let name = format!("{:?}", code.mnemonic()).to_lowercase();
        let expected = match name.as_str() {
            "wait" => [NM, 0, 0, 0, 0],
            "xgetbv" | "xsetbv" => [0, 0, 0, UD, 0],
            _ if name.starts_with('f') => [NM, NM, 0, 0, 0],
            _ if name.starts_with("xsave") || name.starts_with("xrstor") => [NM, 0, 0, UD, 0],
            _ if name.starts_with('v') && code.encoding() == EncodingKind::VEX => {
                [NM, 0, 0, UD, UD]
            }
            _ if uses(Register::is_xmm) || name.ends_with("mxcsr") || name.starts_with("cvt") => {
                [NM, UD, UD, 0, 0]
            }
            _ if uses(Register::is_mm) || name == "emms" => [NM, UD, 0, 0, 0],
            _ if is_undefined(&instruction, Mode::Long, Vendor::Intel) => continue,
            _ => [0; 5],
        };
        for ((switch, state), want) in switches.iter().zip(expected) {
            let got = raises(&mut cpu, state, &bytes)
                .filter(|&vector| vector == UD || vector == NM)
                .unwrap_or(0);
            if got != want {
                writeln!(
                    mistakes,
                    "{instruction} with {switch} raises vector {got}, not {want}"
                )
                .unwrap();
            }
        }
    }
    assert!(mistakes.is_empty(), "{mistakes}");
}
