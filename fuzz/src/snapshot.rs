//! State files with any contents and a right checksum, whose guests then run on the software
//! engine, and work its MSRs and devices.

use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;
use std::time::Duration;

use serde_json::{Value, from_value, json};
use vmm_firecracker::{Caller, Fault, Instance, Request, config_file};
use vmm_x86::layout::MIB;

use crate::chipset::PORTS;
use crate::input::Input;
use crate::jail::Jail;
use crate::json::change;
use crate::kernel::{MULTIBOOT_HAS_ADDRESSES, multiboot};

/// The magic number and the version, which the body's length and checksum follow.
const PREFIX: usize = 12;
const LENGTH_AND_CHECKSUM: usize = 8;
/// The guest's first instruction, after its Multiboot header.
const ENTRY: u64 = MIB + 32;
/// Ranges of MSRs: the first and the count.
const MSRS: [(u64, u64); 12] = [
    (0x10, 3),           // The time-stamp counter
    (0x1b, 1),           // IA32_APIC_BASE
    (0x3a, 2),           // IA32_FEATURE_CONTROL and IA32_TSC_ADJUST
    (0x174, 8),          // SYSENTER and machine checks
    (0x200, 0x100),      // MTRRs and IA32_PAT
    (0x6e0, 1),          // IA32_TSC_DEADLINE
    (0x800, 0x40),       // The x2APIC
    (0x830, 1),          // The x2APIC's ICR
    (0x4b56_4d00, 8),    // KVM's own
    (0xc000_0080, 5),    // EFER and SYSCALL
    (0xc000_0100, 4),    // Segment bases and IA32_TSC_AUX
    (0xc001_0000, 0x20), // AMD's own
];
/// The pages of the interrupt controllers and of other devices in memory.
const DEVICE_PAGES: [u64; 4] = [0xfee0_0000, 0xfec0_0000, 0xfec1_0000, 0xfed0_8000];
/// The parts of the state in which to change something.
const PARTS: [&str; 10] = [
    "",
    "/machine",
    "/virtio",
    "/vcpus/0",
    "/vcpus/0/control",
    "/vcpus/0/segments",
    "/vcpus/0/apic",
    "/vcpus/0/msrs",
    "/vcpus/0/cpuid",
    "/vcpus/0/fpu",
];
const WORDS: [&str; 10] = [
    "",
    "disk",
    "state",
    "/",
    "2M",
    "Transparent",
    "halted",
    "waiting_for_sipi",
    "x86-64-v2",
    "ff",
];

// Machine code. ECX holds the MSR, the port or the address.
const WRMSR: &[u8] = &[0x0f, 0x30];
const RDMSR: &[u8] = &[0x0f, 0x32];
/// `mov edx, ecx; out dx, al`
const OUT_BYTE: &[u8] = &[0x89, 0xca, 0xee];
/// `mov edx, ecx; out dx, eax`
const OUT_DWORD: &[u8] = &[0x89, 0xca, 0xef];
/// `mov edx, ecx; in eax, dx`
const IN_DWORD: &[u8] = &[0x89, 0xca, 0xed];
/// `and ecx, -16; mov [ecx], eax`
const STORE: &[u8] = &[0x83, 0xe1, 0xf0, 0x89, 0x01];
/// `mov eax, [ecx]`
const LOAD: &[u8] = &[0x8b, 0x01];
/// `mov al, 0xfe; out 0x64, al; hlt`
const RESET: &[u8] = &[0xb0, 0xfe, 0xe6, 0x64, 0xf4];
/// `jmp $`
const SPIN: &[u8] = &[0xeb, 0xfe];
const MOV_EAX: u8 = 0xb8;
const MOV_ECX: u8 = 0xb9;
const MOV_EDX: u8 = 0xba;

/// A snapshot of a guest that stands at its first instruction.
struct Original {
    prefix: Vec<u8>,
    state: Value,
    memory_size: u64,
}

fn pause_and_save(api: &mut Instance) -> Result<(), Fault> {
    let pause = json!({"state": "Paused"});
    api.apply(Request::PatchVm(from_value(pause).unwrap()))?;
    let save = json!({"snapshot_path": "state", "mem_file_path": "memory"});
    api.apply(Request::CreateSnapshot(from_value(save).unwrap()))?;
    Ok(())
}

impl Original {
    fn new(pci: bool) -> Self {
        let kernel = multiboot(&mut Input(&[]), MULTIBOOT_HAS_ADDRESSES, SPIN);
        fs::write("kernel", kernel).unwrap();
        let config = json!({
            "boot-source": {"kernel_image_path": "kernel"},
            "machine-config": {"vcpu_count": 1 + u8::from(pci), "mem_size_mib": 2},
            "drives": [{"drive_id": "a", "path_on_host": "disk", "is_root_device": false}],
            "balloon": {"amount_mib": 1, "deflate_on_oom": true},
            "vsock": {"guest_cid": 3, "uds_path": "vsock"},
        });
        let mut api = crate::instance::new(pci, Caller::Unconfined);
        for step in config_file::read(&config.to_string(), |_| unreachable!()).unwrap() {
            api.apply(step.request).unwrap();
        }
        let start = from_value(json!({"action_type": "InstanceStart"})).unwrap();
        api.apply(Request::CreateSyncAction(start)).unwrap();
        pause_and_save(&mut api).unwrap();
        let file = fs::read("state").unwrap();
        let state = serde_json::from_slice(&file[PREFIX + LENGTH_AND_CHECKSUM..]).unwrap();
        Self {
            prefix: file[..PREFIX].into(),
            state,
            memory_size: fs::metadata("memory").unwrap().len(),
        }
    }

    fn state_file(&self, input: &mut Input) -> Vec<u8> {
        let mut state = self.state.clone();
        for _ in 0..input.below(4) {
            if let Some(part) = state.pointer_mut(input.pick(&PARTS)) {
                change(input, part, &WORDS);
            }
        }
        if let Some(event) = state.pointer_mut("/vcpus/0/event")
            && input.one_in(8)
        {
            let details =
                json!({"vector": input.number(1), "error_code": input.flag().then_some(1)});
            *event = json!({input.pick(&["exception", "interrupt"]): details});
        }
        let body = state.to_string();
        let fields = [body.len() as u32, crc32fast::hash(body.as_bytes())].map(u32::to_le_bytes);
        let mut header = [&self.prefix, fields.as_flattened()].concat();
        input.damage(&mut header);
        [header, body.into()].concat()
    }
}

/// Flat 32-bit code that ends in a reset.
fn program(input: &mut Input) -> Vec<u8> {
    let mut code = Vec::new();
    for _ in 0..input.below(12) {
        let value = input.value();
        let page = input.pick(&DEVICE_PAGES);
        let (ranges, operations): (&[_], &[_]) = match input.below(4) {
            0 | 1 => (&MSRS, &[WRMSR, WRMSR, RDMSR]),
            2 => (&PORTS, &[OUT_BYTE, OUT_DWORD, IN_DWORD]),
            _ => (&[(page, 0x400)], &[STORE, LOAD]),
        };
        let (start, count) = input.pick(ranges);
        let place = start + input.below(count);
        for (opcode, immediate) in [(MOV_EAX, value), (MOV_EDX, value >> 32), (MOV_ECX, place)] {
            code.push(opcode);
            code.extend((immediate as u32).to_le_bytes());
        }
        code.extend(input.pick(operations));
        if input.one_in(8) {
            code.extend(input.bytes(8));
        }
    }
    code.extend(RESET);
    code
}

fn body(input: &mut Input) -> bool {
    static ORIGINALS: OnceLock<[Original; 2]> = OnceLock::new();
    fs::write("disk", [0; 4096]).unwrap();
    let originals = ORIGINALS.get_or_init(|| [Original::new(false), Original::new(true)]);
    let original = &originals[input.index(originals.len())];
    fs::write("state", original.state_file(input)).unwrap();
    let memory = fs::File::create("memory").unwrap();
    memory.set_len(original.memory_size).unwrap();
    memory.write_all_at(&program(input), ENTRY).unwrap();

    let load = json!({
        "snapshot_path": "state",
        "mem_file_path": "memory",
        "resume_vm": true,
        "clock_realtime": input.flag(),
    });
    let mut api = crate::instance::new(false, Caller::Unconfined);
    let loaded = api.apply(Request::LoadSnapshot(from_value(load).unwrap()));
    if loaded.is_err() {
        return false;
    }
    let end = api.machine().unwrap().poll(Some(Duration::from_millis(3)));
    if end.is_none() || input.one_in(8) {
        _ = pause_and_save(&mut api);
    }
    true
}

/// Returns whether the snapshot loaded.
pub fn run(data: &[u8]) -> bool {
    static JAIL: Jail = Jail::new(body, &[]);
    JAIL.run(data)
}
