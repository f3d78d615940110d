//! Runs [`vmm_fuzz::share`].
#![cfg_attr(fuzzing, no_main)]

vmm_fuzz::program!(share);
