//! The `twillfs` command.

fn main() {}
