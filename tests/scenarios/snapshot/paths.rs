//! Snapshots in odd places, for which the libraries make system calls that they seldom do.

use vmm_testkit::api::json;
use vmm_testkit::monitor::snapshot_files;
use vmm_testkit::namespace::isolated;
use vmm_testkit::{Engine, run_in, tempdir};

use super::ticker::{self, await_ticks};
use super::{restore, start};

#[test]
fn any_path_is_saved_to_or_refused_and_the_guest_runs_on() {
    let directory = tempdir().unwrap();
    let prepare = "mkdir -p folder/below; ln -s folder/below link; ln -s loop loop; touch file";
    run_in(&directory, prepare);
    let mut monitor = start(Engine::Soft, directory.path());
    ticker::boot(&mut monitor, &ticker::guest(), 8);
    monitor.pause();
    let files = |path| json!({"snapshot_path": path, "mem_file_path": "a.memory"});

    for (path, place) in [
        ("folder/../first", "first"),
        ("link/../second", "folder/second"),
        ("folder/./below//third", "folder/below/third"),
    ] {
        monitor.api.put("/snapshot/create", &files(path));
        assert!(directory.path().join(place).is_file(), "{path}");
    }
    for path in ["folder/", "folder/..", "link/", "/", "file/x", "loop/x"] {
        let refusal = monitor.api.refusal("PUT", "/snapshot/create", &files(path));
        assert!(refusal.contains(path), "{refusal}");
    }
    monitor.resume();
    await_ticks(&mut monitor, 3);
}

/// As in a container or a jail, the files are mounted from another filesystem.
#[test]
fn files_that_are_mount_points_are_overwritten_unless_a_machine_runs_from_them() {
    let guest = ticker::guest();
    isolated(|| {
        let directory = tempdir().unwrap();
        let run = |script: &str| run_in(&directory, script);
        run("mkdir outside; mount -t tmpfs other outside
            for name in a.state a.memory; do
                touch $name; yes | head -c 20M >outside/$name; mount --bind outside/$name $name
            done");
        let mut monitor = start(Engine::Soft, directory.path());
        ticker::boot(&mut monitor, &guest, 8);
        for kind in ["Full", "Diff"] {
            await_ticks(&mut monitor, 3);
            monitor.save("a", kind);
            monitor.save("plain", "Full");
            run("cmp outside/a.memory plain.memory; ! ls *.partial");
            monitor.resume();
        }

        let mut clone = restore(Engine::Soft, directory.path(), "a");
        let before = run("cat a.* | sha256sum");
        monitor.pause();
        let body = snapshot_files("a", json!({}));
        let refusal = monitor.api.refusal("PUT", "/snapshot/create", &body);
        assert!(refusal.contains("a machine runs from it"), "{refusal}");
        assert_eq!(run("cat a.* | sha256sum"), before);
        await_ticks(&mut clone, 3);
        drop(clone);
        monitor.api.put("/snapshot/create", &body);
        run("umount a.state a.memory outside");
    });
}
