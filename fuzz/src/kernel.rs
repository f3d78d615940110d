//! Kernels of each format, with initrds and command lines. Each must load, or be refused with an error.

use std::fs;

use vmm_boot::{BootStyle, InitProgram, Kernel, KernelSpec, Target};
use vmm_memory::{Memory, RegionSpec};
use vmm_virtio::GuestNeeds;
use vmm_x86::layout::MIB;

use crate::compress;
use crate::input::Input;
use crate::jail::Jail;

const TEXT_MAPPING: u64 = 0xffff_ffff_8000_0000;
const LINKED_AT: u64 = 2 * MIB;
const ELF_SIZE: u64 = 0x200;

/// `code` after a Multiboot header, and linked at 1 MiB unless `flags` leave that to an ELF header.
pub(crate) fn multiboot(input: &mut Input, flags: u32, code: &[u8]) -> Vec<u8> {
    const MAGIC: u32 = 0x1bad_b002;
    let (header, base) = (
        [MAGIC, flags, MAGIC.wrapping_add(flags).wrapping_neg()],
        input.pick(&[MIB, 0x1000]),
    );
    let addresses = input.fields(&[(4, base), (4, base), (4, 0), (4, 0), (4, base + 32)]);
    [
        header.map(u32::to_le_bytes).as_flattened(),
        &addresses,
        code,
    ]
    .concat()
}

/// An ELF file with two segments of `contents`, and perhaps PVH's note.
fn elf(input: &mut Input, contents: &[u8]) -> Vec<u8> {
    let (wide, link) = (!input.one_in(4), input.pick(&[0, TEXT_MAPPING]));
    let (word, header_size, entry_size) = if wide { (8, 64, 56) } else { (4, 52, 32) };
    let mut file = [&b"\x7fELF"[..], &[1 + u8::from(wide), 1, 1], &[0; 9]].concat();
    file.extend(input.fields(&[
        (2, 2),
        (2, 62),
        (4, 1),
        (word, LINKED_AT),
        (word, header_size),
        (word, 0),
        (4, 0),
    ]));
    file.extend(input.fields(&[
        (2, header_size),
        (2, entry_size),
        (2, 3),
        (2, 0),
        (2, 0),
        (2, 0),
    ]));
    let segments = [
        (1, 0x140, LINKED_AT, 0x80),
        (1, 0x1c0, LINKED_AT + 0x1000, 0x40),
        (4, 0x100, 0, 0x30),
    ];
    for (kind, offset, address, size) in segments {
        let place = [offset, address + link, address, size, size].map(|value| (word, value));
        let [before, after] = if wide { [4, 0] } else { [0, 4] };
        file.extend(
            input.fields(
                &[
                    &[(4, kind), (before, 7)],
                    &place[..],
                    &[(after, 7), (word, 4)],
                ]
                .concat(),
            ),
        );
    }
    file.resize(0x100, 0);
    for kind in [1, input.pick(&[18, 2])] {
        file.extend(input.fields(&[
            (4, 4),
            (4, 8),
            (4, kind),
            (4, u32::from_le_bytes(*b"Xen\0").into()),
            (8, LINKED_AT),
        ]));
    }
    file.resize(0x140, 0);
    file.extend(contents);
    file.resize(ELF_SIZE as usize, 0);
    input.damage(&mut file);
    file
}

fn bzimage(input: &mut Input) -> Vec<u8> {
    let mut unpacked = elf(input, b"");
    for _ in 0..input.pick(&[2, 3, 0, 1]) {
        unpacked.extend(input.fields(&[(4, 0), (4, TEXT_MAPPING + LINKED_AT + 8)]));
    }
    let formats = [
        compress::lz4,
        compress::gzip,
        compress::zstd,
        compress::xz,
        compress::none,
    ];
    let mut payload = input.pick(&formats)(&unpacked);
    payload.extend(input.fields(&[(4, unpacked.len() as u64)]));
    input.damage(&mut payload);
    let (size, is_64_bit) = (payload.len() as u64, input.pick(&[1, 1, 1, 0]));
    let mut file = vec![0; 0x400];
    #[rustfmt::skip]
    let fields = [
        (0x1f1, 1, 1), (0x1f4, 4, size / 16), (0x1fe, 2, 0xaa55), (0x201, 1, 0x6a), (0x202, 4, 0x5372_6448),
        (0x206, 2, 0x20f), (0x20e, 2, 0x100), (0x211, 1, 1), (0x22c, 4, 0x7fff_ffff), (0x230, 4, 2 * MIB), (0x234, 1, 1),
        (0x236, 2, is_64_bit), (0x238, 4, 2047), (0x248, 4, 0), (0x24c, 4, size), (0x258, 8, LINKED_AT), (0x260, 4, MIB),
    ];
    for (offset, size, usual) in fields {
        file[offset..][..size].copy_from_slice(&input.fields(&[(size, usual)]));
    }
    [file, payload].concat()
}

fn body(input: &mut Input) -> bool {
    let flags = input.mostly(3) as u32;
    let mut kernel = match input.below(8) {
        0..4 => bzimage(input),
        4 | 5 => elf(input, b"Linux version 6.1.0 (a banner)"),
        6 => multiboot(input, flags | 1 << 16, b"code"),
        _ => {
            let header = multiboot(input, flags, b"");
            elf(input, &header)
        }
    };
    input.damage(&mut kernel);
    // KASLR reads this, so the input decides where the kernel goes.
    fs::create_dir("/dev")
        .and(fs::write("/dev/urandom", input.number(8).to_le_bytes()))
        .unwrap();
    fs::write("kernel", kernel).unwrap();
    fs::File::create("initrd")
        .and_then(|file| file.set_len(input.mostly(5) % (1 << 40)))
        .unwrap();
    let words = [
        " nokaslr",
        " mem=",
        " reboot=",
        "t",
        "panic_warm,",
        " -- ",
        "\"",
        " root=/dev/vda",
        " nomodule",
        "é",
    ];
    let mut cmdline: Vec<u8> = (0..input.below(6))
        .flat_map(|_| input.pick(&words).bytes())
        .collect();
    input.damage(&mut cmdline);
    let spec = KernelSpec {
        path: "kernel".into(),
        initrds: vec!["initrd".into(); input.pick(&[0, 1, 1, 2, 256])],
        cmdline: String::from_utf8_lossy(&cmdline).repeat(input.pick(&[1, 1, 1, 200])),
        style: match input.below(3) {
            0 => BootStyle::Verbatim,
            1 => BootStyle::WithDefaults,
            _ => BootStyle::Program(InitProgram {
                executable: vmm_agent::PROGRAM,
                modules: vec!["erofs", "overlay"],
            }),
        },
        ..KernelSpec::default()
    };
    load(&spec, input.pick(&[16, 16, 4, 2]) * MIB).is_ok()
}

/// Loads a kernel into RAM of this size, which no machine will run.
fn load(spec: &KernelSpec, ram_size: u64) -> Result<(), vmm_boot::Error> {
    let memory = Memory::new(vec![RegionSpec::ram(0, ram_size)], 1).unwrap();
    let target = Target {
        memory: &memory,
        ram_size,
        needs: &GuestNeeds::default(),
    };
    Kernel::open(spec)?.load(spec, &target)?;
    Ok(())
}

/// Returns whether the kernel loaded.
pub fn run(data: &[u8]) -> bool {
    static JAIL: Jail = Jail::new(body, &[]);
    JAIL.run(data)
}
