//! Runs [`vmm_fuzz::image`].
#![cfg_attr(fuzzing, no_main)]

vmm_fuzz::program!(image);
