//! Finds the disk or partition that `root=` names by `UUID=`, `LABEL=`, `PARTUUID=` or
//! `PARTLABEL=`.

use core::ffi::CStr;

use crate::sys;

const SECTOR: usize = 512;
/// Where a master boot record has the disk's signature.
const MBR_SIGNATURE: usize = 440;
const LONGEST_LABEL: usize = 256;

/// The offsets of the fields that we read in a GUID partition table (UEFI 2.10, 5.3).
mod gpt {
    pub const SIGNATURE: &[u8] = b"EFI PART";
    pub const PARTITION_ENTRY_LBA: usize = 72;
    pub const SIZE_OF_PARTITION_ENTRY: usize = 84;
    pub const UNIQUE_PARTITION_GUID: usize = 16;
    pub const PARTITION_NAME: usize = 56;
    pub const ENTRY_SIZE: usize = 128;
    /// The order in which a GUID's bytes are written out. Its first three fields are little-endian.
    pub const GUID_ORDER: [usize; 16] = [3, 2, 1, 0, 5, 4, 7, 6, 8, 9, 10, 11, 12, 13, 14, 15];
}

/// Where a kind of filesystem has its magic number, its UUID and its label.
struct Superblock {
    magic: &'static [u8],
    magic_offset: usize,
    uuid_offset: usize,
    label_offset: usize,
    label_size: usize,
}

const SUPERBLOCKS: [Superblock; 4] = [
    // Ext2 to ext4
    Superblock {
        magic: &[0x53, 0xef],
        magic_offset: 0x438,
        uuid_offset: 0x468,
        label_offset: 0x478,
        label_size: 16,
    },
    // XFS
    Superblock {
        magic: b"XFSB",
        magic_offset: 0,
        uuid_offset: 32,
        label_offset: 108,
        label_size: 12,
    },
    // EROFS
    Superblock {
        magic: &[0xe2, 0xe1, 0xf5, 0xe0],
        magic_offset: 0x400,
        uuid_offset: 0x430,
        label_offset: 0x440,
        label_size: 16,
    },
    // Btrfs
    Superblock {
        magic: b"_BHRfS_M",
        magic_offset: 0x1_0040,
        uuid_offset: 0x1_0020,
        label_offset: 0x1_012b,
        label_size: LONGEST_LABEL,
    },
];

/// Room for a device's path.
pub type PathBuffer = [u8; 48];

/// A block device, by its name in `/dev`.
#[derive(Clone, Copy)]
struct Device<'a>(&'a [u8]);

impl<'a> Device<'a> {
    fn path(self, buffer: &mut PathBuffer) -> Option<&CStr> {
        sys::join(buffer, &[b"/dev/", self.0])
    }

    fn read<const N: usize>(self, offset: usize) -> Option<[u8; N]> {
        let file = sys::open(self.path(&mut [0; _])?).ok()?;
        let mut bytes = [0; N];
        let count = sys::read_at(file, &mut bytes, offset);
        _ = sys::close(file);
        (count == Ok(N)).then_some(bytes)
    }

    fn superblock(self) -> Option<&'static Superblock> {
        SUPERBLOCKS.iter().find(|superblock| {
            let found = self.read::<8>(superblock.magic_offset);
            found.is_some_and(|bytes| bytes.starts_with(superblock.magic))
        })
    }

    /// Reads a name such as `vda2` or `pmem0p2`.
    fn as_partition(self) -> Option<Partition<'a>> {
        let last_letter = self.0.iter().rposition(|letter| !letter.is_ascii_digit())?;
        let (mut disk, number) = self.0.split_at(last_letter + 1);
        if let [.., b'0'..=b'9', b'p'] = disk {
            disk = &disk[..disk.len() - 1];
        }
        Some(Partition {
            disk: Device(disk),
            number: str::from_utf8(number).ok()?.parse().ok()?,
        })
    }
}

struct Partition<'a> {
    disk: Device<'a>,
    /// From 1.
    number: u8,
}

impl Partition<'_> {
    fn gpt_entry(&self) -> Option<[u8; gpt::ENTRY_SIZE]> {
        let header = self.disk.read::<SECTOR>(SECTOR)?;
        if !header.starts_with(gpt::SIGNATURE) {
            return None;
        }
        let first_sector = usize::from_le_bytes(*header[gpt::PARTITION_ENTRY_LBA..].first_chunk()?);
        let entry_size = u32::from_le_bytes(*header[gpt::SIZE_OF_PARTITION_ENTRY..].first_chunk()?);
        let index = usize::from(self.number.checked_sub(1)?);
        let table = first_sector.checked_mul(SECTOR)?;
        let offset = table.checked_add(index * entry_size as usize)?;
        self.disk.read(offset)
    }

    fn has_uuid(&self, text: &[u8]) -> Option<bool> {
        if let Some(entry) = self.gpt_entry() {
            let guid = gpt::GUID_ORDER.map(|byte| entry[gpt::UNIQUE_PARTITION_GUID + byte]);
            return Some(spells(text, &guid));
        }
        // Linux names a partition of an MBR by the disk's signature and its own number.
        let signature = u32::from_le_bytes(self.disk.read(MBR_SIGNATURE)?);
        let mut name = [self.number; 5];
        name[..4].copy_from_slice(&signature.to_be_bytes());
        Some(spells(text, &name))
    }

    fn has_label(&self, text: &[u8]) -> Option<bool> {
        let entry = self.gpt_entry()?;
        let (units, _) = entry[gpt::PARTITION_NAME..].as_chunks();
        let name = units
            .iter()
            .map(|&unit| u16::from_le_bytes(unit))
            .take_while(|&unit| unit != 0);
        Some(name.eq(str::from_utf8(text).ok()?.encode_utf16()))
    }
}

/// Whether `text` is these bytes in hexadecimal, with dashes anywhere.
fn spells(text: &[u8], bytes: &[u8]) -> bool {
    let given = text
        .iter()
        .filter(|&&letter| letter != b'-')
        .map(|&letter| char::from(letter).to_digit(16));
    let wanted = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    given.eq(wanted.map(|digit| Some(digit.into())))
}

/// What `root=` says of its device.
#[derive(Clone, Copy)]
pub enum Tag<'a> {
    Uuid(&'a [u8]),
    Label(&'a [u8]),
    PartitionUuid(&'a [u8]),
    PartitionLabel(&'a [u8]),
}

impl<'a> Tag<'a> {
    pub fn of(root: &'a CStr) -> Option<Self> {
        let mut parts = root.to_bytes().splitn(2, |&letter| letter == b'=');
        let kind = parts.next()?;
        let text = parts.next()?;
        match kind {
            b"UUID" => Some(Self::Uuid(text)),
            b"LABEL" => Some(Self::Label(text)),
            b"PARTUUID" => Some(Self::PartitionUuid(text)),
            b"PARTLABEL" => Some(Self::PartitionLabel(text)),
            _ => None,
        }
    }

    /// The first block device that has this tag.
    pub fn find(self, buffer: &mut PathBuffer) -> Option<&CStr> {
        /// The columns' names, and an empty line.
        const HEADING_LINES: usize = 2;
        let mut table = [0; 16 << 10];
        let table = sys::read_file(c"/proc/partitions", &mut table).ok()?;
        let device = table
            .split(|&byte| byte == b'\n')
            .skip(HEADING_LINES)
            .filter_map(|line| line.rsplit(|&byte| byte == b' ').next())
            .map(Device)
            .find(|&device| self.fits(device) == Some(true))?;
        device.path(buffer)
    }

    /// `None` if the device has no tag of this kind.
    fn fits(self, device: Device) -> Option<bool> {
        match self {
            Self::Uuid(text) => {
                let uuid = device.read::<16>(device.superblock()?.uuid_offset)?;
                Some(spells(text, &uuid))
            }
            Self::Label(text) => {
                let superblock = device.superblock()?;
                let bytes = device.read::<LONGEST_LABEL>(superblock.label_offset)?;
                let field = &bytes[..superblock.label_size];
                Some(field.split(|&byte| byte == 0).next()? == text)
            }
            Self::PartitionUuid(text) => device.as_partition()?.has_uuid(text),
            Self::PartitionLabel(text) => device.as_partition()?.has_label(text),
        }
    }
}
