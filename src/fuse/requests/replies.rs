//! Sends the outcome of a request as the kind of reply that the kernel expects.

use std::time::Duration;

use fuser::{Errno, ReplyAttr, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyWrite, ReplyXattr};

use super::convert::{file_attr, generation};
use crate::fs::Attributes;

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

pub(crate) fn written(reply: ReplyWrite, outcome: Result<u64, Errno>) {
    match outcome {
        Ok(bytes) => reply.written(bytes as u32),
        Err(errno) => reply.error(errno),
    }
}

pub(crate) fn seek_offset(reply: ReplyLseek, outcome: Result<Option<u64>, Errno>) {
    match outcome {
        Ok(Some(offset)) => reply.offset(offset as i64),
        Ok(None) => reply.error(Errno::ENXIO),
        Err(errno) => reply.error(errno),
    }
}

/// Answers a caller whose buffer holds `capacity_bytes`. Zero asks only for the value's length.
pub(crate) fn xattr_value(reply: ReplyXattr, capacity_bytes: u32, outcome: Result<Vec<u8>, Errno>) {
    match outcome {
        Ok(value) if capacity_bytes == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() <= capacity_bytes as usize => reply.data(&value),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(errno) => reply.error(errno),
    }
}
