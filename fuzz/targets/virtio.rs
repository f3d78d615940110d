//! Runs [`vmm_fuzz::virtio`].
#![cfg_attr(fuzzing, no_main)]

vmm_fuzz::program!(virtio);
