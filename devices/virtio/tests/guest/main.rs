//! The virtio devices, driven through the buses as a guest would, on a simulated clock.
#![allow(
    clippy::cast_possible_truncation,
    reason = "tests write small numbers into registers of many widths"
)]

mod block;
mod host;
mod limits;
mod memory;
mod net;
mod queues;
mod saving;
mod share;
mod vsock;
