//! An erasure-coded filesystem that keeps data safe on a handful of disks.

pub mod code;
