//! Disks that are lost, slow, corrupt or swapped, and daemons that crash.

mod beyond_parity;
mod corruption;
mod crashes;
mod damaged_files;
mod dead_disks;
mod every_loss;
mod frames;
mod late_disks;
mod read_only_disks;
mod restored_backups;
mod shared_disks;
mod slow_disks;
mod split_brain;
mod unplug;
mod wrong_disks;
