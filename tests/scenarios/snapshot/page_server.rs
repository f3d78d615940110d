//! Restores a guest whose memory another process serves, by the handshake that Firecracker documents.
#![allow(unsafe_code, reason = "a page server speaks userfaultfd's ioctls")]

use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixListener;
use std::process::Command;

use vmm_sys_util::sock_ctrl_msg::ScmSocket;
use vmm_testkit::api::{Value, json};
use vmm_testkit::{Engine, Process, on_every_engine, skip, tempdir};

use super::ticker::{self, await_ticks};
use super::{restore, start};

on_every_engine!(serves_the_guest_and_its_death_ends_the_monitor);

/// Set where the test runs as its own page server: how many faults to serve before exiting.
const ROLE: &str = "VMM_PAGES_TO_SERVE";

fn serve(count: usize) {
    const UFFDIO_COPY: u64 = 0xc028_aa03;
    let (memory, listener) = (
        std::fs::read("a.memory").unwrap(),
        UnixListener::bind("pages").unwrap(),
    );
    println!("listening");
    let mut message = [0; 1024];
    let (length, faults) = listener
        .accept()
        .unwrap()
        .0
        .recv_with_fd(&mut message)
        .unwrap();
    let (regions, mut faults): (Value, _) = (
        serde_json::from_slice(&message[..length]).unwrap(),
        faults.unwrap(),
    );
    assert_eq!(
        [
            &regions[0]["size"],
            &regions[0]["offset"],
            &regions[0]["page_size"]
        ],
        [memory.len(), 0, 4096]
    );
    rustix::fs::fcntl_setfl(&faults, rustix::fs::OFlags::empty()).unwrap();
    for _ in 0..count {
        let mut event = [[0; 8]; 4];
        faults.read_exact(event.as_flattened_mut()).unwrap();
        let page = u64::from_le_bytes(event[2]) & !0xfff;
        let offset =
            usize::try_from(page - regions[0]["base_host_virt_addr"].as_u64().unwrap()).unwrap();
        let mut copy = [page, memory[offset..][..4096].as_ptr() as u64, 4096, 0, 0];
        // SAFETY: the request names a page of `memory`, and the kernel writes only its last word.
        unsafe { libc::ioctl(faults.as_raw_fd(), UFFDIO_COPY, copy.as_mut_ptr()) };
    }
}

fn serves_the_guest_and_its_death_ends_the_monitor(engine: Engine) {
    if let Ok(count) = std::env::var(ROLE) {
        return serve(count.parse().unwrap());
    }
    let guest = ticker::guest();
    engine.host(|| {
        if !rustix::process::geteuid().is_root() && std::fs::File::open("/dev/userfaultfd").is_err()
        {
            return skip::missing("the permission to open /dev/userfaultfd");
        }
        let directory = tempdir().unwrap();
        let mut first = start(engine, directory.path());
        ticker::boot(&mut first, &guest, 8);
        first.save("a", "Full");
        let served = |count: usize| {
            _ = std::fs::remove_file(directory.path().join("pages"));
            let mut server = Command::new(std::env::current_exe().unwrap());
            server.args([
                "--exact",
                std::thread::current().name().unwrap(),
                "--nocapture",
            ]);
            let mut server =
                Process::start(server.env(ROLE, count.to_string()).current_dir(&directory));
            server.expect("listening");
            let mut monitor = start(engine, directory.path());
            let backend = json!({"backend_type": "Uffd", "backend_path": "pages"});
            monitor.api.send(
                "PUT",
                "/snapshot/load",
                &json!({"snapshot_path": "a.state", "mem_backend": backend, "resume_vm": true}),
            );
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
