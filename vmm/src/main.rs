//! The `vmm` program.

fn main() -> std::process::ExitCode {
    vmm::main()
}
