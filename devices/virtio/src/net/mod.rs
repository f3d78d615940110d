//! The network device (5.1). Frames move between guest memory and the host's descriptor without a
//! copy here.

mod model;
mod room;
mod saved;
pub mod spec;
mod tap;
mod wire;

pub use model::{Interceptor, Net, NetOptions};
pub use tap::Tap;
