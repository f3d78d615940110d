//! Programs on the translator and on the interpreter, which must agree in all state, memory and device accesses.

use std::cell::RefCell;

use vmm_translator::Options;

use crate::input::Input;
use crate::rigs::lockstep::pair::Pair;

fn pairs() -> [Option<Pair>; 3] {
    [(0, true), (0, false), (1, true)].map(|(threshold, quick_loop)| {
        Pair::new(&Options {
            threshold,
            quick_loop,
            cache_size: 0,
            ..Options::default()
        })
    })
}

/// Returns whether the program ended. A host that cannot translate has said so, and passes.
pub fn run(data: &[u8]) -> bool {
    thread_local!(static PAIRS: RefCell<[Option<Pair>; 3]> = RefCell::new(pairs()));
    let input = &mut Input(data);
    let (which, seed) = (input.index(3), input.number(3));
    PAIRS.with_borrow_mut(|pairs| {
        pairs[which]
            .as_mut()
            .is_none_or(|pair| pair.check(seed, input.0.as_chunks().0))
    })
}
