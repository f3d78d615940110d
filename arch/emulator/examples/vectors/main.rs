//! Runs a file of single-instruction cases captured from a real chip. `docs/emulator.md` describes
//! the format.

use std::fs::File;
use std::process::ExitCode;

use vmm_rigs::emulator::vectors::{self, Error};

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [path] = &arguments[..] else {
        eprintln!("usage: vectors FILE.jsonl.gz");
        return ExitCode::from(2);
    };
    let outcome = match File::open(path) {
        Ok(file) => vectors::run(file, &mut std::io::stdout()),
        Err(error) => Err(Error::Io(error)),
    };
    match outcome {
        Ok(tally) => {
            println!("{} passed, {} failed", tally.passed, tally.failed);
            if tally.failed == 0 {
                ExitCode::SUCCESS
            } else {
                ExitCode::FAILURE
            }
        }
        Err(error) => {
            eprintln!("cannot run {}: {error}", path.display());
            ExitCode::FAILURE
        }
    }
}
