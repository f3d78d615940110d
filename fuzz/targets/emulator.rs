//! Runs [`vmm_fuzz::emulator`].
#![cfg_attr(fuzzing, no_main)]

vmm_fuzz::program!(emulator);
