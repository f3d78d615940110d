//! The network device (5.1). Frames move between guest memory and the host's descriptor without a
//! copy here.

mod model;
mod saved;
mod tap;

pub use model::{Interceptor, Net, NetOptions};
pub use tap::Tap;
