//! Drives `tests/guests/puppet.asm`, a guest that reads and writes whatever address it is told to.
//!
//! The driver is on the host, but all its state is in the guest's memory. So a small snapshot holds
//! a guest that is in the middle of using its devices, and another process can carry on with it.

pub mod machine;
mod uses;
mod virtio;

use crate::monitor::Monitor;

// The guest's commands, and where it counts interrupts.
const WRITE: u8 = 0x80;
const CPUID_ECX: u8 = 0x40;
const COUNTS: u64 = 0x9_0000;
/// The first of the vectors that the guest counts.
const FIRST_VECTOR: u8 = 32;

/// The size of an access.
#[derive(Clone, Copy)]
enum Width {
    Byte = 1,
    Word = 2,
    Long = 4,
    Quad = 8,
}

/// A monitor whose guest is the puppet.
struct Puppet<'a> {
    monitor: &'a mut Monitor,
}

impl Puppet<'_> {
    fn command(&mut self, command: u8, address: u64, value: u64) -> u64 {
        let mut request = vec![command];
        request.extend(address.to_le_bytes());
        request.extend(value.to_le_bytes());
        self.monitor.process.send(request);
        let answer = self.monitor.process.expect("\n");
        let value = u64::from_str_radix(answer.trim(), 16);
        value.unwrap_or_else(|_| panic!("the puppet said {answer:?}"))
    }

    fn read(&mut self, address: u64, width: Width) -> u64 {
        self.command(width as u8, address, 0)
    }

    fn write(&mut self, address: u64, width: Width, value: u64) {
        self.command(WRITE | width as u8, address, value);
    }

    fn read_bytes(&mut self, address: u64, size: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        while bytes.len() < size {
            let word = self.read(address + bytes.len() as u64, Width::Quad);
            bytes.extend(word.to_le_bytes());
        }
        bytes.truncate(size);
        bytes
    }

    /// Pads the bytes with zeros, to a multiple of eight.
    fn write_bytes(&mut self, address: u64, bytes: &[u8]) {
        for (address, chunk) in (address..).step_by(8).zip(bytes.chunks(8)) {
            let mut word = [0; 8];
            word[..chunk.len()].copy_from_slice(chunk);
            self.write(address, Width::Quad, u64::from_le_bytes(word));
        }
    }

    fn cpuid_ecx(&mut self, leaf: u64) -> u64 {
        self.command(CPUID_ECX, leaf, 0)
    }

    /// How many interrupts the guest has had on a vector.
    fn interrupts(&mut self, vector: u8) -> u64 {
        self.read(COUNTS + 8 * u64::from(vector), Width::Quad)
    }
}
