//! State files with any contents and a right checksum, whose guests then run on the software engine, and work its
//! MSRs and devices.

use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;
use std::time::Duration;

use serde_json::{Value, from_value, json};
use vmm_firecracker::Instance;
use vmm_firecracker::Request;
use vmm_x86::layout::MIB;

use crate::chipset::PORTS;
use crate::input::Input;
use crate::jail::Jail;
use crate::json::change;

/// The magic number and the version, which the body's length and checksum follow.
const PREFIX: usize = 12;
const ENTRY: u64 = MIB + 32;
#[rustfmt::skip]
const MSRS: [(u64, u64); 12] = [
    (0x10, 3), (0x1b, 1), (0x3a, 2), (0x174, 8), (0x200, 0x100), (0x6e0, 1), (0x800, 0x40), (0x830, 1), (0x4b56_4d00, 8),
    (0xc000_0080, 5), (0xc000_0100, 4), (0xc001_0000, 0x20),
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

/// A snapshot of a guest that stands at its first instruction.
struct Original {
    prefix: Vec<u8>,
    state: Value,
    memory_size: u64,
}

fn pause_and_save(api: &mut Instance) -> Result<(), vmm_firecracker::Fault> {
    api.apply(Request::PatchVm(
        from_value(json!({"state": "Paused"})).unwrap(),
    ))?;
    api.apply(Request::CreateSnapshot(
        from_value(json!({"snapshot_path": "state", "mem_file_path": "memory"})).unwrap(),
    ))?;
    Ok(())
}

impl Original {
    fn new(pci: bool) -> Self {
        fs::write(
            "kernel",
            crate::kernel::multiboot(&mut Input(&[]), 1 << 16, &[0xeb, 0xfe]),
        )
        .unwrap();
        let config = json!({
            "boot-source": {"kernel_image_path": "kernel"},
            "machine-config": {"vcpu_count": 1 + u8::from(pci), "mem_size_mib": 2},
            "drives": [{"drive_id": "a", "path_on_host": "disk", "is_root_device": false}],
            "balloon": {"amount_mib": 1, "deflate_on_oom": true},
            "vsock": {"guest_cid": 3, "uds_path": "vsock"},
        });
        let (mut api, config) = (crate::instance::new(pci), config.to_string());
        let steps = vmm_firecracker::config_file::read(&config, |_| unreachable!()).unwrap();
        steps
            .into_iter()
            .for_each(|step| _ = api.apply(step.request).unwrap());
        api.apply(Request::CreateSyncAction(
            from_value(json!({"action_type": "InstanceStart"})).unwrap(),
        ))
        .unwrap();
        pause_and_save(&mut api).unwrap();
        let file = fs::read("state").unwrap();
        let state = serde_json::from_slice(&file[PREFIX + 8..]).unwrap();
        Self {
            prefix: file[..PREFIX].into(),
            state,
            memory_size: fs::metadata("memory").unwrap().len(),
        }
    }

    fn state_file(&self, input: &mut Input) -> Vec<u8> {
        let mut state = self.state.clone();
        for _ in 0..input.below(4) {
            let vcpu = [
                "",
                "/control",
                "/segments",
                "/apic",
                "/msrs",
                "/cpuid",
                "/fpu",
            ]
            .map(|it| format!("/vcpus/0{it}"));
            let parts: Vec<_> = ["", "/machine", "/virtio"]
                .into_iter()
                .chain(vcpu.iter().map(String::as_str))
                .collect();
            state
                .pointer_mut(input.pick(&parts))
                .into_iter()
                .for_each(|part| change(input, part, &WORDS));
        }
        if let Some(event) = state
            .pointer_mut("/vcpus/0/event")
            .filter(|_| input.one_in(8))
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
        let (value, device) = (
            input.value(),
            input.pick(&[0xfee0_0000, 0xfec0_0000, 0xfec1_0000, 0xfed0_8000]),
        );
        let (ranges, operations): (&[_], &[&[u8]]) = match input.below(4) {
            // WRMSR and RDMSR
            0 | 1 => (&MSRS, &[&[0x0f, 0x30], &[0x0f, 0x30], &[0x0f, 0x32]]),
            // OUT and IN, with the port moved to DX
            2 => (
                &PORTS,
                &[
                    &[0x89, 0xca, 0xee],
                    &[0x89, 0xca, 0xef],
                    &[0x89, 0xca, 0xed],
                ],
            ),
            // A store and a load
            _ => (
                &[(device, 0x400)],
                &[&[0x83, 0xe1, 0xf0, 0x89, 0x01], &[0x8b, 0x01]],
            ),
        };
        let (start, count) = input.pick(ranges);
        // EAX, EDX and ECX
        for (opcode, value) in [
            (0xb8, value),
            (0xba, value >> 32),
            (0xb9, start + input.below(count)),
        ] {
            code.extend([opcode].into_iter().chain((value as u32).to_le_bytes()));
        }
        code.extend(input.pick(operations));
        code.extend(if input.one_in(8) { input.bytes(8) } else { &[] });
    }
    [code, vec![0xb0, 0xfe, 0xe6, 0x64, 0xf4]].concat()
}

fn body(input: &mut Input) -> bool {
    static ORIGINALS: OnceLock<[Original; 2]> = OnceLock::new();
    fs::write("disk", [0; 4096]).unwrap();
    let original = &ORIGINALS.get_or_init(|| [false, true].map(Original::new))[input.index(2)];
    fs::write("state", original.state_file(input)).unwrap();
    let memory = fs::File::create("memory").unwrap();
    memory
        .set_len(original.memory_size)
        .and(memory.write_all_at(&program(input), ENTRY))
        .unwrap();

    let load = json!({"snapshot_path": "state", "mem_file_path": "memory", "resume_vm": true, "clock_realtime": input.flag()});
    let mut api = crate::instance::new(false);
    if api
        .apply(Request::LoadSnapshot(from_value(load).unwrap()))
        .is_err()
    {
        return false;
    }
    if api
        .machine()
        .unwrap()
        .poll(Some(Duration::from_millis(3)))
        .is_none()
        || input.one_in(8)
    {
        _ = pause_and_save(&mut api);
    }
    true
}

/// Returns whether the snapshot loaded.
pub fn run(data: &[u8]) -> bool {
    static JAIL: Jail = Jail::new(body, &[]);
    JAIL.run(data)
}
