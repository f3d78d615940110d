//! The script from which firmware places the tables, in the format of QEMU's table loader.

use zerocopy::{Immutable, IntoBytes};

use super::{ALIGNMENT, Blob, Tables};

const RSDP_FILE: &str = "etc/acpi/rsdp";
const TABLES_FILE: &str = "etc/acpi/tables";
const SCRIPT_FILE: &str = "etc/table-loader";

/// Every command is padded with zeros to this size.
const COMMAND_SIZE: usize = 128;
const RSDP_ALIGNMENT: u32 = 16;

// The numbers of the commands.
const ALLOCATE: u32 = 1;
const ADD_POINTER: u32 = 2;
const ADD_CHECKSUM: u32 = 3;

// The zones that a file can be loaded into.
const HIGH_MEMORY: u8 = 1;
const BIOS_AREA: u8 = 2;

type FileName = [u8; 56];

/// Loads a file into memory.
#[derive(IntoBytes, Immutable)]
#[repr(C, packed)]
struct Allocate {
    command: u32,
    file: FileName,
    alignment: u32,
    zone: u8,
}

/// Adds the address of one file to a field of another.
#[derive(IntoBytes, Immutable)]
#[repr(C, packed)]
struct AddPointer {
    command: u32,
    destination: FileName,
    source: FileName,
    offset: u32,
    size: u8,
}

/// Sets the byte at `offset` so that a range of the file sums to zero.
#[derive(IntoBytes, Immutable)]
#[repr(C, packed)]
struct AddChecksum {
    command: u32,
    file: FileName,
    offset: u32,
    start: u32,
    length: u32,
}

fn file_name(name: &str) -> FileName {
    let mut field = [0; _];
    field[..name.len()].copy_from_slice(name.as_bytes());
    field
}

fn narrow<T: TryFrom<usize>>(number: usize) -> T {
    T::try_from(number).ok().expect("the tables are small")
}

#[derive(Default)]
struct Script(Vec<u8>);

impl Script {
    fn push(&mut self, command: impl IntoBytes + Immutable) {
        let end = self.0.len() + COMMAND_SIZE;
        self.0.extend(command.as_bytes());
        self.0.resize(end, 0);
    }

    fn allocate(&mut self, file: &str, alignment: u32, zone: u8) {
        self.push(Allocate {
            command: ALLOCATE,
            file: file_name(file),
            alignment,
            zone,
        });
    }

    fn relocate(&mut self, file: &str, blob: &Blob) {
        for field in &blob.pointers {
            self.push(AddPointer {
                command: ADD_POINTER,
                destination: file_name(file),
                source: file_name(TABLES_FILE),
                offset: narrow(field.start),
                size: narrow(field.len()),
            });
        }
        for checksum in &blob.checksums {
            self.push(AddChecksum {
                command: ADD_CHECKSUM,
                file: file_name(file),
                offset: narrow(checksum.position),
                start: narrow(checksum.covers.start),
                length: narrow(checksum.covers.len()),
            });
        }
    }
}

impl Tables {
    /// The fw_cfg files from which firmware places the tables.
    pub fn firmware_files(&self) -> Vec<(&'static str, Vec<u8>)> {
        let mut script = Script::default();
        script.allocate(RSDP_FILE, RSDP_ALIGNMENT, BIOS_AREA);
        script.allocate(TABLES_FILE, narrow(ALIGNMENT), HIGH_MEMORY);
        script.relocate(TABLES_FILE, &self.tables);
        script.relocate(RSDP_FILE, &self.rsdp);
        vec![
            (RSDP_FILE, self.rsdp.bytes.clone()),
            (TABLES_FILE, self.tables.bytes.clone()),
            (SCRIPT_FILE, script.0),
        ]
    }
}
