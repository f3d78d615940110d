//! Generates the man pages and the shell completions in `dist/` from the flags, and checks that the committed ones are
//! current. Only tests compile this, so it adds nothing to the program.

use std::io::Write;
use std::path::Path;

use clap::CommandFactory;
use clap_complete::{Generator, Shell};

use super::Arguments;

fn man_page(command: clap::Command) -> (String, Vec<u8>) {
    let (page, mut text) = (clap_mangen::Man::new(command).source("vmm"), Vec::new());
    page.render(&mut text).unwrap();
    writeln!(
        text,
        ".SH \"SEE ALSO\"\nThe whole manual is in /usr/share/doc/vmm."
    )
    .unwrap();
    (format!("man/{}", page.get_filename()), text)
}

fn completions(shell: Shell) -> (String, Vec<u8>) {
    let mut text = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "vmm", &mut text);
    (format!("completions/{}", shell.file_name("vmm")), text)
}

#[test]
fn the_committed_pages_and_completions_are_current() {
    let mut command = Arguments::command().disable_help_subcommand(true);
    command.build();
    let pages = command
        .get_subcommands()
        .chain([&command])
        .cloned()
        .map(man_page);
    for (name, text) in pages.chain([Shell::Bash, Shell::Fish, Shell::Zsh].map(completions)) {
        let path = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("../dist")
            .join(&name);
        if std::env::var_os("UPDATE_MANUAL").is_some() {
            std::fs::write(&path, &text).unwrap();
        }
        let is_current = std::fs::read(path).is_ok_and(|committed| committed == text);
        assert!(
            is_current,
            "dist/{name} is stale; run `UPDATE_MANUAL=1 cargo test -p vmm --lib manual`"
        );
    }
}
