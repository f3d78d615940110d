//! What goes to the processors, and who takes it there.

/// A message-signalled interrupt (SDM vol. 3, 12.11).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Msi {
    /// The destination and its mode.
    pub address: u64,
    /// The vector, the delivery mode and the trigger mode.
    pub data: u32,
}

/// The processors' local APICs, which belong to the engine. No method may call back into
/// [`Interrupts`](super::Interrupts).
pub trait LocalApics: Send + Sync {
    /// Delivers a message.
    fn send(&self, message: Msi);
    /// Names the I/O APIC's level-triggered pins with their messages, whenever they change. The
    /// engine must pass the EOIs of these vectors to
    /// [`end_of_interrupt`](super::Interrupts::end_of_interrupt).
    fn set_level_routes(&self, routes: &[(u32, Msi)]);
    /// Says that [`intr`](super::Interrupts::intr) has become true, so that the first processor
    /// should look.
    fn intr_raised(&self);
}
