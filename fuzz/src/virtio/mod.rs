//! Each virtio device on each transport: its requests, malformed rings, registers, saved states and
//! the host's end.

mod guest;
mod targets;

use vmm_virtio::{Limits, Rate};

use self::guest::{Guest, Pace};
use self::targets::{BalloonTarget, Disk, HotplugTarget, Interface, Plain, Sockets};
use crate::input::Input;
use crate::jail::Jail;

fn any_rate(input: &mut Input) -> Rate {
    Rate {
        size: input.value(),
        one_time_burst: input.value(),
        refill_time_ms: input.value(),
    }
}

fn body(input: &mut Input) -> bool {
    let kind = input.below(12);
    let mut limits = Limits::default();
    let mut pace = Pace::Prompt;
    if input.one_in(4) {
        limits.bandwidth = Some(any_rate(input));
        limits.ops = Some(any_rate(input));
        pace = Pace::Any;
    }
    match kind {
        0 | 1 => Guest::run(Disk::new(input, limits), pace, input),
        2 | 3 => Guest::run(Interface::new(limits), Pace::Any, input),
        4..7 => Guest::run(Sockets::new(), Pace::Any, input),
        7 | 8 => Guest::run(BalloonTarget::new(), Pace::Any, input),
        9 => Guest::run(HotplugTarget::new(), Pace::Prompt, input),
        10 => Guest::run(Plain::entropy(limits), pace, input),
        _ => Guest::run(Plain::pmem(input, limits), pace, input),
    }
}

/// Returns whether the device answered a request.
pub fn run(data: &[u8]) -> bool {
    static JAIL: Jail = Jail::new(body, &[]);
    JAIL.run(data)
}
