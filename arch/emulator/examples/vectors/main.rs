//! Runs a file of single-instruction cases captured from a real chip. `docs/emulator.md` describes the format.

mod run;

use std::fs::File;
use std::process::ExitCode;

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [path] = &arguments[..] else {
        eprintln!("usage: vectors FILE.jsonl.gz");
        return ExitCode::from(2);
    };
    match File::open(path).and_then(|file| run::run(file, &mut std::io::stdout())) {
        Ok(tally) => {
            println!("{} passed, {} failed", tally.passed, tally.failed);
            ExitCode::from(u8::from(tally.failed != 0))
        }
        Err(error) => {
            eprintln!("cannot run {}: {error}", path.display());
            ExitCode::FAILURE
        }
    }
}
