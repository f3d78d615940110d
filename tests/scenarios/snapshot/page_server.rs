//! Restores a guest whose memory another process serves, by the handshake that Firecracker
//! documents.
#![allow(unsafe_code, reason = "a page server speaks userfaultfd's ioctls")]

use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixListener;

use vmm_sys_util::sock_ctrl_msg::ScmSocket;
use vmm_testkit::api::{Value, json};
use vmm_testkit::{Engine, Process, on_every_engine, skip, tempdir, this_test};

use super::ticker::{self, await_ticks};
use super::{restore, start};

on_every_engine!(serves_the_guest_and_its_death_ends_the_monitor);

/// Set where the test runs as its own page server: how many faults to serve before exiting.
const ROLE: &str = "VMM_PAGES_TO_SERVE";

const PAGE_SIZE: u64 = 4096;
const UFFDIO_COPY: u64 = 0xc028_aa03;
// Linux's `uffd_msg` of a page fault.
const MESSAGE_SIZE: usize = 32;
const MESSAGE_ADDRESS: usize = 16;

/// Linux's `uffdio_copy`.
#[repr(C)]
struct UffdioCopy {
    dst: u64,
    src: *const u8,
    len: u64,
    mode: u64,
    copy: i64,
}

fn serve(count: usize) {
    let memory = std::fs::read("a.memory").unwrap();
    let listener = UnixListener::bind("pages").unwrap();
    println!("listening");
    let (monitor, _) = listener.accept().unwrap();
    let mut greeting = [0; 1024];
    let (length, faults) = monitor.recv_with_fd(&mut greeting).unwrap();
    drop(monitor);
    let regions: Value = serde_json::from_slice(&greeting[..length]).unwrap();
    let region = &regions[0];
    assert_eq!(region["size"], memory.len());
    assert_eq!(region["offset"], 0);
    assert_eq!(region["page_size"], PAGE_SIZE);
    let base = region["base_host_virt_addr"].as_u64().unwrap();

    let mut faults = faults.unwrap();
    rustix::fs::fcntl_setfl(&faults, rustix::fs::OFlags::empty()).unwrap();
    for _ in 0..count {
        let mut message = [0; MESSAGE_SIZE];
        faults.read_exact(&mut message).unwrap();
        let address = u64::from_le_bytes(*message[MESSAGE_ADDRESS..].first_chunk().unwrap());
        let page = address & !(PAGE_SIZE - 1);
        let start = usize::try_from(page - base).unwrap();
        let end = usize::try_from(page - base + PAGE_SIZE).unwrap();
        let mut copy = UffdioCopy {
            dst: page,
            src: memory[start..end].as_ptr(),
            len: PAGE_SIZE,
            mode: 0,
            copy: 0,
        };
        // SAFETY: the request names a page of `memory`, and the kernel writes only its last field.
        unsafe { libc::ioctl(faults.as_raw_fd(), UFFDIO_COPY, &raw mut copy) };
    }
}

fn serves_the_guest_and_its_death_ends_the_monitor(engine: Engine) {
    if let Ok(count) = std::env::var(ROLE) {
        return serve(count.parse().unwrap());
    }
    let guest = ticker::guest();
    engine.host(|| {
        let is_root = rustix::process::geteuid().is_root();
        if !is_root && std::fs::File::open("/dev/userfaultfd").is_err() {
            return skip::missing("the permission to open /dev/userfaultfd");
        }
        let directory = tempdir().unwrap();
        let mut first = start(engine, directory.path());
        ticker::boot(&mut first, &guest, 8);
        first.save("a", "Full");
        let served = |count: usize| {
            _ = std::fs::remove_file(directory.path().join("pages"));
            let mut command = this_test();
            command.env(ROLE, count.to_string()).current_dir(&directory);
            let mut server = Process::start(&mut command);
            server.expect("listening");
            let mut monitor = start(engine, directory.path());
            let backend = json!({"backend_type": "Uffd", "backend_path": "pages"});
            let load =
                json!({"snapshot_path": "a.state", "mem_backend": backend, "resume_vm": true});
            monitor.api.send("PUT", "/snapshot/load", &load);
            (server, monitor)
        };

        let (_server, mut monitor) = served(usize::MAX);
        assert_eq!(monitor.api.answer().0, 204);
        await_ticks(&mut monitor, 3);
        monitor.save("b", "Full");
        await_ticks(&mut restore(engine, directory.path(), "b"), 3);

        let (_server, monitor) = served(2);
        monitor
            .process
            .finish()
            .expect_status(1)
            .expect_stderr("the page server at pages has ended");
    });
}
