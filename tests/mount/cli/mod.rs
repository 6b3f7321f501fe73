//! The command line: its errors, its released interface, and the commands in the manual.

mod demo;
mod how_to;
mod jobs;
mod mistaken_backends;
mod refusals;
mod released_interface;
mod usage;
