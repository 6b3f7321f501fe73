//! Sends the outcome of a request as the kind of reply that the kernel expects.

use std::time::Duration;

use fuser::{Errno, ReplyAttr, ReplyCreate, ReplyEmpty, ReplyEntry};
use fuser::{ReplyLseek, ReplyWrite, ReplyXattr};

use super::convert::{file_attr, generation};
use crate::fs::Attributes;
use crate::fuse::cache::open_files::Descriptor;
use crate::fuse::tuning::{CACHE_LIFETIME, OPEN_FLAGS};

pub(crate) fn empty(reply: ReplyEmpty, outcome: Result<(), Errno>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

pub(crate) fn attr(reply: ReplyAttr, lifetime: Duration, outcome: Result<Attributes, Errno>) {
    match outcome {
        Ok(found) => reply.attr(&lifetime, &file_attr(&found)),
        Err(errno) => reply.error(errno),
    }
}

pub(crate) fn entry(reply: ReplyEntry, lifetime: Duration, outcome: Result<Attributes, Errno>) {
    match outcome {
        Ok(found) => reply.entry(&lifetime, &file_attr(&found), generation(&found)),
        Err(errno) => reply.error(errno),
    }
}

pub(crate) fn created(
    reply: ReplyCreate,
    descriptor: Descriptor,
    outcome: Result<Attributes, Errno>,
) {
    match outcome {
        Ok(file) => reply.created(
            &CACHE_LIFETIME,
            &file_attr(&file),
            generation(&file),
            descriptor.handle(),
            OPEN_FLAGS,
        ),
        Err(errno) => reply.error(errno),
    }
}

pub(crate) fn written(reply: ReplyWrite, outcome: Result<u64, Errno>) {
    match outcome {
        Ok(bytes) => reply.written(bytes as u32),
        Err(errno) => reply.error(errno),
    }
}

pub(crate) fn sought(reply: ReplyLseek, outcome: Result<Option<u64>, Errno>) {
    match outcome {
        Ok(Some(offset)) => reply.offset(offset as i64),
        Ok(None) => reply.error(Errno::ENXIO),
        Err(errno) => reply.error(errno),
    }
}

/// Answers a caller that has `space_bytes` for the value; zero asks only how long it is.
pub(crate) fn sized(reply: ReplyXattr, space_bytes: u32, outcome: Result<Vec<u8>, Errno>) {
    match outcome {
        Ok(value) if space_bytes == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() <= space_bytes as usize => reply.data(&value),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(errno) => reply.error(errno),
    }
}
