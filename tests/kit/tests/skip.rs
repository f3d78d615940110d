//! Each test runs again as a child that skips, and checks what becomes of that.

use vmm_testkit::namespace::isolated;
use vmm_testkit::{FULL_RUN, Finished, Process, skip, tempdir, this_test};

const IS_CHILD: &str = "VMM_SKIPPING_CHILD";

fn is_child() -> bool {
    std::env::var_os(IS_CHILD).is_some()
}

/// Runs the child with these variables set. Returns what it has left, and its record of skips.
fn run_child(variables: &[&str]) -> (Finished, String) {
    let directory = tempdir().unwrap();
    let record = directory.path().join("record");
    let mut child = this_test();
    child.env_remove("CI").env_remove(FULL_RUN);
    child.env(IS_CHILD, "1").env(skip::RECORD, &record);
    for name in variables {
        child.env(name, "1");
    }
    let finished = Process::run(&mut child, "");
    (
        finished,
        std::fs::read_to_string(record).unwrap_or_default(),
    )
}

#[test]
fn missing() {
    if is_child() {
        return skip::missing("a tool");
    }
    let (finished, record) = run_child(&[]);
    finished.expect_stdout(" 1 passed");
    assert_eq!(record, "SKIPPED (missing) missing: a tool\n");

    let (finished, _) = run_child(&["CI"]);
    finished.expect_stdout(" 1 failed").expect_stderr("a tool");
}

#[test]
fn processor() {
    if is_child() {
        return skip::processor_lacks("no VT-x");
    }
    let (finished, record) = run_child(&["CI"]);
    finished.expect_stdout(" 1 passed");
    let expected = "SKIPPED (the processor lacks it) processor: no VT-x\n";
    assert_eq!(record, expected);
}

#[test]
fn long() {
    if is_child() {
        return skip::left_to_full_run("it is slow");
    }
    let (finished, record) = run_child(&["CI"]);
    finished.expect_stdout(" 1 passed");
    assert_eq!(record, "SKIPPED (left to --full) long: it is slow\n");

    let (finished, _) = run_child(&[FULL_RUN]);
    finished.expect_stdout(" 1 failed");
}

#[test]
fn nested() {
    if is_child() {
        return isolated(|| skip::missing("a tool"));
    }
    // The child needs namespaces, and so this skips where it could not make them.
    if vmm_testkit::namespace::are_refused() {
        return;
    }
    let (finished, record) = run_child(&[]);
    finished.expect_stdout(" 1 passed");
    assert_eq!(record, "SKIPPED (missing) nested: a tool\n");

    let (finished, _) = run_child(&["CI"]);
    finished.expect_stdout(" 1 failed");
}
