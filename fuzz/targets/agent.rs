//! Runs [`vmm_fuzz::agent`].
#![cfg_attr(fuzzing, no_main)]

vmm_fuzz::program!(agent);
