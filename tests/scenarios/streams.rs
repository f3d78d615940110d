//! The streams of `vmm run` come to an end, and their failures show.

use vmm_testkit::{Finished, Process, output};

use crate::run::Sandbox;

/// A shell function that runs a command in the BusyBox root. A hang ends with status 124.
const RUN: &str = r#"run() { "$vmm" run --rootfs "$root" --timeout 2m "$@"; }"#;

fn on_host(sandbox: &Sandbox, script: &str) -> Finished {
    Process::run(&mut sandbox.on_host(&format!("{RUN}\n{script}")), "")
}

#[test]
fn a_terminal_hangs_up_when_its_output_has_no_reader() {
    let sandbox = Sandbox::soft();
    for (script, status) in [
        ("exec yes", 128 + libc::SIGHUP),
        // Whoever ignores the signal finds that writes fail.
        ("trap \"\" HUP; while echo y; do :; done; exit 9", 9),
    ] {
        let pipeline =
            format!("{{ run -t sh -c '{script}' || echo $? >status; }} | head -1; cat status");
        let finished = on_host(&sandbox, &pipeline);
        assert_eq!(finished.stdout, format!("y\n{status}\n"), "{finished}");
    }
}

#[test]
fn every_reader_of_a_terminal_meets_the_end_of_the_input() {
    let sandbox = Sandbox::soft();
    for (input, script, expected) in [
        (
            "one\\n",
            "cat >a; cat >b; read c; echo [$(cat a b)]",
            "[one]",
        ),
        ("unfinished", "cat >a; echo [$(cat a)]", "[unfinished]"),
        ("", "sleep 0.3; cat; echo [late]", "[late]"),
        ("", "stty raw; cat >a; echo [raw]", "[raw]"),
        ("", "stty eof q; cat; cat; echo [other key]", "[other key]"),
        ("echo [$((6 * 7))]\\n", "sh -i; sh -i", "[42]"),
        (
            "",
            "while :; do echo noise; done & cat; cat; kill $!; echo [noisy]",
            "[noisy]",
        ),
    ] {
        let pipeline = format!("printf '{input}' | run -t sh -fc '{script}'");
        let finished = on_host(&sandbox, &pipeline);
        finished.expect_status(0).expect_stdout(expected);
    }
}

#[test]
fn a_stream_that_loses_bytes_fails_the_run() {
    let sandbox = Sandbox::soft();
    on_host(&sandbox, "run echo lost >/dev/full")
        .expect_status(125)
        .expect_stderr("cannot write the command's standard output: No space left");
    on_host(&sandbox, "run sh -c 'echo lost >&2' 2>/dev/full").expect_status(125);
    on_host(&sandbox, "run cat <.")
        .expect_status(125)
        .expect_stderr("cannot read the command's standard input: Is a directory");
    // The limit is in blocks of 512 bytes, and the template is made already.
    let past_the_limit = "ulimit -f 262144; truncate -s 128M log; run echo lost >>log";
    on_host(&sandbox, past_the_limit)
        .expect_status(125)
        .expect_stderr("File too large");

    // Nothing is lost here. `nohup` leaves such an input.
    on_host(&sandbox, "run true >/dev/full").expect_status(0);
    on_host(&sandbox, "run cat 0>/dev/null").expect_status(0);
}

#[test]
fn a_timeout_says_so_and_does_not_wait_for_a_reader() {
    let sandbox = Sandbox::soft();
    let run = r#""$vmm" run --rootfs "$root" --timeout 1500ms"#;
    on_host(&sandbox, &format!("{run} sleep 1000"))
        .expect_status(124)
        .expect_stderr("timed out after 1.5s");
    let unread = format!("mkfifo unread; exec 3<>unread; {run} sh -c 'yes >&2' 2>&3");
    on_host(&sandbox, &unread).expect_status(124);
}

#[test]
fn a_limit_on_the_size_of_files_matters_only_when_a_file_is_that_large() {
    let sandbox = Sandbox::soft();
    // In blocks of 512 bytes: 4 MiB, which a template does not fit in, and then 1 GiB.
    on_host(&sandbox, "ulimit -f 8192; run true")
        .expect_status(125)
        .expect_stderr("File too large");
    let script = format!("{RUN}; ulimit -f 2097152; run echo right");
    assert_eq!(output(&mut sandbox.on_host(&script)), "right\n");
}
