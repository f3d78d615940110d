//! The only ways in which a test may end without having checked what it is for.
//!
//! Each function notes the skip and returns. The test then returns, or leaves out that one part.
//! A skip is printed where the test harness does not hide it, and is added to the file that
//! [`RECORD`] names, from which `cargo xtask test` makes its closing list.

use std::fmt::Display;
use std::fs::File;
use std::io::Write;

/// The variable that names the file to which each skip is added as a line.
pub const RECORD: &str = "VMM_TEST_SKIPS";
/// What the line of a skip starts with.
const MARKER: &str = "SKIPPED (";

/// The host's processor lacks something, such as VT-x or AVX-512. No set-up could mend that, so
/// this is no failure, even under `CI`.
pub fn processor_lacks(why: impl Display) {
    note("the processor lacks it", &why);
}

/// A tool, an input or a permission is missing.
///
/// # Panics
///
/// When `CI` is set, because a run there is meant to have them all.
#[track_caller]
pub fn missing(what: impl Display) {
    let is_ci = std::env::var_os("CI").is_some();
    assert!(!is_ci, "CI is set, and this is missing: {what}");
    note("missing", &what);
}

/// The check takes so long that only `cargo xtask test --full` makes it.
///
/// # Panics
///
/// In a full run, which has nothing to leave it to.
#[track_caller]
pub fn left_to_full_run(why: impl Display) {
    assert!(!crate::full_run(), "a full run must not skip: {why}");
    note("left to --full", &why);
}

/// Notes the skips that a test printed while it ran again in another place, such as the rig.
pub(crate) fn relay(output: &str) {
    for line in skips_in(output) {
        publish(line);
    }
}

/// The test harness may have begun the line on which a skip is printed.
fn skips_in(output: &str) -> impl Iterator<Item = &str> {
    output.lines().filter_map(|line| {
        let start = line.find(MARKER)?;
        Some(&line[start..])
    })
}

fn note(kind: &str, reason: &dyn Display) {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    let reason = reason.to_string().replace('\n', " ");
    publish(&format!("{MARKER}{kind}) {test}: {reason}"));
}

fn publish(line: &str) {
    // One write for the whole line, so that tests which run at once do not mix theirs.
    let line = format!("{line}\n");
    _ = std::io::stderr().write_all(line.as_bytes());
    if let Some(path) = std::env::var_os(RECORD) {
        let record = File::options().create(true).append(true).open(path);
        let mut record = record.expect("the record of skips can be opened");
        record.write_all(line.as_bytes()).unwrap();
    }
}
