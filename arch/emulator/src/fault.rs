//! Why an instruction did not complete.

use std::num::NonZeroU64;

use vmm_x86::exception;
use vmm_x86::segment::selector::RPL;

/// An exception with its error code, packed so that a handler's result fits in one register.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Fault(NonZeroU64);

impl Fault {
    const VALID: u64 = 1 << 8;
    const COMMITTED: u64 = 1 << 9;
    const CODE_SHIFT: u32 = 32;
    /// The EXT bit of the error code.
    const EXTERNAL: u64 = 1 << Self::CODE_SHIFT;

    pub(crate) const DE: Self = Self::new(exception::DE);
    pub(crate) const UD: Self = Self::new(exception::UD);
    pub(crate) const NM: Self = Self::new(exception::NM);
    pub(crate) const SS0: Self = Self::new(exception::SS);
    pub(crate) const GP0: Self = Self::new(exception::GP);
    pub(crate) const AC0: Self = Self::new(exception::AC);
    /// Not an exception: the processor cannot go on, and `Cpu::stop` says why.
    pub(crate) const STOP: Self = Self::new(0xff);

    /// An exception whose error code, if it has one, is zero.
    pub(crate) const fn new(vector: u8) -> Self {
        Self::with_code(vector, 0)
    }

    pub(crate) const fn with_code(vector: u8, code: u32) -> Self {
        Self::from_bits((code as u64) << Self::CODE_SHIFT | vector as u64)
    }

    /// An exception whose error code names a selector.
    pub(crate) const fn selector(vector: u8, selector: u16) -> Self {
        Self::with_code(vector, (selector & !RPL) as u32)
    }

    const fn from_bits(bits: u64) -> Self {
        Self(NonZeroU64::new(bits | Self::VALID).expect("a bit is set"))
    }

    pub(crate) const fn vector(self) -> u8 {
        self.0.get() as u8
    }

    pub(crate) const fn code(self) -> u32 {
        (self.0.get() >> Self::CODE_SHIFT) as u32
    }

    /// The same fault, met while an event from outside the program was being delivered (SDM vol. 3,
    /// 6.13).
    pub(crate) const fn external(self) -> Self {
        match self.vector() {
            exception::TS..=exception::GP => Self::from_bits(self.0.get() | Self::EXTERNAL),
            _ => self,
        }
    }

    /// The same fault, raised in the new task after a task switch. RIP is not to be rewound.
    pub(crate) const fn committed(self) -> Self {
        Self::from_bits(self.0.get() | Self::COMMITTED)
    }

    pub(crate) const fn is_committed(self) -> bool {
        self.0.get() & Self::COMMITTED != 0
    }
}

impl std::fmt::Debug for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Fault({}, {:#x})", self.vector(), self.code())
    }
}

/// An exception that an instruction raised and that has not been delivered. CR2 and DR6 describe it
/// already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exception {
    /// One of the constants of [`vmm_x86::exception`].
    pub vector: u8,
    /// The code to push, if the exception has one in the current mode.
    pub error_code: Option<u32>,
}
