//! Process 1 of a sandbox: runs the one command that the host sends, as [`wire`] describes.

mod command;
mod relay;
mod sys;
mod user;

use core::ffi::CStr;

use self::relay::Relay;
use self::sys::{Fd, MS_MOVE, MS_RDONLY, POLLIN, Pid, Poll, SIGCHLD, SIGKILL, STDERR};
use crate::services;
use crate::settings::{Key, Settings};
use crate::wire::{self, Event};

const HOST: u32 = 2;
const ROOT: &CStr = c"/mnt";

/// Says on standard error why the command cannot be run.
fn complain(parts: &[&CStr]) {
    for part in [c"vmm: "].iter().chain(parts).chain(&[c"\n"]) {
        let _ = sys::write_all(STDERR, part.to_bytes());
    }
}

/// For `map_err`.
fn because(reason: &'static CStr) -> impl FnOnce(usize) -> &'static CStr {
    move |_| reason
}

/// `/dev`, `/proc` and `/sys` are mounted. The host ends the machine, and takes a kernel panic for our failure.
pub fn main(settings: Settings) -> ! {
    match wait_for_host() {
        Ok(connections) => _ = serve(settings, connections),
        Err(reason) => complain(&[reason]),
    }
    sys::exit(1)
}

/// Does all that is the same for every command, so that a saved machine has it behind it.
fn wait_for_host() -> Result<[Fd; 4], &'static CStr> {
    let _ = sys::mkdir(c"/lower").and(sys::mkdir(c"/scratch"));
    sys::mount(c"tmpfs", c"/scratch", c"tmpfs", 0, c"size=90%")
        .and_then(|_| sys::mkdir(c"/scratch/upper").and(sys::mkdir(c"/scratch/work")))
        .map_err(because(c"the kernel has no tmpfs"))?;
    let [input, output, errors] = wire::STREAMS;
    let mut sockets = [0; 4];
    let listen = |port| {
        sys::vsock_socket().and_then(|it| sys::bind(it, port).and(sys::listen(it)).and(Ok(it)))
    };
    for (socket, port) in sockets
        .iter_mut()
        .zip([wire::CONTROL, input, output, errors])
    {
        *socket = listen(port).map_err(because(
            c"the kernel has no vsock driver; if it is a module, use --modules DIR",
        ))?;
    }
    let ready = sys::vsock_socket()
        .and_then(|socket| sys::connect(socket, HOST, wire::READY).and(sys::close(socket)));
    ready.map_err(because(
        c"the kernel has no virtio-vsock driver; if it is a module, use --modules DIR",
    ))?;
    for socket in &mut sockets {
        *socket = sys::accept(*socket).map_err(because(c"cannot accept the host's connection"))?;
    }
    Ok(sockets)
}

fn serve(settings: Settings, [control, input, output, errors]: [Fd; 4]) -> sys::Result {
    let mut length = [0; 4];
    sys::read_exact(control, &mut length)?;
    let request = sys::allocate(u32::from_le_bytes(length) as usize)?;
    sys::read_exact(control, request)?;
    let request = Settings(request);
    sys::dup2(errors, STDERR)?;
    let status = match refresh(request)
        .and_then(|()| enter_root(request))
        .map(|()| services::start(settings))
    {
        Ok(true) => supervise(request, control, [input, output, errors])?,
        failure => {
            failure
                .err()
                .into_iter()
                .for_each(|reason| complain(&[reason]));
            u32::from(wire::FAILED) << 8
        }
    };
    let _ = sys::shut_down_writing(output).and(sys::shut_down_writing(errors));
    sys::write_all(control, &status.to_le_bytes()[..2])?;
    loop {
        sys::poll(&mut [])?;
    }
}

/// Gives a copy of a saved machine its own randomness, and the present time.
fn refresh(request: Settings) -> Result<(), &'static CStr> {
    const NANOSECONDS: u64 = 1_000_000_000;
    let seed = request
        .get(Key::Seed)
        .and_then(|seed| seed.to_bytes().try_into().ok());
    let time = request
        .get(Key::Time)
        .and_then(|time| time.to_str().ok()?.parse::<u64>().ok());
    let (seed, time) = seed
        .zip(time)
        .ok_or(c"the request has no seed or no time")?;
    sys::open_for_both(c"/dev/urandom")
        .and_then(|random| {
            sys::add_entropy(random, &sys::Entropy::new(seed)).and(sys::reseed(random))
        })
        .map_err(because(c"the kernel takes no new seed"))?;
    sys::set_time(&[time / NANOSECONDS, time % NANOSECONDS])
        .map(drop)
        .map_err(because(c"cannot set the clock"))
}

/// Makes the disk the root, below a layer in memory that takes all writes.
fn enter_root(request: Settings) -> Result<(), &'static CStr> {
    let [kind, options] =
        [Key::RootType, Key::RootOptions].map(|key| request.get(key).unwrap_or(c""));
    sys::mount(c"/dev/vda", c"/lower", kind, MS_RDONLY, options).map_err(because(
        c"cannot mount the root: it is not a whole filesystem, or the kernel lacks virtio-blk, EROFS or that filesystem",
    ))?;
    sys::mount(
        c"overlay",
        ROOT,
        c"overlay",
        0,
        c"lowerdir=/lower,upperdir=/scratch/upper,workdir=/scratch/work",
    )
    .map_err(because(
        c"the kernel has no overlay filesystem; if it is a module, use --modules DIR",
    ))?;
    for (from, to) in [
        (c"/dev", c"/mnt/dev"),
        (c"/proc", c"/mnt/proc"),
        (c"/sys", c"/mnt/sys"),
    ] {
        let _ = sys::mkdir(to);
        let _ = sys::mount(from, to, c"", MS_MOVE, c"");
    }
    sys::chdir(ROOT)
        .and_then(|_| sys::mount(c".", c"/", c"", MS_MOVE, c""))
        .and_then(|_| sys::chroot(c"."))
        .map_err(because(c"cannot enter the root"))?;
    let _ = sys::mkdir(c"/tmp").and_then(|_| sys::change_mode(c"/tmp", 0o1777));
    let hosts = b"127.0.0.1 localhost vmm\n::1 localhost\n";
    let _ = sys::create(c"/etc/hosts")
        .and_then(|file| sys::write_all(file, hosts).and(sys::close(file)));
    Ok(())
}

/// Runs the command and carries its streams. Returns its wait status.
fn supervise(request: Settings, control: Fd, [input, output, errors]: [Fd; 3]) -> sys::Result<u32> {
    let child_ended = 1 << (SIGCHLD - 1);
    let children = sys::set_blocked_signals(&child_ended).and(sys::signal_fd(&child_ended))?;
    let child = command::start(request)?;
    let mut relays = [
        Relay::new(Some(input), child.input, child.terminal.is_some())?,
        Relay::new(Some(child.output), output, false)?,
        Relay::new(child.errors, errors, false)?,
    ];
    let (mut status, mut control) = (None, Some(control));
    loop {
        if let Some(status) = status.filter(|_| relays[1..].iter().all(Relay::is_done)) {
            return Ok(status);
        }
        let [a, b, c] = relays.each_ref().map(Relay::interest);
        let mut polls = [
            a,
            b,
            c,
            control.map(|fd| (fd, POLLIN)),
            Some((children, POLLIN)),
        ]
        .map(Poll::new);
        let _ = sys::poll(&mut polls);
        relays
            .iter_mut()
            .zip(polls)
            .filter(|(_, poll)| poll.happened != 0)
            .for_each(|(relay, _)| relay.advance());
        if polls[3].happened != 0 {
            control =
                control.filter(|&control| take_event(control, child.pid, child.terminal).is_ok());
        }
        if polls[4].happened != 0 {
            sys::read(children, &mut [0; 128])?;
            let mut word = 0;
            while let Ok(pid @ 1..) = sys::reap_status(&mut word) {
                status = status.or((pid == child.pid).then_some(word));
            }
            // What the command leaves running would hold its streams open.
            let _ = status.map(|_| sys::signal_all(SIGKILL));
        }
    }
}

fn take_event(control: Fd, child: Pid, terminal: Option<Fd>) -> sys::Result {
    /// SIGHUP, SIGINT and SIGQUIT come from a terminal, which sends them to a whole process group.
    const LAST_FOR_GROUP: u8 = 3;
    let mut bytes = [0; 5];
    sys::read_exact(control, &mut bytes)?;
    let _ = match (Event::from_bytes(bytes), terminal) {
        (Event::Signal(number @ ..=LAST_FOR_GROUP), _) => {
            sys::kill(child.wrapping_neg(), number.into())
                .or_else(|_| sys::kill(child, number.into()))
        }
        (Event::Signal(number), _) => sys::kill(child, number.into()),
        (Event::Resize { rows, columns }, Some(terminal)) => {
            sys::set_window_size(terminal, &[rows, columns, 0, 0])
        }
        (Event::Resize { .. }, None) => Ok(0),
    };
    Ok(())
}
