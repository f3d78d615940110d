//! Runs [`vmm_fuzz::kernel`].
#![cfg_attr(fuzzing, no_main)]

vmm_fuzz::program!(kernel);
