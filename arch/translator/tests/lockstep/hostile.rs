//! Programs that try to hold on to the processor, to overflow the host's stack, or to run stale
//! code.

use std::sync::mpsc;
use std::time::Duration;

use vmm_emulator::{Cpu, Stop};
use vmm_rigs::lockstep::machine::{self, CODE, CODE_FRAMES, DATA, PAGE};
use vmm_rigs::lockstep::pair;
use vmm_rigs::lockstep::program::INT3;
use vmm_translator::{Options, Translator};
use vmm_x86::exception;
use vmm_x86::registers::gpr::{RAX, RBX, RCX, RSP};

/// The first byte of the second page of code.
const BORDER: u64 = CODE + PAGE;

fn write_code(cpu: &mut Cpu, start: u64, code: &[u8]) {
    for (address, &byte) in (start - CODE..).zip(code) {
        let frame = CODE_FRAMES[(address / PAGE) as usize];
        machine::ram(cpu)[(frame + address % PAGE) as usize] = byte;
        cpu.invalidate_code(frame);
    }
}

/// A processor at the start of `code`, with that address in RBX.
fn start(address: u64, code: &[u8]) -> Option<(Cpu, Translator)> {
    let mut cpu = machine::processor();
    machine::map(&mut cpu);
    write_code(&mut cpu, address, code);
    let mut state = machine::state(cpu.cpuid(), 3);
    state.rip = address;
    state.gpr[RBX] = address;
    state.gpr[RSP] = DATA + 2 * PAGE;
    cpu.edit_state(|own| *own = state);
    let options = Options {
        threshold: 0,
        ..Options::default()
    };
    let translator = pair::translator(&cpu, &options)?;
    Some((cpu, translator))
}

#[test]
fn every_kind_of_endless_loop_yields_to_attention() {
    // Each function calls the next twice, so there is no backward jump in 2^60 calls.
    let call_tree = [
        [0xe8, 6, 0, 0, 0, 0xe8, 1, 0, 0, 0, 0xc3].repeat(60),
        vec![0xc3],
    ]
    .concat();
    let loops: [(&str, u64, &[u8]); 8] = [
        ("jmp $", CODE, &[0xeb, 0xfe]),
        ("stc; jc $", CODE, &[0xf9, 0x72, 0xfe]),
        (
            "nop; jmp back, across pages",
            BORDER - 1,
            &[0x90, 0xeb, 0xfd],
        ),
        (
            "stc; jc back, across pages",
            BORDER - 1,
            &[0xf9, 0x72, 0xfd],
        ),
        ("jmp rbx", CODE, &[0xff, 0xe3]),
        ("push rbx; ret", CODE, &[0x53, 0xc3]),
        (
            "add rsp, 8; call back",
            CODE,
            &[0x48, 0x83, 0xc4, 0x08, 0xe8, 0xf7, 0xff, 0xff, 0xff],
        ),
        ("a tree of calls", CODE, &call_tree),
    ];
    for (name, address, code) in loops {
        let Some((mut cpu, mut translator)) = start(address, code) else {
            return;
        };
        let attention = cpu.attention().clone();
        let (stopped, stops) = mpsc::channel();
        std::thread::spawn(move || {
            // The first run compiles and links, and the second starts in linked code.
            for _ in 0..2 {
                let stop = translator.run(&mut cpu);
                cpu.attention().take();
                stopped.send(stop).unwrap();
            }
        });
        for _ in 0..2 {
            std::thread::sleep(Duration::from_millis(30));
            attention.raise();
            assert_eq!(
                stops.recv_timeout(Duration::from_secs(60)),
                Ok(Stop::Attention),
                "{name}"
            );
        }
    }
}

#[test]
fn calls_without_returns_do_not_overflow_the_hosts_stack() {
    // add rsp, 8; dec ecx; jz over; call back; over: int3
    let code = [
        0x48, 0x83, 0xc4, 0x08, 0xff, 0xc9, 0x74, 0x05, 0xe8, 0xf3, 0xff, 0xff, 0xff, INT3,
    ];
    let Some((mut cpu, mut translator)) = start(CODE, &code) else {
        return;
    };
    cpu.registers_mut().gpr[RCX] = 10_000_000;
    assert_eq!(
        translator.run(&mut cpu),
        Stop::TripleFault {
            first: exception::GP
        }
    );
    assert_eq!(cpu.state().rip, CODE + 13);
    assert_eq!(cpu.state().gpr[RCX], 0);
}

#[test]
fn linked_code_follows_a_change_to_the_next_page() {
    // Each adds an immediate in the second page to EAX, a thousand times.
    let straddles = [0x05, 0, 0, 0, 0, 0xff, 0xc9, 0x75, 0xf7, INT3];
    let calls = [
        0xe8, 5, 0, 0, 0, 0xff, 0xc9, 0x75, 0xf7, INT3, 0x05, 0, 0, 0, 0, 0xc3,
    ];
    for (address, code, immediate) in [
        (BORDER - 1, &straddles[..], BORDER),
        (BORDER - 10, &calls[..], BORDER + 1),
    ] {
        let Some((mut cpu, mut translator)) = start(address, code) else {
            return;
        };
        for addend in 1..5 {
            write_code(&mut cpu, immediate, &[addend]);
            let before = translator.statistics().clone();
            let state = cpu.registers_mut();
            state.rip = address;
            state.gpr[RAX] = 0;
            state.gpr[RCX] = 1000;
            assert_eq!(
                translator.run(&mut cpu),
                Stop::TripleFault {
                    first: exception::GP
                }
            );
            assert_eq!(cpu.state().gpr[RAX], 1000 * u64::from(addend));
            let fallbacks = translator.statistics().fallbacks - before.fallbacks;
            let lookups = translator.statistics().lookups - before.lookups;
            assert!(fallbacks + lookups < 50, "it was not linked anew");
        }
    }
}

#[test]
fn no_mapping_is_writable_and_executable() {
    let Some((mut cpu, mut translator)) = start(CODE, &[0x90, INT3]) else {
        return;
    };
    translator.run(&mut cpu);
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    assert!(maps.contains(" r-xs "), "the cache is mapped");
    for line in maps.lines() {
        let permissions = line.split(' ').nth(1).unwrap();
        assert!(!permissions.contains("wx"), "{maps}");
    }
}
