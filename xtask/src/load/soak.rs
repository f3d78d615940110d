//! Two machines under steady traffic: one with the API and a TAP device, and one with the
//! user-mode network and a share.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use vmm_testkit::api::{Client, json};
use vmm_testkit::monitor::Monitor;
use vmm_testkit::usage::{Usage, cpu_time};
use vmm_testkit::{Process, assets, net};

use super::guest::{self, BOOT_ARGS, MEMORY_MIB, READY, SECTOR};

const PERIOD: Duration = Duration::from_millis(500);
const SAVE_EVERY: usize = 60;
const BLOCK: usize = 64 << 10;
const BLOCKS: usize = 64;
const PATIENCE: Duration = Duration::from_secs(300);
const METADATA: &str = "169.254.77.1";
/// The kernel then touches all its memory as it boots, so whatever becomes resident later is the
/// monitor's.
const TOUCH_ALL: &str = "init_on_free=1";
/// Room for the code that the translator compiles late, because it seldom runs.
const MEMORY_SLACK_KIB: u64 = 1024;

/// The host's side of one machine's traffic, and what that machine has held.
struct Peer {
    directory: PathBuf,
    /// Where the guest finds us, as `nc` takes it.
    address: String,
    port: u16,
    connections: Receiver<TcpStream>,
    /// What the disk must hold.
    expected: Vec<u8>,
    readings: Vec<Usage>,
}

impl Peer {
    fn new(directory: PathBuf, bound_to: &str, seen_as: &str) -> Self {
        guest::make_disk(&directory, (BLOCKS * BLOCK) as u64 / SECTOR);
        let listener = TcpListener::bind((bound_to, 0)).unwrap();
        let port = listener.local_addr().unwrap().port();
        let (sender, connections) = mpsc::channel();
        std::thread::spawn(move || {
            for stream in listener.incoming() {
                let Ok(()) = sender.send(stream.unwrap()) else {
                    break;
                };
            }
        });
        Self {
            directory,
            address: format!("{seen_as} {port}"),
            port,
            connections,
            expected: vec![0; BLOCKS * BLOCK],
            readings: Vec::new(),
        }
    }

    /// The guest sends us its disk's oldest block, gets a new one, and flushes that to the same
    /// place. It leaves the new block in `/block`, and this returns it.
    fn exchange(&mut self, guest: &mut Process, round: usize) -> &[u8] {
        let index = round % BLOCKS;
        let address = &self.address;
        guest.send(format!(
            "dd if=/dev/vda bs={BLOCK} skip={index} count=1 iflag=direct 2>/dev/null | \
             nc {address} >/block && \
             dd if=/block of=/dev/vda bs={BLOCK} seek={index} conv=fsync 2>/dev/null\n"
        ));
        let stream = self.connections.recv_timeout(PATIENCE);
        let mut stream = stream.expect("the guest connects");
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut old = Vec::new();
        stream.read_to_end(&mut old).unwrap();
        let new = net::random_bytes(BLOCK);
        stream.write_all(&new).unwrap();
        drop(stream);
        assert_eq!(guest.ask("echo $?"), "0", "round {round}");

        let block = &mut self.expected[index * BLOCK..][..BLOCK];
        assert!(
            old == block,
            "round {round}: block {index} is not what the guest flushed"
        );
        block.copy_from_slice(&new);
        self.readings.push(Usage::of(guest.id()));
        block
    }

    /// Kills the monitor, and prints its row of the table. Returns what it held in each fifth of
    /// the rounds.
    fn conclude(self, name: &str, guest: Process, elapsed: Duration) -> [Usage; 5] {
        let busy = cpu_time(guest.id()).div_duration_f32(elapsed);
        let finished = guest.kill();
        assert!(finished.code.is_none(), "{finished}");
        assert!(!finished.stderr.contains("panicked"), "{finished}");
        let disk = fs::read(self.directory.join("disk")).unwrap();
        assert!(disk == self.expected, "a flushed block is lost");

        let fifths = std::array::from_fn(|index| {
            let start = index * self.readings.len() / 5;
            let end = (index + 1) * self.readings.len() / 5;
            medians(&self.readings[start..end])
        });
        let cell = |field: fn(Usage) -> u64| fifths.map(|it| field(it).to_string()).join(", ");
        let memory = cell(|usage| usage.memory);
        let threads = cell(|usage| usage.threads);
        let descriptors = cell(|usage| usage.descriptors);
        println!("| {name} | {memory} | {threads} | {descriptors} | {busy:.2} |");
        fifths
    }
}

/// Medians pass over a connection that is just closing.
fn medians(readings: &[Usage]) -> Usage {
    let median = |field: fn(&Usage) -> u64| {
        let mut values: Vec<_> = readings.iter().map(field).collect();
        values.sort_unstable();
        values[values.len() / 2]
    };
    Usage {
        memory: median(|usage| usage.memory),
        threads: median(|usage| usage.threads),
        descriptors: median(|usage| usage.descriptors),
    }
}

fn is_flat(fifths: [Usage; 5]) -> bool {
    let [_warming_up, early, .., late] = fifths;
    late.memory <= early.memory + MEMORY_SLACK_KIB
        && late.threads <= early.threads
        && late.descriptors <= early.descriptors
}

fn start_with_api(vmm: &Path, peer: &Peer) -> Monitor {
    let mut monitor = guest::launch(vmm, &peer.directory);
    let devices = [
        (
            "/network-interfaces/n",
            json!({"iface_id": "n", "host_dev_name": net::TAP}),
        ),
        (
            "/mmds/config",
            json!({"network_interfaces": ["n"], "ipv4_address": METADATA}),
        ),
        ("/metrics", json!({"metrics_path": "/dev/null"})),
    ];
    guest::boot(&mut monitor, &devices, TOUCH_ALL);
    monitor.process.expect(READY);
    monitor.process.ask(&format!(
        "{}; ip route add {METADATA} dev eth0",
        net::GUEST_SETUP
    ));
    monitor
}

fn start_with_flags(vmm: &Path, peer: &Peer) -> Process {
    let mut command = Command::new(vmm);
    let kernel = assets::small_kernel().join("bzImage");
    command.arg("--kernel").arg(kernel);
    command.arg("--initrd").arg(assets::shell_initrd());
    let flags = format!(
        "--mem {MEMORY_MIB} --disk disk --share .:/share:rw --net user --allow 127.0.0.1:{}",
        peer.port
    );
    command
        .args(flags.split(' '))
        .args(["--cmdline", &format!("{BOOT_ARGS} {TOUCH_ALL}")]);
    let mut guest = Process::start(command.current_dir(&peer.directory));
    guest.expect(READY);
    guest.ask("ip addr add 10.0.2.15/24 dev eth0; ip link set eth0 up");
    guest.ask("mkdir /share; mount -t virtiofs share0 /share");
    guest
}

/// A new client changes the metadata, which the guest must then see, and pauses the machine.
fn use_api(monitor: &mut Monitor, round: usize) {
    let mut client = Client::connect(&monitor.socket());
    client.put("/mmds", &json!({"round": round.to_string()}));
    client.act("FlushMetrics");
    let fetch = format!("wget -qO- http://{METADATA}/round");
    assert_eq!(monitor.process.ask(&fetch), round.to_string());
    if round.is_multiple_of(SAVE_EVERY) {
        monitor.save("a", "Full");
    } else {
        monitor.pause();
    }
    assert_eq!(client.get("/")["state"], "Paused");
    monitor.resume();
}

/// The guest copies its `/block` to the share, where the host must see it, and removes the copy.
fn use_share(guest: &mut Process, share: &Path, round: usize, block: &[u8]) {
    let name = format!("copy-{round}");
    assert_eq!(guest.ask(&format!("cp /block /share/{name}; echo $?")), "0");
    let copy = fs::read(share.join(&name)).unwrap();
    assert!(copy == block, "{name} differs");
    assert_eq!(guest.ask(&format!("rm /share/{name}")), "");
    assert!(!share.join(name).exists());
}

pub fn run(vmm: &Path, directory: &Path, length: Duration) {
    net::make_tap();
    let share = directory.join("flags");
    let mut on_tap = Peer::new(directory.join("api"), net::HOST, net::HOST);
    let mut on_user_net = Peer::new(share.clone(), "127.0.0.1", "10.0.2.2");
    let mut monitor = start_with_api(vmm, &on_tap);
    let mut plain = start_with_flags(vmm, &on_user_net);

    let start = Instant::now();
    let mut rounds = 0;
    while start.elapsed() < length {
        let next = Instant::now() + PERIOD;
        on_tap.exchange(&mut monitor.process, rounds);
        use_api(&mut monitor, rounds);
        let block = on_user_net.exchange(&mut plain, rounds);
        use_share(&mut plain, &share, rounds, block);
        rounds += 1;
        std::thread::sleep(next.saturating_duration_since(Instant::now()));
    }
    let elapsed = start.elapsed();

    println!(
        "{rounds} rounds in {elapsed:.0?}, with {} saves. Medians of each fifth of them:\n",
        rounds.div_ceil(SAVE_EVERY)
    );
    println!("| Machine | Resident memory, KiB | Threads | Descriptors | Cores |");
    println!("|---|---|---|---|---|");
    let with_api = on_tap.conclude("API and TAP", monitor.process, elapsed);
    let with_flags = on_user_net.conclude("User-mode network and share", plain, elapsed);
    assert!(
        is_flat(with_api) && is_flat(with_flags),
        "a monitor's holdings grew between the second fifth and the last"
    );
}
