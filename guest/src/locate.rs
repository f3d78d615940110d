//! Finds the disk or partition that `root=` names by `UUID=`, `LABEL=`, `PARTUUID=` or `PARTLABEL=`.

use core::ffi::CStr;

use crate::sys;

const SECTOR: usize = 512;

/// Where a kind of filesystem has its magic number, its UUID and its label.
struct Superblock {
    magic: (usize, &'static [u8]),
    uuid: usize,
    label: (usize, usize),
}

/// Ext2 to ext4, XFS, EROFS and Btrfs.
const SUPERBLOCKS: [Superblock; 4] = [
    Superblock {
        magic: (0x438, &[0x53, 0xef]),
        uuid: 0x468,
        label: (0x478, 16),
    },
    Superblock {
        magic: (0, b"XFSB"),
        uuid: 32,
        label: (108, 12),
    },
    Superblock {
        magic: (0x400, &[0xe2, 0xe1, 0xf5, 0xe0]),
        uuid: 0x430,
        label: (0x440, 16),
    },
    Superblock {
        magic: (0x1_0040, b"_BHRfS_M"),
        uuid: 0x1_0020,
        label: (0x1_012b, 256),
    },
];

/// What `root=` says of its device.
#[derive(Clone, Copy)]
pub enum Tag<'a> {
    Uuid(&'a [u8]),
    Label(&'a [u8]),
    PartitionUuid(&'a [u8]),
    PartitionLabel(&'a [u8]),
}

/// Room for a device's path.
pub type Path = [u8; 48];

fn path<'a>(name: &[u8], buffer: &'a mut Path) -> Option<&'a CStr> {
    sys::join(buffer, &[b"/dev/", name])
}

fn read<const N: usize>(name: &[u8], offset: usize) -> Option<[u8; N]> {
    let (fd, mut bytes) = (sys::open(path(name, &mut [0; _])?).ok()?, [0; N]);
    let count = sys::read_at(fd, &mut bytes, offset);
    sys::close(fd)
        .and(count)
        .ok()
        .filter(|&count| count == N)
        .map(|_| bytes)
}

/// Whether `text` is these bytes in hexadecimal, with dashes anywhere.
fn spells(text: &[u8], bytes: &[u8]) -> bool {
    let digits = text
        .iter()
        .filter(|&&letter| letter != b'-')
        .map(|&letter| char::from(letter).to_digit(16));
    digits.eq(bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .map(|digit| Some(digit.into())))
}

/// A partition's disk and number, from a name such as `vda2` or `pmem0p2`.
fn partition(name: &[u8]) -> Option<(&[u8], u8)> {
    let (disk, number) =
        name.split_at(name.iter().rposition(|letter| !letter.is_ascii_digit())? + 1);
    let disk = if let [.., b'0'..=b'9', b'p'] = disk {
        &disk[..disk.len() - 1]
    } else {
        disk
    };
    Some((disk, str::from_utf8(number).ok()?.parse().ok()?))
}

/// A partition's entry in a GUID partition table (UEFI 2.10, 5.3).
fn gpt_entry(disk: &[u8], number: u8) -> Option<[u8; 128]> {
    let header = read::<88>(disk, SECTOR).filter(|header| header.starts_with(b"EFI PART"))?;
    let start = usize::from_le_bytes(*header[72..].first_chunk()?).checked_mul(SECTOR)?;
    let size = u32::from_le_bytes(*header.last_chunk()?) as usize;
    read(
        disk,
        start.checked_add(usize::from(number.checked_sub(1)?) * size)?,
    )
}

impl<'a> Tag<'a> {
    pub fn of(root: &'a CStr) -> Option<Self> {
        let mut parts = root.to_bytes().splitn(2, |&letter| letter == b'=');
        match (parts.next()?, parts.next()?) {
            (b"UUID", text) => Some(Self::Uuid(text)),
            (b"LABEL", text) => Some(Self::Label(text)),
            (b"PARTUUID", text) => Some(Self::PartitionUuid(text)),
            (b"PARTLABEL", text) => Some(Self::PartitionLabel(text)),
            _ => None,
        }
    }

    /// The first block device that has this tag.
    pub fn find(self, buffer: &mut Path) -> Option<&CStr> {
        let mut table = [0; 16 << 10];
        let lines = sys::read_file(c"/proc/partitions", &mut table)
            .ok()?
            .split(|&byte| byte == b'\n');
        let mut names = lines
            .skip(2)
            .filter_map(|line| line.rsplit(|&byte| byte == b' ').next());
        path(names.find(|name| self.fits(name) == Some(true))?, buffer)
    }

    fn fits(self, name: &[u8]) -> Option<bool> {
        let superblock = || {
            SUPERBLOCKS.iter().find(
                |Superblock {
                     magic: (offset, magic),
                     ..
                 }| {
                    read::<8>(name, *offset).is_some_and(|bytes| bytes.starts_with(magic))
                },
            )
        };
        Some(match self {
            Self::Uuid(text) => spells(text, &read::<16>(name, superblock()?.uuid)?),
            Self::Label(text) => {
                let (offset, size) = superblock()?.label;
                read::<256>(name, offset)?[..size]
                    .split(|&byte| byte == 0)
                    .next()?
                    == text
            }
            Self::PartitionUuid(text) => {
                let (disk, number) = partition(name)?;
                if let Some(entry) = gpt_entry(disk, number) {
                    // The first three fields of a GUID are little-endian.
                    spells(
                        text,
                        &[3, 2, 1, 0, 5, 4, 7, 6, 8, 9, 10, 11, 12, 13, 14, 15]
                            .map(|at| entry[16 + at]),
                    )
                } else {
                    // Linux names a partition of an MBR by the disk's signature and its own number.
                    let [a, b, c, d] = read(disk, 440)?;
                    spells(text, &[d, c, b, a, number])
                }
            }
            Self::PartitionLabel(text) => {
                let entry = partition(name).and_then(|(disk, number)| gpt_entry(disk, number))?;
                let units = entry[56..]
                    .as_chunks()
                    .0
                    .iter()
                    .map(|&unit| u16::from_le_bytes(unit));
                units
                    .take_while(|&unit| unit != 0)
                    .eq(str::from_utf8(text).ok()?.encode_utf16())
            }
        })
    }
}
