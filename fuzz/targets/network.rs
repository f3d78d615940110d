//! Runs [`vmm_fuzz::network`].
#![cfg_attr(fuzzing, no_main)]

vmm_fuzz::program!(network);
