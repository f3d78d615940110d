//! Runs [`vmm_fuzz::translator`].
#![cfg_attr(fuzzing, no_main)]

vmm_fuzz::program!(translator);
