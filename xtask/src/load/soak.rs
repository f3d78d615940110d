//! Two machines under steady traffic: one with the API and a TAP device, and one with the user-mode network and a share.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use vmm_testkit::api::{Client, Value, json};
use vmm_testkit::monitor::Monitor;
use vmm_testkit::usage::{Usage, cpu_time};
use vmm_testkit::{Process, assets, net};

use super::guest::{self, BOOT_ARGS, MEMORY_MIB, READY};

const PERIOD: Duration = Duration::from_millis(500);
const SAVE_EVERY: usize = 60;
const BLOCK: usize = 64 << 10;
const BLOCKS: usize = 64;
const PATIENCE: Duration = Duration::from_secs(300);
const METADATA: &str = "169.254.77.1";
/// The kernel then touches all its memory as it boots, so whatever becomes resident later is the monitor's.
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
        guest::make_disk(&directory, (BLOCKS * BLOCK / 512) as u64);
        let (listener, (sender, connections)) =
            (TcpListener::bind((bound_to, 0)).unwrap(), mpsc::channel());
        let port = listener.local_addr().unwrap().port();
        std::thread::spawn(move || {
            listener
                .incoming()
                .try_for_each(|stream| sender.send(stream.unwrap()))
        });
        let (address, expected) = (format!("{seen_as} {port}"), vec![0; BLOCKS * BLOCK]);
        Self {
            directory,
            address,
            port,
            connections,
            expected,
            readings: Vec::new(),
        }
    }

    /// The guest sends us its disk's oldest block, gets a new one, and flushes that to the same place. It leaves the new
    /// block in `/block`, and this returns it.
    fn exchange(&mut self, guest: &mut Process, round: usize) -> &[u8] {
        let (index, address, new) = (round % BLOCKS, &self.address, net::random_bytes(BLOCK));
        guest.send(format!(
            "dd if=/dev/vda bs={BLOCK} skip={index} count=1 iflag=direct 2>/dev/null | nc {address} >/block && \
            dd if=/block of=/dev/vda bs={BLOCK} seek={index} conv=fsync 2>/dev/null\n"
        ));
        let (mut stream, mut old) = (
            self.connections
                .recv_timeout(PATIENCE)
                .expect("the guest connects"),
            Vec::new(),
        );
        stream
            .set_read_timeout(Some(PATIENCE))
            .and_then(|()| stream.read_to_end(&mut old))
            .unwrap();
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

    /// Kills the monitor, and prints its row of the table. Returns whether its holdings were flat.
    fn conclude(self, name: &str, guest: Process, elapsed: Duration) -> bool {
        let busy = cpu_time(guest.id()).div_duration_f32(elapsed);
        let finished = guest.kill();
        assert!(
            finished.code.is_none() && !finished.stderr.contains("panicked"),
            "{finished}"
        );
        assert!(
            fs::read(self.directory.join("disk")).unwrap() == self.expected,
            "a flushed block is lost"
        );
        // Medians pass over a connection that is just closing.
        let fifth = |index: usize| {
            let readings = &self.readings
                [index * self.readings.len() / 5..(index + 1) * self.readings.len() / 5];
            let median = |field: fn(&Usage) -> u64| {
                let mut values: Vec<_> = readings.iter().map(field).collect();
                values.sort_unstable();
                values[values.len() / 2]
            };
            Usage {
                memory: median(|it| it.memory),
                threads: median(|it| it.threads),
                descriptors: median(|it| it.descriptors),
            }
        };
        let fifths = [0, 1, 2, 3, 4].map(fifth);
        let row = |field: fn(Usage) -> u64| fifths.map(|usage| field(usage).to_string()).join(", ");
        let (memory, threads, descriptors) = (
            row(|it| it.memory),
            row(|it| it.threads),
            row(|it| it.descriptors),
        );
        println!("| {name} | {memory} | {threads} | {descriptors} | {busy:.2} |");
        let [_warming_up, early, .., late] = fifths;
        late.memory <= early.memory + MEMORY_SLACK_KIB
            && late.threads <= early.threads
            && late.descriptors <= early.descriptors
    }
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
    command
        .arg("--kernel")
        .arg(assets::small_kernel().join("bzImage"))
        .arg("--initrd")
        .arg(assets::shell_initrd());
    let flags = format!(
        "--mem {MEMORY_MIB} --disk disk --share .:/share:rw --net user --allow 127.0.0.1:{}",
        peer.port
    );
    command
        .args(flags.split(' '))
        .args(["--cmdline", &format!("{BOOT_ARGS} {TOUCH_ALL}")]);
    let mut guest = Process::start(command.current_dir(&peer.directory));
    guest.expect(READY);
    guest.ask("ip addr add 10.0.2.15/24 dev eth0; ip link set eth0 up; mkdir /share; mount -t virtiofs share0 /share");
    guest
}

/// A new client changes the metadata, which the guest must then see, and pauses the machine.
fn use_api(monitor: &mut Monitor, round: usize) {
    let mut client = Client::connect(&monitor.socket());
    client.call("PUT", "/mmds", &json!({"round": round.to_string()}));
    client.call("PUT", "/actions", &json!({"action_type": "FlushMetrics"}));
    assert_eq!(
        monitor
            .process
            .ask(&format!("wget -qO- http://{METADATA}/round")),
        round.to_string()
    );
    if round.is_multiple_of(SAVE_EVERY) {
        monitor.save("a", "Full")
    } else {
        monitor.pause()
    }
    assert_eq!(client.call("GET", "/", &Value::Null)["state"], "Paused");
    monitor.resume();
}

pub fn run(vmm: &Path, directory: &Path, length: Duration) {
    net::make_tap();
    let mut on_tap = Peer::new(directory.join("api"), net::HOST, net::HOST);
    let mut on_user_net = Peer::new(directory.join("flags"), "127.0.0.1", "10.0.2.2");
    let (mut monitor, mut plain) = (
        start_with_api(vmm, &on_tap),
        start_with_flags(vmm, &on_user_net),
    );
    let (start, mut rounds) = (Instant::now(), 0);
    while start.elapsed() < length {
        let (next, copy) = (
            Instant::now() + PERIOD,
            directory.join(format!("flags/copy-{rounds}")),
        );
        on_tap.exchange(&mut monitor.process, rounds);
        use_api(&mut monitor, rounds);
        let block = on_user_net.exchange(&mut plain, rounds);
        assert_eq!(
            plain.ask(&format!("cp /block /share/copy-{rounds}; echo $?")),
            "0"
        );
        assert!(
            fs::read(&copy).unwrap() == block,
            "round {rounds}: the copy in the share differs"
        );
        assert!(plain.ask(&format!("rm /share/copy-{rounds}")).is_empty() && !copy.exists());
        rounds += 1;
        std::thread::sleep(next.saturating_duration_since(Instant::now()));
    }
    let elapsed = start.elapsed();
    println!(
        "{rounds} rounds in {elapsed:.0?}, with {} saves. Medians of each fifth of them:\n",
        rounds.div_ceil(SAVE_EVERY)
    );
    println!(
        "| Machine | Resident memory, KiB | Threads | Descriptors | Cores |\n|---|---|---|---|---|"
    );
    let flat = [
        on_tap.conclude("API and TAP", monitor.process, elapsed),
        on_user_net.conclude("User-mode network and share", plain, elapsed),
    ];
    assert!(
        flat == [true; 2],
        "a monitor's holdings grew between the second fifth and the last"
    );
}
