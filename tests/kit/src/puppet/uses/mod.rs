//! One use of each kind of device, with the layouts of virtio 1.2.

pub mod disk;
pub mod memory;
pub mod net;
pub mod share;
pub mod vsock;

use super::Puppet;
use super::virtio::Device;

pub fn draw_entropy(guest: &mut Puppet, device: Device) {
    let first = device.queue(0).call(guest, &[], 16);
    let second = device.queue(0).call(guest, &[], 16);
    assert_ne!(first, second);
}
