//! How a machine ended.

/// How a machine ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The guest powered off.
    PoweredOff,
    /// The guest asked for a reset.
    Reset,
    /// The user typed the escape sequence, or the debugger killed the guest.
    Quit,
    /// The guest wrote this to `isa-debug-exit`.
    DebugExit(u32),
    /// The guest's kernel panicked, or a vCPU could not go on. The report for the user may have
    /// several lines.
    Failed(String),
}
