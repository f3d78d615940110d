//! A network device whose other end is the user-mode network. Its model is that of [`crate::net`].

pub mod spec;
