//! A guest, a host and the peers beyond it, with either router between the first two.
//!
//! ```text
//! guest ── host ── far ── (198.51.100.0/24 and 2001:db8:1::/64, where nobody is)
//! ```

use std::fmt::Debug;
use std::fs::File;
use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixDatagram;
use std::panic::resume_unwind;
use std::sync::Once;
use std::thread;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use vmm_confine::Confinement;
use vmm_rigs::frames::VIRTIO_HEADER_SIZE;
use vmm_testkit::{PATIENCE, output, shell, until};
use vmm_usernet::{Config, GATEWAY, GATEWAY_V6, GUEST, GUEST_MAC, GUEST_V6, MTU, UserNet};

/// The host's first address, and its second.
pub const HOST: [&str; 2] = ["203.0.113.1", "203.0.113.9"];
/// The host's port that leads to [`SERVED`], in both protocols.
pub const PUBLISHED: u16 = 8000;
pub const SERVED: u16 = 80;

const EVERYWHERE: &str = "cd /proc/sys/net
    echo 0 >ipv6/conf/default/accept_dad; echo 0 >ipv6/conf/default/router_solicitation_delay
    echo 0 >ipv4/icmp_ratemask; echo >ipv6/icmp/ratemask; echo 0 >ipv6/icmp/ratelimit
    echo 0 0 >ipv4/ping_group_range
    ip link set lo up";
const FORWARD: &str = "echo 1 >/proc/sys/net/ipv4/ip_forward
    echo 1 >/proc/sys/net/ipv6/conf/all/forwarding";
const HOSTS_OUTSIDE: &str = "ip link set out up
    ip addr add 203.0.113.1/24 dev out; ip addr add 203.0.113.9/24 dev out
    ip addr add 2001:db8::1/64 dev out nodad
    ip route add 198.51.100.0/24 via 203.0.113.2; ip route add 2001:db8:1::/64 via 2001:db8::2";
/// Of the addresses beyond it, the first three are refused, each for another reason.
const FAR: &str = "ip link set in up
    ip addr add 203.0.113.2/24 dev in; ip addr add 203.0.113.3/24 dev in
    ip addr add 2001:db8::2/64 dev in nodad; ip addr add 2001:db8::3/64 dev in nodad preferred_lft 0
    ip link add beyond type veth peer name nowhere; ip link set beyond up; ip link set nowhere up
    ip route add 198.51.100.0/24 dev beyond; ip route add 2001:db8:1::/64 dev beyond
    n=0; for reason in net-unreachable host-unreachable admin-prohibited; do
        iptables -A FORWARD -d 198.51.100.$((n += 1)) -j REJECT --reject-with icmp-$reason
    done
    n=0; for reason in no-route addr-unreachable adm-prohibited; do
        ip6tables -A FORWARD -d 2001:db8:1::$((n += 1)) -j REJECT --reject-with icmp6-$reason
    done";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Version {
    V4,
    V6,
}

impl Version {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    fn pick(self, v4: &str, v6: &str) -> IpAddr {
        let text = if self == Self::V4 { v4 } else { v6 };
        text.parse().unwrap()
    }

    pub fn any(self) -> IpAddr {
        self.pick("0.0.0.0", "::")
    }

    pub fn peer(self) -> IpAddr {
        self.pick("203.0.113.2", "2001:db8::2")
    }

    pub fn other_peer(self) -> IpAddr {
        self.pick("203.0.113.3", "2001:db8::3")
    }

    /// An address behind the peers, which they route to.
    pub fn beyond(self, number: u8) -> IpAddr {
        let v4 = format!("198.51.100.{number}");
        self.pick(&v4, &format!("2001:db8:1::{number}"))
    }

    /// An address to which the host has no route.
    pub fn unrouted(self) -> IpAddr {
        self.pick("192.0.2.1", "2001:db8:2::1")
    }
}

pub struct Namespace {
    name: String,
    file: File,
}

impl Namespace {
    fn new(name: String) -> Self {
        static OWN_DIRECTORY: Once = Once::new();
        OWN_DIRECTORY.call_once(|| _ = output(&mut shell("mount -t tmpfs run /run")));
        output(&mut shell(&format!("ip netns add {name}")));
        let file = File::open(format!("/run/netns/{name}")).unwrap();
        let namespace = Self { name, file };
        namespace.run(EVERYWHERE);
        namespace
    }

    /// Runs `body` on a thread in the namespace. The sockets that it makes stay there.
    pub fn enter<T: Send>(&self, body: impl FnOnce() -> T + Send) -> T {
        thread::scope(|scope| {
            let thread = scope.spawn(|| {
                let kind = Some(LinkNameSpaceType::Network);
                move_into_link_name_space(self.file.as_fd(), kind).unwrap();
                body()
            });
            thread.join().unwrap_or_else(|panic| resume_unwind(panic))
        })
    }

    pub fn run(&self, script: &str) -> String {
        self.enter(|| output(&mut shell(script)))
    }

    pub fn listen(&self, address: IpAddr, port: u16) -> TcpListener {
        self.enter(|| TcpListener::bind((address, port)).unwrap())
    }

    pub fn connect(&self, address: SocketAddr) -> std::io::Result<TcpStream> {
        let stream = self.enter(|| TcpStream::connect_timeout(&address, PATIENCE))?;
        Ok(patient(stream))
    }

    pub fn bind(&self, address: IpAddr, port: u16) -> UdpSocket {
        let socket = self.enter(|| UdpSocket::bind((address, port)).unwrap());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }
}

fn patient(stream: TcpStream) -> TcpStream {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream
}

pub fn accept(listener: &TcpListener) -> TcpStream {
    let socket = socket2::SockRef::from(listener);
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    patient(listener.accept().unwrap().0)
}

/// Waits until the next hop that speaks TCP has acknowledged all that was written.
#[allow(unsafe_code, reason = "no library wraps this ioctl")]
pub fn await_acknowledgment(stream: &TcpStream) {
    until("all is acknowledged", || {
        let mut count: libc::c_int = 0;
        // SAFETY: the call writes one `int`, which `count` is.
        let result = unsafe { libc::ioctl(stream.as_raw_fd(), libc::TIOCOUTQ, &raw mut count) };
        assert_eq!(result, 0);
        count == 0
    });
}

/// Makes `eth0`, a TAP device. Its kernel completes and checks all checksums.
#[allow(unsafe_code, reason = "no library wraps this ioctl")]
fn open_tap() -> File {
    let mut options = File::options();
    let tap = options.read(true).write(true).open("/dev/net/tun").unwrap();
    let mut ifr_name = [0; libc::IFNAMSIZ];
    ifr_name[..4].copy_from_slice(&b"eth0".map(u8::cast_signed));
    let ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI).try_into().unwrap();
    let mut request = libc::ifreq {
        ifr_name,
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_flags },
    };
    // SAFETY: the request is of the type that the call takes, and outlives it.
    let result = unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, &raw mut request) };
    assert_eq!(result, 0, "{}", std::io::Error::last_os_error());
    tap
}

/// Carries frames between the two, as the network device would.
fn join(mut tap: File, link: UnixDatagram) {
    let mut taps_reader = tap.try_clone().unwrap();
    let links_writer = link.try_clone().unwrap();
    thread::spawn(move || {
        let mut frame = vec![0; 1 << 16];
        while let Ok(size) = taps_reader.read(&mut frame[VIRTIO_HEADER_SIZE..]) {
            _ = links_writer.send(&frame[..VIRTIO_HEADER_SIZE + size]);
        }
    });
    thread::spawn(move || {
        let mut frame = vec![0; 1 << 16];
        while let Ok(size) = link.recv(&mut frame) {
            _ = tap.write(&frame[VIRTIO_HEADER_SIZE..size]);
        }
    });
}

pub struct World {
    pub guest: Namespace,
    pub host: Namespace,
    pub far: Namespace,
    /// The router, if it is ours.
    pub network: Option<UserNet>,
}

impl World {
    fn without_router(name: &str) -> Self {
        let [guest, host, far] =
            ["guest", "host", "far"].map(|part| Namespace::new(format!("{name}-{part}")));
        let cable = format!("ip link add out type veth peer name in netns {}", far.name);
        host.run(&format!("{cable}\n{HOSTS_OUTSIDE}"));
        far.run(&format!("{FORWARD}\n{FAR}"));
        Self {
            guest,
            host,
            far,
            network: None,
        }
    }

    fn raise_guest(&self) {
        self.guest.run(&format!(
            "ip link set eth0 up; ip addr add {GUEST}/24 dev eth0
            ip route add default via {GATEWAY}"
        ));
    }

    /// The reference, set up as for a container.
    pub fn with_kernels_nat() -> Self {
        let world = Self::without_router("kernel");
        world.host.run(&format!(
            "{FORWARD}
            ip link add inside type veth peer name eth0 netns {}; ip link set inside up
            ip addr add {GATEWAY}/24 dev inside; ip addr add {GATEWAY_V6}/64 dev inside nodad
            iptables -t nat -A POSTROUTING -o out -j MASQUERADE
            ip6tables -t nat -A POSTROUTING -o out -j MASQUERADE
            for protocol in tcp udp; do
                iptables -t nat -A PREROUTING -i out -p $protocol --dport {PUBLISHED} \
                    -j DNAT --to {GUEST}:{SERVED}
            done",
            world.guest.name
        ));
        world.raise_guest();
        world.guest.run(&format!(
            "ip addr add {GUEST_V6}/64 dev eth0 nodad; ip route add default via {GATEWAY_V6}"
        ));
        world
    }

    /// Our network, under its seccomp filter.
    pub fn with_ours(allow: &[&str]) -> Self {
        let mut world = Self::without_router("ours");
        let publish = [
            format!("0.0.0.0:{PUBLISHED}:{SERVED}"),
            format!("0.0.0.0:{PUBLISHED}:{SERVED}/udp"),
            format!("[::]:{}:{SERVED}/udp", PUBLISHED + 1),
        ];
        let config = Config {
            allow: allow.iter().map(|rule| rule.parse().unwrap()).collect(),
            publish: publish.map(|rule| rule.parse().unwrap()).into(),
            resolver: None,
        };
        let (network, link) = world.host.enter(|| {
            let sockets = UserNet::open(&config).unwrap();
            UserNet::start(sockets, &Confinement::built_in()).unwrap()
        });
        world.network = Some(network);
        join(world.guest.enter(open_tap), link);
        let mac = GUEST_MAC.map(|byte| format!("{byte:02x}")).join(":");
        let prepare = format!("ip link set eth0 address {mac} mtu {MTU} txqueuelen 10000");
        world.guest.run(&prepare);
        world.raise_guest();
        until("the guest has configured IPv6 by itself", || {
            let routes = world.guest.run("ip -6 route show table all");
            routes.contains("default via") && routes.contains(&format!("local {GUEST_V6} "))
        });
        world
    }

    /// A connection from the guest to a peer: the guest's end, and the peer's.
    pub fn connection(&self, version: Version) -> (TcpStream, TcpStream) {
        let listener = self.far.listen(version.peer(), 0);
        let guest = self.guest.connect(listener.local_addr().unwrap()).unwrap();
        (guest, accept(&listener))
    }
}

/// Runs each case behind both routers, and requires that the same is observed.
pub fn compare<C, O>(cases: impl IntoIterator<Item = C>, run: impl Fn(&World, &C) -> O + Sync)
where
    C: Debug + Sync,
    O: Debug + PartialEq + Send,
{
    let reference = World::with_kernels_nat();
    let ours = World::with_ours(&[]);
    for case in cases {
        let (expected, observed) = thread::scope(|scope| {
            let expected = scope.spawn(|| run(&reference, &case));
            let observed = scope.spawn(|| run(&ours, &case));
            (expected.join(), observed.join())
        });
        let expected = expected.unwrap_or_else(|_| panic!("the reference has failed {case:?}"));
        let observed = observed.unwrap_or_else(|_| panic!("our network has failed {case:?}"));
        assert_eq!(observed, expected, "ours and the kernel's, in {case:?}");
    }
}

/// The seeds of a random test that takes `usual` in CI.
pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    let factor = if vmm_testkit::full_run() { 20 } else { 1 };
    0..usual * factor
}

/// Bytes that follow from their count.
pub fn bytes(size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(size as u64).fill(&mut bytes);
    bytes
}
