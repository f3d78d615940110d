//! The way into the kernel.

use super::Result;

/// Makes a call with these arguments, and zeros after them.
///
/// # Safety
/// Every pointer among the arguments must be valid for what the call does with it.
pub unsafe fn call<const N: usize>(number: usize, given: [usize; N]) -> Result<usize> {
    const MAX_ERRNO: usize = 4095;
    let argument = |index: usize| given.get(index).copied().unwrap_or(0);
    let result: usize;
    // SAFETY: the caller vouches for the arguments, and the kernel changes only the registers named
    // here.
    unsafe {
        core::arch::asm!(
            "syscall",
            inlateout("rax") number => result,
            in("rdi") argument(0),
            in("rsi") argument(1),
            in("rdx") argument(2),
            in("r10") argument(3),
            in("r8") argument(4),
            lateout("rcx") _,
            lateout("r11") _,
            options(nostack),
        );
    }
    if result >= MAX_ERRNO.wrapping_neg() {
        return Err(result.wrapping_neg());
    }
    Ok(result)
}

/// Declares calls whose arguments are numbers, C strings, and references of the size that the call
/// expects. Each line is a signature, the call's name in [`number`](super::number), and its
/// arguments.
#[macro_export]
macro_rules! calls {
    ($($name:ident($($parameter:ident: $type:ty),*) = $number:ident [$($argument:expr),*];)*) => {$(
        #[doc = concat!("Calls `", stringify!($number), "`.")]
        pub fn $name($($parameter: $type),*) -> $crate::sys::Result<usize> {
            let arguments = [$($argument),*];
            // SAFETY: each pointer comes from a live reference that covers what the kernel reads or
            // writes there.
            unsafe { $crate::sys::call($crate::sys::number::$number, arguments) }
        }
    )*};
}

/// The address of what the kernel is to read.
pub fn at<T: ?Sized>(value: &T) -> usize {
    core::ptr::from_ref(value).cast::<u8>().expose_provenance()
}

/// The address of what the kernel is to write.
pub fn at_mut<T: ?Sized>(value: &mut T) -> usize {
    core::ptr::from_mut(value).cast::<u8>().expose_provenance()
}
