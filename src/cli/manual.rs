//! Manual pages and shell completions, made from the grammar so that they cannot fall behind it.

use std::fs;
use std::io;
use std::path::Path;

use clap::{Command, CommandFactory};
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use super::grammar::CommandLine;
use super::mount::helpers::{MountHelper, UnmountHelper};
use super::{Failure, output};
use crate::backend::RawPath;

pub(super) fn completions(shell: clap_complete::Shell) -> Result<(), Failure> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut CommandLine::command(), "twillfs", &mut script);
    Ok(output::say(String::from_utf8_lossy(&script).trim_end())?)
}

pub(super) fn pages(directory: &Path) -> Result<(), Failure> {
    let write_all = || {
        fs::create_dir_all(directory)?;
        for command in [CommandLine::command(), MountHelper::command(), UnmountHelper::command()] {
            let mut command = command.disable_help_subcommand(true);
            command.build();
            write_pages(&command, directory)?;
        }
        Ok::<_, io::Error>(())
    };
    write_all().map_err(|error| {
        let directory = RawPath(directory.into());
        Failure::Refused(format!("cannot write to {directory}: {error}; name a writable directory"))
    })
}

/// Writes the page of a command, and those of its subcommands.
fn write_pages(command: &Command, directory: &Path) -> io::Result<()> {
    let source = concat!("twillfs ", env!("CARGO_PKG_VERSION"));
    let mut bare = command.clone().after_help(None::<&str>);
    // The generated synopsis would leave out the values of options, and which arguments repeat.
    let usage = bare.render_usage().to_string().replace("Usage: ", "");
    let bare = bare.override_usage(usage);
    let man = Man::new(bare).section("8").source(source).manual("System Administration");
    let mut page = Vec::new();
    man.render(&mut page)?;
    if let Some(notes) = command.get_after_help() {
        // Tables and examples must keep their lines, which the generated section would fill.
        let mut roff = Roff::new();
        roff.control("SH", ["NOTES"]).control("nf", []);
        roff.text([roman(notes.to_string())]).control("fi", []).to_writer(&mut page)?;
    }
    fs::write(directory.join(man.get_filename()), page)?;
    command.get_subcommands().try_for_each(|subcommand| write_pages(subcommand, directory))
}
