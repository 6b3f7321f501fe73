//! A pool on several machines. Each server keeps its backend in `disks/d{index}`.

mod gluster;
mod lockless;
mod servers;
mod sshfs;
mod takeover;
