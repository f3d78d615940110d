//! Every form that `iced-x86` knows, in every mode: it executes if CPUID advertises it, and raises
//! #UD otherwise.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use fastrand::Rng;
use iced_x86::{Code, EncodingKind, Instruction, Mnemonic, Register};
use vmm_emulator::Cpu;
use vmm_rigs::emulator::features::advertises;
use vmm_rigs::emulator::forms::{Dialect, Encoded};
use vmm_rigs::emulator::{machine, modes};
use vmm_testkit::skip;
use vmm_x86::cpuid::{CpuModel, Cpuid, Feature, Vendor};
use vmm_x86::exception;
use vmm_x86::paging::entry;
use vmm_x86::registers::{cr0, cr4, xcr0};
use vmm_x86::state::{CpuState, Mode};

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
    let first_byte = match info.op_code_len() {
        2 => info.op_code() >> 8,
        _ => info.op_code(),
    };
    let hint = info.encoding() == EncodingKind::Legacy
        && info.table() == iced_x86::OpCodeTableKind::T0F
        && matches!(first_byte, 0x0d | 0x18..=0x1f);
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
    loop {
        let encoded = dialect.encode(code, CODE, rng)?;
        let instruction = &encoded.instruction;
        if exists(instruction.op0_register()) && exists(instruction.op1_register()) {
            return Some(encoded);
        }
    }
}

fn processor(cpuid: &Cpuid) -> Cpu {
    let mut cpu = crate::processor(cpuid.clone());
    for page in 0..16 {
        modes::map(&mut cpu, page << 12, page << 12, entry::WRITABLE);
    }
    cpu
}

/// The exception that an instruction raises in a state.
fn raises(cpu: &mut Cpu, state: &CpuState, bytes: &[u8]) -> Option<u8> {
    machine::ram(cpu)[CODE as usize..][..bytes.len()].copy_from_slice(bytes);
    cpu.set_halted(false);
    cpu.edit_state(|own| {
        own.clone_from(state);
        own.rip = CODE;
    });
    match cpu.execute() {
        Ok(Some(exception)) => Some(exception.vector),
        _ => None,
    }
}

/// Runs every form in every mode. Returns the forms that executed, and adds to `mistakes`.
fn walk(cpuid: &Cpuid, name: &str, mistakes: &mut BTreeSet<String>) -> BTreeSet<Code> {
    let mut cpu = processor(cpuid);
    let mut rng = Rng::with_seed(1);
    let mut executed = BTreeSet::new();
    for (mode, bits) in modes::MODES {
        let dialect = Dialect {
            bits,
            vendor: cpuid.vendor(),
        };
        let state = modes::state(cpuid, mode, bits);
        for code in dialect.forms() {
            let Some(encoded) = sample(dialect, code, &mut rng) else {
                if advertises(cpuid, code) && code.mnemonic() != Mnemonic::Reservednop {
                    mistakes.insert(format!("{code:?} has no {bits}-bit encoding"));
                }
                continue;
            };
            let advertised = advertises(cpuid, code);
            let should = if advertised {
                !is_undefined(&encoded.instruction, mode, dialect.vendor)
            } else {
                is_older_instruction(code)
            };
            let does = raises(&mut cpu, &state, &encoded.bytes) != Some(exception::UD);
            if does != should {
                let verb = if does { "executes" } else { "raises #UD" };
                let bytes = &encoded.bytes;
                mistakes.insert(format!(
                    "{code:?} ({bytes:02x?}) {verb} on {name} in {bits}-bit {mode:?} mode"
                ));
            }
            if does && advertised {
                executed.insert(code);
            }
        }
    }
    executed
}

#[test]
fn each_advertised_form_executes_and_each_other_raises_ud() {
    let mut mistakes = BTreeSet::new();
    let mut executed = BTreeSet::new();
    for vendor in [Vendor::Intel, Vendor::Amd] {
        for model in CpuModel::ALL {
            match Cpuid::emulated(vendor).for_vcpu(model, 0, 1) {
                Ok(mut cpuid) => {
                    cpuid.set_feature(Feature::Monitor, model == CpuModel::Host);
                    executed.extend(walk(&cpuid, &format!("{vendor:?} {model}"), &mut mistakes));
                }
                Err(error) => skip::processor_lacks(error),
            }
        }
    }
    let mut counts = BTreeMap::new();
    for code in &executed {
        let feature = format!("{:?}", code.cpuid_features()[0]);
        *counts.entry(feature).or_insert(0) += 1;
    }
    println!("{} forms execute: {counts:?}", executed.len());
    let mistakes = Vec::from_iter(mistakes);
    assert!(mistakes.is_empty(), "{}", mistakes.join("\n"));
}

/// What switching a unit off does, from the exception classes of SDM vol. 2, 2.5, and vol. 3,
/// tables 13-1 and 14-1.
#[test]
fn units_that_are_switched_off_raise_ud_or_nm() {
    use exception::{NM, UD};
    let cpuid = Cpuid::emulated(Vendor::Intel);
    let mut cpu = processor(&cpuid);
    let mut rng = Rng::with_seed(2);
    let mut mistakes = String::new();
    let dialect = Dialect {
        bits: 64,
        vendor: Vendor::Intel,
    };
    let on = modes::state(&cpuid, Mode::Long, 64);
    let changed = |change: fn(&mut CpuState)| {
        let mut state = on.clone();
        change(&mut state);
        state
    };
    let switches = [
        ("CR0.TS", changed(|state| state.cr0 |= cr0::TS)),
        ("CR0.EM", changed(|state| state.cr0 |= cr0::EM)),
        ("no OSFXSR", changed(|state| state.cr4 &= !cr4::OSFXSR)),
        ("no OSXSAVE", changed(|state| state.cr4 &= !cr4::OSXSAVE)),
        ("no AVX in XCR0", changed(|state| state.xcr0 &= !xcr0::AVX)),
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
        // The vector for each of the switches, or 0 where it is neither of the two.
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
