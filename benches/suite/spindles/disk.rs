//! One disk: its bytes, its queue and its write cache. It answers when the head has got there.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use fuser::{ReplyData, ReplyEmpty, ReplyWrite};
use parking_lot::{Condvar, Mutex};
use rustix::fs::{MemfdFlags, memfd_create};

use crate::head::{Access, BYTES_PER_S, Head};

pub const DISK_BYTES: u64 = 8 << 30;
/// Writes that fit are acknowledged at once. They still have to wait for the head.
const WRITE_CACHE_BYTES: u64 = 16 << 20;

/// What a disk has done since it started.
#[derive(Clone, Copy, Default)]
pub struct Counters {
    read_bytes: u64,
    written_bytes: u64,
    jumps: u64,
    flushes: u64,
}

impl Counters {
    pub fn to_json(self) -> String {
        let Self { read_bytes, written_bytes, jumps, flushes } = self;
        let transfer_s = (read_bytes + written_bytes) as f64 / BYTES_PER_S;
        format!(
            "{{\"read_bytes\": {read_bytes}, \"written_bytes\": {written_bytes}, \
             \"jumps\": {jumps}, \"flushes\": {flushes}, \"transfer_s\": {transfer_s}}}"
        )
    }
}

/// What is left to do once the head has served an access.
enum Completion {
    AnswerRead(ReplyData),
    AnswerWrite(ReplyWrite),
    LeaveCache { serial: u64 },
}

#[derive(Default)]
struct WriteCache {
    used_bytes: u64,
    next_serial: u64,
    /// The writes that were acknowledged and are not yet on the platter.
    serials: BTreeSet<u64>,
    /// Each waits for all writes with a serial below its own.
    flushes: Vec<(u64, ReplyEmpty)>,
}

impl WriteCache {
    /// Gives the write a serial, if there is space for it.
    fn admit(&mut self, bytes: u64) -> Option<u64> {
        if self.used_bytes + bytes > WRITE_CACHE_BYTES {
            return None;
        }
        let serial = self.next_serial;
        self.next_serial += 1;
        self.used_bytes += bytes;
        self.serials.insert(serial);
        Some(serial)
    }

    fn release(&mut self, serial: u64, bytes: u64) {
        self.used_bytes -= bytes;
        self.serials.remove(&serial);
        self.answer_flushes();
    }

    fn flush(&mut self, reply: ReplyEmpty) {
        self.flushes.push((self.next_serial, reply));
        self.answer_flushes();
    }

    fn answer_flushes(&mut self) {
        let oldest = self.serials.first().copied().unwrap_or(self.next_serial);
        for (_, reply) in self.flushes.extract_if(.., |(serial, _)| *serial <= oldest) {
            reply.ok();
        }
    }
}

#[derive(Default)]
struct State {
    /// In order of arrival.
    queue: Vec<Access>,
    /// One for each access in the queue.
    completions: Vec<Completion>,
    cache: WriteCache,
    counters: Counters,
}

pub struct Disk {
    /// A sparse file in memory.
    contents: File,
    state: Mutex<State>,
    has_work: Condvar,
}

impl Disk {
    /// Makes a disk full of zeros, with a thread that moves its head.
    pub fn start() -> io::Result<Arc<Self>> {
        let contents = File::from(memfd_create("spindle", MemfdFlags::CLOEXEC)?);
        contents.set_len(DISK_BYTES)?;
        let disk = Arc::new(Self { contents, state: Mutex::default(), has_work: Condvar::new() });
        let spinning = Arc::clone(&disk);
        thread::spawn(move || spinning.spin());
        Ok(disk)
    }

    pub fn counters(&self) -> Counters {
        self.state.lock().counters
    }

    pub fn read(&self, offset: u64, wanted_bytes: u32, reply: ReplyData) {
        let bytes = DISK_BYTES.saturating_sub(offset).min(wanted_bytes.into());
        let access = Access { is_read: true, offset, bytes, arrived: Instant::now() };
        self.enqueue(&mut self.state.lock(), access, Completion::AnswerRead(reply));
    }

    /// The bytes are stored at once: only the time that they take is modelled.
    pub fn write(&self, offset: u64, data: &[u8], reply: ReplyWrite) {
        if let Err(error) = self.contents.write_all_at(data, offset) {
            return reply.error(error.into());
        }
        let bytes = data.len() as u64;
        let mut state = self.state.lock();
        let access = Access { is_read: false, offset, bytes, arrived: Instant::now() };
        let completion = match state.cache.admit(bytes) {
            Some(serial) => {
                reply.written(bytes as u32);
                Completion::LeaveCache { serial }
            }
            None => Completion::AnswerWrite(reply),
        };
        self.enqueue(&mut state, access, completion);
    }

    /// Answers once every write that is in the cache now has left it.
    pub fn flush(&self, reply: ReplyEmpty) {
        let mut state = self.state.lock();
        state.counters.flushes += 1;
        state.cache.flush(reply);
    }

    fn enqueue(&self, state: &mut State, access: Access, completion: Completion) {
        state.queue.push(access);
        state.completions.push(completion);
        self.has_work.notify_one();
    }

    fn spin(&self) -> ! {
        let mut head = Head::new();
        loop {
            let mut state = self.state.lock();
            self.has_work.wait_while(&mut state, |state| state.queue.is_empty());
            let step = head.step(&state.queue);
            let access = state.queue.remove(step.index);
            let completion = state.completions.remove(step.index);
            state.counters.jumps += u64::from(step.jumps);
            if access.is_read {
                state.counters.read_bytes += access.bytes;
            } else {
                state.counters.written_bytes += access.bytes;
            }
            drop(state);
            thread::sleep(step.ends.saturating_duration_since(Instant::now()));
            self.complete(&access, completion);
        }
    }

    fn complete(&self, access: &Access, completion: Completion) {
        match completion {
            Completion::AnswerRead(reply) => {
                let mut data = vec![0; access.bytes as usize];
                match self.contents.read_exact_at(&mut data, access.offset) {
                    Ok(()) => reply.data(&data),
                    Err(error) => reply.error(error.into()),
                }
            }
            Completion::AnswerWrite(reply) => reply.written(access.bytes as u32),
            Completion::LeaveCache { serial } => {
                self.state.lock().cache.release(serial, access.bytes);
            }
        }
    }
}
