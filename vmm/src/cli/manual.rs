//! Generates the man pages and the shell completions in `dist/` from the flags, and checks that
//! the committed ones are current. Only tests compile this, so it adds nothing to the program.

use std::io::Write;
use std::path::Path;

use clap::CommandFactory;
use clap_complete::{Generator, Shell};

use super::Arguments;

/// A file below `dist/`.
struct Generated {
    name: String,
    contents: Vec<u8>,
}

fn man_page(command: clap::Command) -> Generated {
    const SEE_ALSO: &str = ".SH \"SEE ALSO\"\nThe whole manual is in /usr/share/doc/vmm.";
    let page = clap_mangen::Man::new(command).source("vmm");
    let mut contents = Vec::new();
    page.render(&mut contents).unwrap();
    writeln!(contents, "{SEE_ALSO}").unwrap();
    let name = format!("man/{}", page.get_filename());
    Generated { name, contents }
}

fn completions(shell: Shell) -> Generated {
    let mut contents = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "vmm", &mut contents);
    let name = format!("completions/{}", shell.file_name("vmm"));
    Generated { name, contents }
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
    for Generated { name, contents } in
        pages.chain([Shell::Bash, Shell::Fish, Shell::Zsh].map(completions))
    {
        let path = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("../dist")
            .join(&name);
        if std::env::var_os("UPDATE_MANUAL").is_some() {
            std::fs::write(&path, &contents).unwrap();
        }
        let is_current = std::fs::read(path).is_ok_and(|committed| committed == contents);
        assert!(
            is_current,
            "dist/{name} is stale; run `UPDATE_MANUAL=1 cargo test -p vmm --lib manual`"
        );
    }
}
