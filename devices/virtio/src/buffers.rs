//! Scattered guest memory that is read or written as one stream.
#![allow(unsafe_code, reason = "vectored I/O goes straight to guest memory")]

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use vm_memory::bitmap::{BS, Bitmap};
use vm_memory::{GuestAddress, GuestMemoryBackend, VolatileSlice};
use vmm_memory::{GuestMemory, PageTracker};

use crate::Fault;

/// Linux takes 1,024 vectors in one call, of which one may be our own.
const MOST_PIECES: usize = 1023;

type Slice<'m> = VolatileSlice<'m, BS<'m, PageTracker>>;

/// What is left of one direction of a descriptor chain. Reading and writing consume it from the front.
#[derive(Clone, Default)]
pub struct Buffers<'m> {
    /// None is empty. Each has its guest-physical address.
    pieces: VecDeque<(u64, Slice<'m>)>,
    len: usize,
}

impl<'m> Buffers<'m> {
    pub(crate) fn push(
        &mut self,
        memory: &'m GuestMemory,
        mut address: u64,
        len: usize,
    ) -> Result<(), Fault> {
        for slice in memory.get_slices(GuestAddress(address), len) {
            let slice = slice.map_err(|_| Fault("a buffer lies outside memory"))?;
            self.pieces.push_back((address, slice));
            (address, self.len) = (address + slice.len() as u64, self.len + slice.len());
        }
        Ok(())
    }

    /// The bytes that are left.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether nothing is left.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The guest-physical address and the size of each piece.
    pub fn ranges(&self) -> impl Iterator<Item = (u64, u64)> {
        self.pieces
            .iter()
            .map(|(address, slice)| (*address, slice.len() as u64))
    }

    /// Adds the pieces of `other` at the end.
    pub fn extend(&mut self, other: &Self) {
        self.pieces.extend(&other.pieces);
        self.len += other.len;
    }

    /// Takes up to `count` bytes off the front, and shows each piece of them to `visit`.
    fn consume(&mut self, mut count: usize, mut visit: impl FnMut(u64, Slice<'m>)) {
        while let Some((address, slice)) = self.pieces.pop_front_if(|_| count != 0) {
            let taken = match slice.split_at(count) {
                Ok((taken, rest)) if !rest.is_empty() => {
                    self.pieces.push_front((address + count as u64, rest));
                    taken
                }
                _ => slice,
            };
            (count, self.len) = (count - taken.len(), self.len - taken.len());
            visit(address, taken);
        }
    }

    /// Splits off the first `count` bytes, or all if there are fewer.
    pub fn take(&mut self, count: usize) -> Self {
        let mut front = Self {
            pieces: VecDeque::new(),
            len: count.min(self.len),
        };
        self.consume(count, |address, slice| {
            front.pieces.push_back((address, slice))
        });
        front
    }

    /// Copies bytes out without consuming them, and returns how many there were.
    pub fn peek(&self, bytes: &mut [u8]) -> usize {
        self.pieces.iter().fold(0, |done, (_, slice)| {
            done + slice.copy_to(&mut bytes[done..])
        })
    }

    /// Consumes exactly enough to fill `bytes`.
    pub fn read_into(&mut self, bytes: &mut [u8]) -> Result<(), Fault> {
        if bytes.len() > self.len {
            return Err(Fault("a request is too short"));
        }
        let mut done = 0;
        self.consume(bytes.len(), |_, slice| {
            done += slice.copy_to(&mut bytes[done..])
        });
        Ok(())
    }

    /// Consumes `N` bytes.
    pub fn read<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        let mut bytes = [0; N];
        self.read_into(&mut bytes).map(|()| bytes)
    }

    /// Writes all of `bytes`.
    pub fn write(&mut self, mut bytes: &[u8]) -> Result<(), Fault> {
        if bytes.len() > self.len {
            return Err(Fault("a buffer is too short for the answer"));
        }
        self.consume(bytes.len(), |_, slice| {
            slice.copy_from(bytes);
            bytes = &bytes[slice.len()..];
        });
        Ok(())
    }

    /// Makes one vectored call, at `position` in the file or else at its current one. `spare` follows the pieces.
    fn transfer(
        &self,
        file: BorrowedFd,
        position: Option<u64>,
        to_guest: bool,
        spare: &mut [u8],
    ) -> io::Result<usize> {
        let iovec = |(_, slice): &(u64, Slice)| libc::iovec {
            iov_base: slice.ptr_guard_mut().as_ptr().cast(),
            iov_len: slice.len(),
        };
        let spare = (!spare.is_empty()).then(|| libc::iovec {
            iov_base: spare.as_mut_ptr().cast(),
            iov_len: spare.len(),
        });
        let vectors: Vec<_> = self
            .pieces
            .iter()
            .take(MOST_PIECES)
            .map(iovec)
            .chain(spare)
            .collect();
        let count = i32::try_from(vectors.len()).map_err(io::Error::other)?;
        let position = position
            .map_or(Ok(-1), i64::try_from)
            .map_err(io::Error::other)?;
        let call = if to_guest {
            libc::preadv2
        } else {
            libc::pwritev2
        };
        loop {
            // SAFETY: each vector is `spare`, which we hold exclusively, or a slice of guest memory, which stays mapped
            // for `'m` and holds no Rust object.
            let result = unsafe { call(file.as_raw_fd(), vectors.as_ptr(), count, position, 0) };
            match usize::try_from(result).map_err(|_| io::Error::last_os_error()) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => return outcome,
            }
        }
    }

    /// Reads once from a file into the buffers, and consumes what was filled.
    pub fn fill_from(&mut self, file: BorrowedFd, position: Option<u64>) -> io::Result<usize> {
        let count = self.transfer(file, position, true, &mut [])?;
        self.consume(count, |_, slice| slice.bitmap().mark_dirty(0, slice.len()));
        Ok(count)
    }

    /// Like [`fill_from`](Self::fill_from), for a file that gives whole packets. `None` if the packet did not fit.
    pub fn fill_with_packet(&mut self, file: BorrowedFd) -> io::Result<Option<usize>> {
        let room: usize = self
            .pieces
            .iter()
            .take(MOST_PIECES)
            .map(|(_, slice)| slice.len())
            .sum();
        // The host cuts a packet short without a word, so a spare byte has to show that there was more.
        let count = self.transfer(file, None, true, &mut [0])?;
        self.consume(count, |_, slice| slice.bitmap().mark_dirty(0, slice.len()));
        Ok((count <= room).then_some(count))
    }

    /// Writes once from the buffers to a file, and consumes what it took.
    pub fn drain_to(&mut self, file: BorrowedFd, position: Option<u64>) -> io::Result<usize> {
        let count = self.transfer(file, position, false, &mut [])?;
        self.consume(count, |_, _| ());
        Ok(count)
    }
}
