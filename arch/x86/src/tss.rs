//! The offsets of fields in a task-state segment (SDM vol. 3, 8.2.1, 8.6 and 8.7).

/// The selector of the previous task, in a 16-bit or a 32-bit TSS.
pub const PREVIOUS_TASK_LINK: u64 = 0;
/// IP in a 16-bit TSS, which the other registers follow.
pub const IP: u64 = 0x0e;
/// The least limit of a 16-bit TSS.
pub const LIMIT16: u32 = 0x2b;

/// CR3 in a 32-bit TSS.
pub const CR3: u64 = 0x1c;
/// EIP in a 32-bit TSS, which the other registers follow.
pub const EIP: u64 = 0x20;
/// The byte of a 32-bit TSS whose lowest bit asks for a debug trap.
pub const TRAP: u64 = 0x64;
/// The offset of the I/O bitmap, in a 32-bit or a 64-bit TSS.
pub const IO_MAP_BASE: u64 = 0x66;
/// The least limit of a 32-bit or a 64-bit TSS.
pub const LIMIT: u32 = 0x67;

/// RSP0 in a 64-bit TSS, which RSP1 and RSP2 follow.
pub const RSP0: u64 = 0x04;
/// IST1 in a 64-bit TSS, which IST2 to IST7 follow.
pub const IST1: u64 = 0x24;
