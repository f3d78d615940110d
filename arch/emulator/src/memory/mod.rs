//! The way from an offset to a byte: segmentation, the TLB, paging, and then host memory or a device.

pub(crate) mod code;
pub(crate) mod host;
pub(crate) mod linear;
mod segmented;
pub(crate) mod stack;
pub mod tlb;
pub(crate) mod walk;
