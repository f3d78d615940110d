//! Runs [`vmm_fuzz::api`].
#![cfg_attr(fuzzing, no_main)]

vmm_fuzz::program!(api);
