//! The rigs of other crates' tests.
#![allow(dead_code, reason = "those tests use more of them")]

#[path = "../../arch/emulator/tests/conformance"]
pub mod emulator {
    pub mod features;
    pub mod forms;
    #[path = "../../examples/vectors/machine.rs"]
    pub mod machine;
    pub mod rig;
    pub mod values;
}

#[path = "../../arch/translator/tests/lockstep"]
pub mod lockstep {
    mod machine;
    pub mod pair;
    mod program;
}
