//! An x86-64 microVM monitor that runs with KVM and without it.

#[expect(dead_code, reason = "the machine that uses the console comes next")]
mod console;
#[expect(dead_code, reason = "the machine that drives engines comes next")]
mod engine;
