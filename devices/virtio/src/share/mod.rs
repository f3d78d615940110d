//! The file system device (5.11): a directory of the host, served by FUSE requests on the device's
//! own thread.

mod answers;
mod arguments;
mod directory;
mod file_system;
mod model;
mod options;
mod protocol;
mod role;
mod saved;
mod server;
pub mod spec;
mod tree;

pub use directory::Directory;
pub use model::Share;
pub use options::{Owner, ShareOptions};
