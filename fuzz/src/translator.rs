//! Programs on the translator and on the interpreter, which must agree in all state, memory and
//! device accesses.

use std::cell::RefCell;

use vmm_rigs::lockstep::pair::{Outcome, Pair};
use vmm_translator::Options;

use crate::input::Input;

fn pairs() -> [Option<Pair>; 3] {
    let pair = |threshold, quick_loop| {
        Pair::new(&Options {
            threshold,
            quick_loop,
            cache_size: 0,
            ..Options::default()
        })
    };
    [pair(0, true), pair(0, false), pair(1, true)]
}

/// Returns whether the program ended. A host that cannot translate has said so, and passes.
pub fn run(data: &[u8]) -> bool {
    thread_local!(static PAIRS: RefCell<[Option<Pair>; 3]> = RefCell::new(pairs()));
    let input = &mut Input(data);
    let which = input.index(3);
    let seed = input.number(3);
    let (genes, _) = input.0.as_chunks();
    PAIRS.with_borrow_mut(|pairs| match &mut pairs[which] {
        Some(pair) => pair.check(seed, genes) == Outcome::Ended,
        None => true,
    })
}
