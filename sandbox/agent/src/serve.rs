//! The agent's life: it waits for the host, takes its request, and answers with the status.

use core::convert::Infallible;
use core::ffi::CStr;

use vmm_init::runtime::Invocation;
use vmm_init::{services, system};

use crate::supervise::{Connections, supervise};
use crate::sys::{self, Entropy, Fd, STDERR, TimeSpec, complain};
use crate::wire::{self, Key, Settings, WaitStatus};
use crate::{container, etc, root, shares};

const HOST_CID: u32 = 2;

/// Why the command cannot be run.
#[derive(Clone, Copy)]
enum Failure {
    NoVsock,
    NoVsockTransport,
    NoConnection,
    NoSeedOrTime,
    Seed,
    Clock,
    Root(root::Failure),
}

impl Failure {
    fn message(self) -> &'static CStr {
        match self {
            Self::NoVsock => {
                c"the kernel has no vsock driver; if it is a module, use --modules DIR"
            }
            Self::NoVsockTransport => {
                c"the kernel has no virtio-vsock driver; if it is a module, use --modules DIR"
            }
            Self::NoConnection => c"cannot accept the host's connection",
            Self::NoSeedOrTime => c"the request has no seed or no time",
            Self::Seed => c"the kernel takes no new seed",
            Self::Clock => c"cannot set the clock",
            Self::Root(failure) => failure.message(),
        }
    }
}

/// The program. The host ends the machine, and takes a kernel panic for our failure.
pub fn main(mut invocation: Invocation) -> ! {
    let name = invocation.arguments.next().unwrap_or(c"");
    let mut buffer = [0; _];
    let boot_settings = system::start(name, &mut buffer);
    system::furnish();
    container::furnish();
    match wait_for_host() {
        Ok(connections) => _ = serve(boot_settings, &connections),
        Err(failure) => complain(&[failure.message()]),
    }
    sys::exit(1)
}

/// Does all that is the same for every command, so that a saved machine has it behind it.
fn wait_for_host() -> Result<Connections, Failure> {
    root::prepare().map_err(Failure::Root)?;
    let control = listen(wire::CONTROL).map_err(|_| Failure::NoVsock)?;
    let stdin = listen(wire::STDIN).map_err(|_| Failure::NoVsock)?;
    let stdout = listen(wire::STDOUT).map_err(|_| Failure::NoVsock)?;
    let stderr = listen(wire::STDERR).map_err(|_| Failure::NoVsock)?;
    announce().map_err(|_| Failure::NoVsockTransport)?;

    let accept = |listener| sys::accept(listener).map_err(|_| Failure::NoConnection);
    Ok(Connections {
        control: accept(control)?,
        stdin: accept(stdin)?,
        stdout: accept(stdout)?,
        stderr: accept(stderr)?,
    })
}

fn listen(port: u32) -> sys::Result<Fd> {
    let socket = sys::vsock_socket()?;
    sys::bind(socket, &sys::VsockAddress::new(sys::ANY_CID, port))?;
    sys::listen(socket)?;
    Ok(socket)
}

/// Tells the host that we listen.
fn announce() -> sys::Result {
    let socket = sys::vsock_socket()?;
    sys::connect(socket, &sys::VsockAddress::new(HOST_CID, wire::READY))?;
    sys::close(socket)?;
    Ok(())
}

/// Returns only when the host cannot be reached.
fn serve(boot_settings: Settings, connections: &Connections) -> sys::Result<Infallible> {
    let request = read_request(connections.control)?;
    // From here on, what goes wrong is for the user to read.
    sys::dup2(connections.stderr, STDERR)?;
    let status = run(boot_settings, request, connections)?;

    _ = sys::shut_down_writing(connections.stdout);
    _ = sys::shut_down_writing(connections.stderr);
    sys::write_all(connections.control, &status.to_bytes())?;
    loop {
        sys::poll(&mut [])?;
    }
}

fn read_request(control: Fd) -> sys::Result<Settings<'static>> {
    let mut length = [0; 4];
    sys::read_exact(control, &mut length)?;
    let request = sys::allocate(u32::from_le_bytes(length) as usize)?;
    sys::read_exact(control, request)?;
    Ok(Settings(request))
}

/// `boot_settings` are from the initramfs, and the same for all copies of a saved machine.
/// `request` is from the host, for this copy.
fn run(
    boot_settings: Settings,
    request: Settings,
    connections: &Connections,
) -> sys::Result<WaitStatus> {
    const FAILED: WaitStatus = WaitStatus::Exited(wire::FAILED);
    if let Err(failure) = prepare(request) {
        complain(&[failure.message()]);
        return Ok(FAILED);
    }
    etc::furnish(boot_settings);
    let resolver = request.get(Key::Resolver).unwrap_or(c"");
    if services::start_with_resolver(boot_settings, resolver).is_err() {
        return Ok(FAILED);
    }
    shares::hand_to_user(boot_settings, request);
    let status = supervise(request, connections)?;
    shares::flush(boot_settings);
    Ok(status)
}

/// Gives a copy of a saved machine its own randomness, the present time, and its root.
fn prepare(request: Settings) -> Result<(), Failure> {
    let seed = request.get(Key::Seed).ok_or(Failure::NoSeedOrTime)?;
    let seed = seed.to_bytes().try_into();
    let seed = seed.map_err(|_| Failure::NoSeedOrTime)?;
    let time = request.parse(Key::Time).ok_or(Failure::NoSeedOrTime)?;

    reseed(&Entropy::new(seed)).map_err(|_| Failure::Seed)?;
    sys::set_time(&TimeSpec::from_nanoseconds(time)).map_err(|_| Failure::Clock)?;
    root::enter(request).map_err(Failure::Root)
}

fn reseed(entropy: &Entropy) -> sys::Result {
    let random = sys::open_for_both(c"/dev/urandom")?;
    sys::add_entropy(random, entropy)?;
    sys::reseed(random)?;
    Ok(())
}
