//! The network against its reference, Linux's own NAT. The host's kernel plays the guest, the peers
//! and the reference, each in a network namespace.

mod datagrams;
mod ending;
mod errors;
mod guards;
mod load;
mod streams;
mod world;
