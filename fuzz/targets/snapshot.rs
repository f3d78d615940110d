//! Runs [`vmm_fuzz::snapshot`].
#![cfg_attr(fuzzing, no_main)]

vmm_fuzz::program!(snapshot);
