//! Scattered guest memory that is read or written as one stream.
#![allow(unsafe_code, reason = "vectored I/O goes straight to guest memory")]

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use vm_memory::bitmap::{BS, Bitmap};
use vm_memory::{GuestAddress, GuestMemoryBackend, VolatileSlice};
use vmm_memory::{GuestMemory, PageTracker};
use zerocopy::{FromBytes, IntoBytes};

use crate::fault::Fault;

/// Linux takes 1,024 vectors in one call, of which one may be our own.
const MOST_PIECES: usize = 1023;
/// The offset that stands for a file's current position in `preadv2` and `pwritev2`.
const CURRENT_POSITION: i64 = -1;

/// Which way bytes move between a file and guest memory.
#[derive(Clone, Copy)]
pub enum Direction {
    ToGuest,
    FromGuest,
}

/// Where in a file a transfer happens.
#[derive(Clone, Copy)]
enum Position {
    Current,
    At(u64),
    /// Wherever the file ends at that moment.
    End,
}

impl From<Option<u64>> for Position {
    fn from(offset: Option<u64>) -> Self {
        offset.map_or(Self::Current, Self::At)
    }
}

/// Bytes that are contiguous in both the guest and the host.
#[derive(Clone, Copy)]
struct Piece<'m> {
    /// The guest-physical address.
    address: u64,
    slice: VolatileSlice<'m, BS<'m, PageTracker>>,
}

impl Piece<'_> {
    fn iovec(&self) -> libc::iovec {
        libc::iovec {
            iov_base: self.slice.ptr_guard_mut().as_ptr().cast(),
            iov_len: self.slice.len(),
        }
    }
}

/// What is left of one direction of a descriptor chain. Reading and writing consume it from the
/// front.
#[derive(Clone, Default)]
pub struct Buffers<'m> {
    /// None is empty.
    pieces: VecDeque<Piece<'m>>,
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
            let slice = slice.map_err(|_| Fault::BufferOutsideMemory)?;
            self.pieces.push_back(Piece { address, slice });
            self.len += slice.len();
            address += slice.len() as u64;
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
            .map(|piece| (piece.address, piece.slice.len() as u64))
    }

    /// Adds the pieces of `other` at the end.
    pub fn extend(&mut self, other: &Self) {
        self.pieces.extend(&other.pieces);
        self.len += other.len;
    }

    /// Takes the first piece, or as much of it as `budget` allows, and lowers that by its size.
    fn next_piece(&mut self, budget: &mut usize) -> Option<Piece<'m>> {
        if *budget == 0 {
            return None;
        }
        let mut piece = self.pieces.pop_front()?;
        if let Ok((front, rest)) = piece.slice.split_at(*budget)
            && !rest.is_empty()
        {
            self.pieces.push_front(Piece {
                address: piece.address + *budget as u64,
                slice: rest,
            });
            piece.slice = front;
        }
        *budget -= piece.slice.len();
        self.len -= piece.slice.len();
        Some(piece)
    }

    /// Splits off the first `count` bytes, or all if there are fewer.
    pub fn take(&mut self, mut count: usize) -> Self {
        let mut front = Self::default();
        while let Some(piece) = self.next_piece(&mut count) {
            front.len += piece.slice.len();
            front.pieces.push_back(piece);
        }
        front
    }

    /// Drops the first `count` bytes, or all if there are fewer.
    pub fn skip(&mut self, mut count: usize) {
        while self.next_piece(&mut count).is_some() {}
    }

    /// Like [`skip`](Self::skip), for bytes that the host's kernel has written.
    fn skip_written(&mut self, mut count: usize) {
        while let Some(Piece { slice, .. }) = self.next_piece(&mut count) {
            slice.bitmap().mark_dirty(0, slice.len());
        }
    }

    /// Copies bytes out without consuming them, and returns how many there were.
    pub fn peek(&self, bytes: &mut [u8]) -> usize {
        let mut done = 0;
        for piece in &self.pieces {
            done += piece.slice.copy_to(&mut bytes[done..]);
        }
        done
    }

    /// Consumes exactly enough to fill `bytes`.
    pub fn read_into(&mut self, bytes: &mut [u8]) -> Result<(), Fault> {
        let mut left = bytes.len();
        if left > self.len {
            return Err(Fault::ShortRequest);
        }
        let mut done = 0;
        while let Some(piece) = self.next_piece(&mut left) {
            done += piece.slice.copy_to(&mut bytes[done..]);
        }
        Ok(())
    }

    /// Consumes one structure.
    pub fn read<T: FromBytes + IntoBytes>(&mut self) -> Result<T, Fault> {
        let mut value = T::new_zeroed();
        self.read_into(value.as_mut_bytes())?;
        Ok(value)
    }

    /// Writes all of `bytes`.
    pub fn write(&mut self, mut bytes: &[u8]) -> Result<(), Fault> {
        let mut left = bytes.len();
        if left > self.len {
            return Err(Fault::NoRoomForAnswer);
        }
        while let Some(piece) = self.next_piece(&mut left) {
            piece.slice.copy_from(bytes);
            bytes = &bytes[piece.slice.len()..];
        }
        Ok(())
    }

    /// The pieces that one vectored call can take.
    fn first_pieces(&self) -> impl Iterator<Item = &Piece<'m>> {
        self.pieces.iter().take(MOST_PIECES)
    }

    /// Makes one vectored call. `spare` follows the pieces.
    fn transfer(
        &self,
        direction: Direction,
        file: BorrowedFd,
        position: Position,
        spare: Option<&mut u8>,
    ) -> io::Result<usize> {
        let spare = spare.map(|byte| libc::iovec {
            iov_base: std::ptr::from_mut(byte).cast(),
            iov_len: 1,
        });
        let vectors: Vec<_> = self.first_pieces().map(Piece::iovec).chain(spare).collect();
        let count = i32::try_from(vectors.len()).map_err(io::Error::other)?;
        let (offset, flags) = match position {
            Position::Current => (CURRENT_POSITION, 0),
            Position::At(offset) => (i64::try_from(offset).map_err(io::Error::other)?, 0),
            Position::End => (0, libc::RWF_APPEND),
        };
        let call = match direction {
            Direction::ToGuest => libc::preadv2,
            Direction::FromGuest => libc::pwritev2,
        };
        loop {
            // SAFETY: each vector is `spare`, which we hold exclusively, or a slice of guest
            // memory, which stays mapped for `'m` and holds no Rust object.
            let result = unsafe { call(file.as_raw_fd(), vectors.as_ptr(), count, offset, flags) };
            if let Ok(moved) = usize::try_from(result) {
                return Ok(moved);
            }
            let error = io::Error::last_os_error();
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error);
            }
        }
    }

    /// Reads once from a file into the buffers, and consumes what was filled.
    pub fn fill_from(&mut self, file: BorrowedFd, position: Option<u64>) -> io::Result<usize> {
        let count = self.transfer(Direction::ToGuest, file, position.into(), None)?;
        self.skip_written(count);
        Ok(count)
    }

    /// Like [`fill_from`](Self::fill_from), for a file that gives whole packets. `None` if the
    /// packet did not fit.
    pub fn fill_with_packet(&mut self, file: BorrowedFd) -> io::Result<Option<usize>> {
        let room: usize = self.first_pieces().map(|piece| piece.slice.len()).sum();
        // The host cuts a packet short without a word, so a spare byte has to show that there was
        // more.
        let count = self.transfer(Direction::ToGuest, file, Position::Current, Some(&mut 0))?;
        self.skip_written(count);
        Ok((count <= room).then_some(count))
    }

    /// Writes once from the buffers to a file, and consumes what it took.
    pub fn drain_to(&mut self, file: BorrowedFd, position: Option<u64>) -> io::Result<usize> {
        let count = self.transfer(Direction::FromGuest, file, position.into(), None)?;
        self.skip(count);
        Ok(count)
    }

    /// Like [`drain_to`](Self::drain_to), to the file's end, whoever else appends to it.
    pub fn append_to(&mut self, file: BorrowedFd) -> io::Result<usize> {
        let count = self.transfer(Direction::FromGuest, file, Position::End, None)?;
        self.skip(count);
        Ok(count)
    }
}
