//! The host's processor as the judge of every form that user code can execute.
//!
//! Each case is one instruction in a random state. It runs on the host and in the emulator, which
//! has the same segments and pages, and all that the SDM defines must come out the same.

mod case;
mod compare;
mod host;
mod kinds;
mod state;

use std::collections::BTreeMap;

use case::Case;
use fastrand::Rng;
pub use host::reserve_low_addresses;
use host::{Host, Trap};
use iced_x86::{Code, FlowControl, Mnemonic};
use vmm_emulator::Cpu;
use vmm_rigs::emulator::features::{advertises, is_avx512};
use vmm_rigs::emulator::forms::Dialect;
use vmm_rigs::emulator::{machine, modes};
use vmm_testkit::skip;
use vmm_x86::cpuid::{Cpuid, Feature, Vendor};
use vmm_x86::exception;
use vmm_x86::fpu::FpuState;
use vmm_x86::paging::{entry, fault};
use vmm_x86::registers::rflags;
use vmm_x86::segment::{Attributes, Descriptor, DescriptorTable, SegReg, Segment, system_type};
use vmm_x86::state::{CpuState, Mode};

use crate::setting;

const PAGE: usize = 4096;
/// The only memory that cases can reach: a page of code, two of data and one that is read-only.
const ARENA: u64 = 0x1000_0000;
const ARENA_SIZE: usize = 4 * PAGE;
const CODE: u64 = ARENA;
const DATA: u64 = ARENA + PAGE as u64;
const READ_ONLY: u64 = ARENA + 3 * PAGE as u64;
/// Where the emulator's copy of the arena lies.
const PHYSICAL: u64 = 0x10_0000;
/// Where its descriptor tables lie, in RAM and from the arena's start.
const TABLES: u64 = 0x1e_0000;
/// The offset of the LDT among them.
const LDT_OFFSET: u64 = 0x100;
const INT3: u8 = 0xcc;

/// Linux's user segments.
const GDT: [u64; 7] = [
    0,
    0,
    0,
    0,
    0x00cf_fb00_0000_ffff,
    0x00cf_f300_0000_ffff,
    0x00af_fb00_0000_ffff,
];
/// Segments based at the arena, as limits and the flags of Linux's `struct user_desc`.
const LDT: [(u32, u32); 8] = [
    (0xffff, 0b00_0100), // 16-bit code
    (0xffff, 0b00_0001), // data
    (0x27ff, 0b00_0001), // data that ends in the middle of a page
    (0xffff, 0b00_1001), // read-only data
    (0x17ff, 0b00_0011), // data that expands down
    (0x17ff, 0b00_0010), // the same, up to 64 KiB
    (0xffff, 0b10_0001), // data that is not present
    (0xffff, 0b00_1101), // execute-only code
];

/// The state that user code can see.
#[derive(Clone, PartialEq)]
struct Registers {
    gpr: [u64; 16],
    rip: u64,
    rflags: u64,
    /// In the order of [`SegReg`].
    selectors: [u16; 6],
    /// The bases of FS and GS.
    bases: [u64; 2],
    fpu: FpuState,
}

/// How an instruction ended.
struct Outcome {
    registers: Registers,
    trap: Option<Trap>,
    memory: Vec<u8>,
}

/// Why a form that user code can execute is not judged.
fn left_out(code: Code) -> Option<&'static str> {
    use Mnemonic::*;
    Some(match code.mnemonic() {
        Syscall | Sysenter | Int | Int1 | Int3 | Into => "it enters the host's kernel",
        Cpuid | Rdtsc | Rdtscp | Rdpid | Rdpmc | Rdrand | Rdseed | Xgetbv => {
            "its answer belongs to the host"
        }
        Sgdt | Sidt | Sldt | Str | Smsw => "its answer belongs to the host's kernel",
        _ if code.op_code().must_be_cpl0() || code.op_code().is_input_output() => {
            "it is privileged"
        }
        _ => return None,
    })
}

/// Gives this process the segments of [`LDT`], and returns their descriptors, if the kernel allows
/// that.
fn install_ldt() -> Option<Vec<u64>> {
    let mut descriptors = Vec::new();
    for (index, (limit, flags)) in (0..).zip(LDT) {
        descriptors.push(Host::set_ldt_entry(index, ARENA as u32, limit, flags)?);
    }
    Some(descriptors)
}

/// The two processors, with the same view of memory.
struct Bench {
    host: Host,
    cpu: Cpu,
    cpuid: Cpuid,
    /// The emulator's state, apart from the [`Registers`].
    system: CpuState,
    ldt: Vec<u64>,
    /// The exception of the host's last run.
    last_vector: Option<u8>,
}

impl Bench {
    fn new(rng: &mut Rng) -> Self {
        // The emulator behaves as the processor that it shows, so here it shows the host's model.
        let mut cpuid = modes::widest_cpuid(Vendor::host());
        cpuid.edit(1, 0, |[eax, ..]| *eax = Cpuid::host().signature());
        let mut arena = vec![INT3; ARENA_SIZE];
        rng.fill(&mut arena[PAGE..]);
        let ldt = install_ldt().unwrap_or_default();

        let mut cpu = crate::processor(cpuid.clone());
        machine::ram(&mut cpu)[PHYSICAL as usize..][..ARENA_SIZE].copy_from_slice(&arena);
        let data = entry::WRITABLE | entry::EXECUTE_DISABLE;
        let read_only = entry::EXECUTE_DISABLE;
        for (offset, flags) in (0..).step_by(PAGE).zip([0, data, data, read_only]) {
            modes::map(&mut cpu, ARENA + offset, PHYSICAL + offset, flags);
        }
        modes::map(&mut cpu, ARENA + TABLES, TABLES, data);
        let leaf = modes::PAGE_TABLES as usize + 3 * PAGE + 8 * (TABLES as usize / PAGE);
        machine::ram(&mut cpu)[leaf] &= !entry::USER as u8;
        modes::write_words(&mut cpu, TABLES, &GDT);
        modes::write_words(&mut cpu, TABLES + LDT_OFFSET, &ldt);

        let mut system = modes::state(&cpuid, Mode::Long, 64);
        system.gdtr = DescriptorTable {
            base: ARENA + TABLES,
            limit: 8 * GDT.len() as u16 - 1,
        };
        let base = ARENA + TABLES + LDT_OFFSET;
        let limit = (8 * ldt.len() as u32).saturating_sub(1);
        system.ldtr = Segment {
            base,
            limit,
            selector: 0x50,
            attributes: Attributes::system(system_type::LDT),
        };
        Self {
            host: Host::new(&arena, cpuid.xcr0_mask()),
            cpu,
            cpuid,
            system,
            ldt,
            last_vector: None,
        }
    }

    fn segment(&self, selector: u16) -> Segment {
        let table = if selector & 4 == 0 {
            &GDT[..]
        } else {
            &self.ldt
        };
        Descriptor(table[usize::from(selector >> 3)]).segment(selector)
    }

    fn on_host(&mut self, case: &Case) -> Outcome {
        self.host.memory().copy_from_slice(&case.memory);
        // A branch may go anywhere, so the single-step trap ends it. All else runs into an INT3.
        let steps = case.encoded.instruction.flow_control() != FlowControl::Next;
        let mut from = case.registers.clone();
        if steps {
            from.rflags |= rflags::TF;
        }
        let (mut registers, trap) = self.host.run(&from);
        let completed = match trap.vector {
            exception::DB => steps,
            exception::BP => !steps,
            _ => false,
        };
        self.last_vector = (!completed).then_some(trap.vector);
        if completed && !steps {
            // The trap of INT3 points past it.
            registers.rip -= 1;
        }
        Outcome {
            registers,
            trap: (!completed).then_some(trap),
            memory: self.host.memory().into(),
        }
    }

    fn emulated(&mut self, case: &Case) -> Outcome {
        let from = &case.registers;
        let arena = PHYSICAL as usize..PHYSICAL as usize + case.memory.len();
        machine::ram(&mut self.cpu)[arena.clone()].copy_from_slice(&case.memory);
        let mut state = self.system.clone();
        state.gpr = from.gpr;
        state.rip = from.rip;
        state.rflags = from.rflags;
        state.fpu = from.fpu.clone();
        state.segments = from.selectors.map(|selector| self.segment(selector));
        [state[SegReg::Fs].base, state[SegReg::Gs].base] = from.bases;
        self.cpu.edit_state(|own| *own = state);
        // A repeated string instruction may pause for interrupts.
        let repeats = case.encoded.instruction.is_string_instruction();
        let exception = loop {
            let exception = self
                .cpu
                .execute()
                .expect("nothing stops a processor in the arena");
            if exception.is_some() || !repeats || self.cpu.state().rip != from.rip {
                break exception;
            }
        };
        let state = self.cpu.state();
        let registers = Registers {
            gpr: state.gpr,
            rip: state.rip,
            rflags: state.rflags,
            selectors: state.segments.map(|segment| segment.selector),
            bases: [state[SegReg::Fs].base, state[SegReg::Gs].base],
            fpu: state.fpu.clone(),
        };
        let trap = exception.map(|it| Trap {
            vector: it.vector,
            error_code: it.error_code.unwrap_or(0),
            cr2: state.cr2,
        });
        Outcome {
            registers,
            trap,
            memory: machine::ram(&mut self.cpu)[arena].into(),
        }
    }

    /// How the emulator differs from the host, if it does.
    fn differences(&mut self, case: &Case) -> Option<String> {
        let emulated = self.emulated(case);
        // A switch of tasks on the host can lose the x87 pointers, so a difference must be seen
        // again to count.
        let mut differences = None;
        for _ in 0..3 {
            let on_host = self.on_host(case);
            differences = compare::differences(case, &on_host, &emulated);
            if differences.is_none() {
                break;
            }
        }
        differences
    }

    /// Whether the host's kernel lets this process run code of a dialect.
    fn can_run(&mut self, dialect: Dialect, rng: &mut Rng) -> bool {
        if dialect.bits != 64 && self.ldt.is_empty() {
            return false;
        }
        let Some(case) = Case::new(self, dialect, Code::Clc, rng) else {
            return false;
        };
        self.on_host(&case).trap.is_none()
    }

    /// The dialects that can be judged on this host. A skip is noted for each of the others.
    fn dialects(&mut self, rng: &mut Rng) -> Vec<Dialect> {
        let vendor = self.cpuid.vendor();
        let mut dialects = Vec::new();
        for bits in [64, 32, 16] {
            let dialect = Dialect { bits, vendor };
            if self.can_run(dialect, rng) {
                dialects.push(dialect);
            } else {
                skip::missing(format_args!(
                    "a host kernel that runs {bits}-bit code with an LDT"
                ));
            }
        }
        dialects
    }

    /// The forms to judge, of those whose names contain `only`.
    fn forms(&mut self, only: &str, rng: &mut Rng) -> Vec<(Dialect, Code)> {
        let mut forms = Vec::new();
        for dialect in self.dialects(rng) {
            for code in dialect.forms() {
                let emulated = !is_avx512(code) || kinds::moves_data(code);
                let offered = advertises(&self.cpuid, code) && emulated;
                if !offered || left_out(code).is_some() || !format!("{code:?}").contains(only) {
                    continue;
                }
                let example = dialect.encode(code, 0, rng);
                if example.is_some() {
                    forms.push((dialect, code));
                }
            }
        }
        forms
    }
}

/// An exception's vector, its error code, and the address of a page fault.
type Summary = (u8, u32, u64);

impl Trap {
    /// What of the exception is compared. Linux alters a page fault's code, apart from the kind of
    /// access.
    fn summary(&self) -> Summary {
        match self.vector {
            exception::PF => (
                self.vector,
                self.error_code & (fault::WRITE | fault::FETCH),
                self.cr2,
            ),
            vector if exception::has_error_code(vector) => (vector, self.error_code, 0),
            vector => (vector, 0, 0),
        }
    }
}

/// The cases of one instruction on which the two differ.
struct Failure {
    count: u64,
    first: String,
}

#[test]
fn every_unprivileged_form_does_what_the_host_does() {
    let host = Cpuid::host();
    if !host.has(Feature::Xsave) || !host.has(Feature::Fsgsbase) {
        return skip::processor_lacks("the judge needs XSAVE and FSGSBASE");
    }
    if !host::can_set_bases() {
        return skip::missing("a host kernel that allows FSGSBASE");
    }
    let mut rng = Rng::with_seed(setting("VMM_SEED", 1, 1));
    let mut bench = Bench::new(&mut rng);
    let only = std::env::var("VMM_JUDGE_FORMS").unwrap_or_default();
    let forms = bench.forms(&only, &mut rng);

    let cases = setting("VMM_JUDGE_CASES", 400_000, 10_000_000);
    let mut failures = BTreeMap::new();
    let mut traps = BTreeMap::new();
    for &(dialect, code) in forms.iter().cycle().take(cases as usize) {
        let case = Case::new(&bench, dialect, code, &mut rng)
            .unwrap_or_else(|| panic!("no encoding of {code:?}"));
        if let Some(differences) = bench.differences(&case) {
            let key = (code.mnemonic(), dialect.bits == 64);
            let failure = failures.entry(key).or_insert_with(|| Failure {
                count: 0,
                first: format!("{case}\n{differences}"),
            });
            failure.count += 1;
        }
        *traps.entry(bench.last_vector).or_insert(0) += 1;
    }
    println!(
        "{cases} cases of {} forms and widths; by exception: {traps:?}",
        forms.len()
    );
    for ((mnemonic, _), Failure { count, first }) in &failures {
        println!("== {mnemonic:?}, {count} cases: {first}");
    }
    assert!(
        failures.is_empty(),
        "{} instructions differ",
        failures.len()
    );
    assert!(
        !only.is_empty() || traps[&None] > cases / 2,
        "most cases must complete"
    );
}
