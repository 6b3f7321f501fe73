//! The `twillfs` command.

fn main() -> std::process::ExitCode {
    twillfs::cli::main()
}
