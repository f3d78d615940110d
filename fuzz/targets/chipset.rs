//! Runs [`vmm_fuzz::chipset`].
#![cfg_attr(fuzzing, no_main)]

vmm_fuzz::program!(chipset);
