//! Kernels of each format, with initrds and command lines. Each must load, or be refused with an
//! error.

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
/// The flag of a Multiboot header that has the addresses to load at.
pub(crate) const MULTIBOOT_HAS_ADDRESSES: u32 = 1 << 16;

// The parts of our ELF files, after the headers.
const NOTES_OFFSET: u64 = 0x100;
const CONTENTS_OFFSET: u64 = 0x140;
const ELF_SIZE: u64 = 0x200;

const ET_EXEC: u64 = 2;
const EM_X86_64: u64 = 62;
const PT_LOAD: u64 = 1;
const PT_NOTE: u64 = 4;
const PF_RWX: u64 = 7;
const XEN_ELFNOTE_ENTRY: u64 = 1;
const XEN_ELFNOTE_HYPERCALL_PAGE: u64 = 2;
const XEN_ELFNOTE_PHYS32_ENTRY: u64 = 18;

struct Segment {
    kind: u64,
    offset: u64,
    address: u64,
    size: u64,
}

const SEGMENTS: [Segment; 3] = [
    Segment {
        kind: PT_LOAD,
        offset: CONTENTS_OFFSET,
        address: LINKED_AT,
        size: 0x80,
    },
    Segment {
        kind: PT_LOAD,
        offset: CONTENTS_OFFSET + 0x80,
        address: LINKED_AT + 0x1000,
        size: 0x40,
    },
    Segment {
        kind: PT_NOTE,
        offset: NOTES_OFFSET,
        address: 0,
        size: 0x30,
    },
];

/// The sizes in which ELF's two classes differ.
struct Class {
    /// `EI_CLASS`
    number: u8,
    word: usize,
    header_size: u64,
    program_header_size: u64,
    /// Each class has `p_flags` in one of two places. The other takes no bytes.
    early_flags: usize,
    late_flags: usize,
}

const ELF_32: Class = Class {
    number: 1,
    word: 4,
    header_size: 52,
    program_header_size: 32,
    early_flags: 0,
    late_flags: 4,
};
const ELF_64: Class = Class {
    number: 2,
    word: 8,
    header_size: 64,
    program_header_size: 56,
    early_flags: 4,
    late_flags: 0,
};

/// `code` after a Multiboot header, and linked at 1 MiB unless `flags` leave that to an ELF header.
pub(crate) fn multiboot(input: &mut Input, flags: u32, code: &[u8]) -> Vec<u8> {
    const MAGIC: u32 = 0x1bad_b002;
    const HEADER_SIZE: u64 = 32;
    let checksum = MAGIC.wrapping_add(flags).wrapping_neg();
    let header = [MAGIC, flags, checksum].map(u32::to_le_bytes);
    let base = input.pick(&[MIB, 0x1000]);
    let addresses = input.fields(&[
        (4, base),               // header_addr
        (4, base),               // load_addr
        (4, 0),                  // load_end_addr
        (4, 0),                  // bss_end_addr
        (4, base + HEADER_SIZE), // entry_addr
    ]);
    [header.as_flattened(), &addresses, code].concat()
}

/// An ELF file with two segments of `contents`, and perhaps PVH's note.
fn elf(input: &mut Input, contents: &[u8]) -> Vec<u8> {
    const LITTLE_ENDIAN: u8 = 1;
    const VERSION: u8 = 1;
    const IDENT_SIZE: usize = 16;
    let class = if input.one_in(4) { ELF_32 } else { ELF_64 };
    let link = input.pick(&[0, TEXT_MAPPING]);
    let word = class.word;
    let mut file = b"\x7fELF".to_vec();
    file.extend([class.number, LITTLE_ENDIAN, VERSION]);
    file.resize(IDENT_SIZE, 0);
    file.extend(input.fields(&[
        (2, ET_EXEC),                   // e_type
        (2, EM_X86_64),                 // e_machine
        (4, VERSION.into()),            // e_version
        (word, LINKED_AT),              // e_entry
        (word, class.header_size),      // e_phoff
        (word, 0),                      // e_shoff
        (4, 0),                         // e_flags
        (2, class.header_size),         // e_ehsize
        (2, class.program_header_size), // e_phentsize
        (2, SEGMENTS.len() as u64),     // e_phnum
        (2, 0),                         // e_shentsize
        (2, 0),                         // e_shnum
        (2, 0),                         // e_shstrndx
    ]));
    for segment in SEGMENTS {
        file.extend(input.fields(&[
            (4, segment.kind),              // p_type
            (class.early_flags, PF_RWX),    // p_flags
            (word, segment.offset),         // p_offset
            (word, segment.address + link), // p_vaddr
            (word, segment.address),        // p_paddr
            (word, segment.size),           // p_filesz
            (word, segment.size),           // p_memsz
            (class.late_flags, PF_RWX),     // p_flags
            (word, 4),                      // p_align
        ]));
    }

    file.resize(NOTES_OFFSET as usize, 0);
    let owner = u32::from_le_bytes(*b"Xen\0");
    let second_note = input.pick(&[XEN_ELFNOTE_PHYS32_ENTRY, XEN_ELFNOTE_HYPERCALL_PAGE]);
    for kind in [XEN_ELFNOTE_ENTRY, second_note] {
        file.extend(input.fields(&[
            (4, 4),            // n_namesz
            (4, 8),            // n_descsz
            (4, kind),         // n_type
            (4, owner.into()), // name
            (8, LINKED_AT),    // desc
        ]));
    }

    file.resize(CONTENTS_OFFSET as usize, 0);
    file.extend(contents);
    file.resize(ELF_SIZE as usize, 0);
    input.damage(&mut file);
    file
}

fn bzimage(input: &mut Input) -> Vec<u8> {
    let mut unpacked = elf(input, b"");
    // Lists of relocations, each with its terminator and one entry.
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
    let size = payload.len() as u64;
    let is_64_bit = input.pick(&[1, 1, 1, 0]);
    let mut file = vec![0; 0x400];
    // The setup header of Linux's boot protocol: each field's offset, size and usual value.
    let fields = [
        (0x1f1, 1, 1),           // setup_sects
        (0x1f4, 4, size / 16),   // syssize
        (0x1fe, 2, 0xaa55),      // boot_flag
        (0x201, 1, 0x6a),        // jump
        (0x202, 4, 0x5372_6448), // header
        (0x206, 2, 0x20f),       // version
        (0x20e, 2, 0x100),       // kernel_version
        (0x211, 1, 1),           // loadflags
        (0x22c, 4, 0x7fff_ffff), // initrd_addr_max
        (0x230, 4, 2 * MIB),     // kernel_alignment
        (0x234, 1, 1),           // relocatable_kernel
        (0x236, 2, is_64_bit),   // xloadflags
        (0x238, 4, 2047),        // cmdline_size
        (0x248, 4, 0),           // payload_offset
        (0x24c, 4, size),        // payload_length
        (0x258, 8, LINKED_AT),   // pref_address
        (0x260, 4, MIB),         // init_size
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
        6 => multiboot(input, flags | MULTIBOOT_HAS_ADDRESSES, b"code"),
        _ => {
            let header = multiboot(input, flags, b"");
            elf(input, &header)
        }
    };
    input.damage(&mut kernel);
    // KASLR reads this, so the input decides where the kernel goes.
    fs::create_dir("/dev").unwrap();
    fs::write("/dev/urandom", input.number(8).to_le_bytes()).unwrap();
    fs::write("kernel", kernel).unwrap();
    let initrd = fs::File::create("initrd").unwrap();
    initrd.set_len(input.mostly(5) % (1 << 40)).unwrap();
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
    let mut cmdline = Vec::new();
    for _ in 0..input.below(6) {
        cmdline.extend(input.pick(&words).bytes());
    }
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
