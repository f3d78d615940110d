//! The file system device (5.11): a directory or a file of the host, served by FUSE requests on the
//! device's own thread.

mod answers;
mod arguments;
mod directory;
mod file_system;
mod guest_cache;
mod host_file;
mod inode_numbers;
mod lone_file;
mod model;
mod options;
mod owners;
mod protocol;
mod role;
mod saved;
mod server;
pub mod spec;
mod tree;
mod xattr_names;

pub use directory::Directory;
pub use model::Share;
pub use options::{Owner, ShareOptions};
