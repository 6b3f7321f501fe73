//! The loop that runs a schedule, written once for every vector type.
//!
//! Everything here is inlined into a kernel, which is compiled for its own instruction set.

use std::mem::MaybeUninit;

use super::schedule::{MAX_CARRIES, Pass, Schedule};

/// All passes are done on this much of each buffer before moving on, which bounds a carry's size.
const TILE_BYTES: usize = 1024;

/// Runs a schedule.
///
/// # Safety
/// The processor has the kernel's instruction set, the schedule names only buffers that exist, and
/// every buffer has `len` bytes.
pub(super) type Kernel = unsafe fn(&Schedule, &mut Buffers);

pub(super) struct Buffers<'a, 'b> {
    pub inputs: &'a [&'a [u8]],
    pub outputs: &'a mut [&'b mut [u8]],
    pub len: usize,
}

/// Bytes in registers.
///
/// # Safety
/// The type has no padding, any bytes are a value of it, and its size divides [`TILE_BYTES`].
pub(super) unsafe trait Vector: Copy {
    /// # Safety
    /// The processor has the vector's instruction set.
    unsafe fn xor(self, other: Self) -> Self;
}

// SAFETY: one plain byte.
unsafe impl Vector for u8 {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        self ^ other
    }
}

/// Two vectors side by side. Wider blocks share the cost of finding a buffer among more bytes.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Twice<V>(V, V);

// SAFETY: two equal fields have no padding, and `execute` checks the size.
unsafe impl<V: Vector> Vector for Twice<V> {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: passed on from the caller.
        unsafe { Self(self.0.xor(other.0), self.1.xor(other.1)) }
    }
}

/// As many vectors as any of the instruction sets can hold with registers to spare.
type Block<V> = Twice<Twice<V>>;

#[repr(C, align(64))]
struct Carries([[u8; TILE_BYTES]; MAX_CARRIES]);

/// Runs a schedule in blocks of `V`, then what is left in single vectors, then in bytes.
///
/// # Safety
/// As for [`Kernel`].
#[inline(always)]
pub(super) unsafe fn execute<V: Vector>(schedule: &Schedule, buffers: &mut Buffers) {
    let mut carries = MaybeUninit::<Carries>::uninit();
    let carries = carries.as_mut_ptr().cast();
    // SAFETY: passed on from the caller; `carries` lives to the end of this function.
    unsafe {
        let done = sweep::<Block<V>>(schedule, buffers, carries, 0);
        let done = sweep::<V>(schedule, buffers, carries, done);
        sweep::<u8>(schedule, buffers, carries, done);
    }
}

/// Does as many whole `V`s as there are from `start` on, and returns where they end.
///
/// # Safety
/// As for [`Kernel`], and `carries` points to a [`Carries`].
#[inline(always)]
unsafe fn sweep<V: Vector>(
    schedule: &Schedule,
    buffers: &mut Buffers,
    carries: *mut u8,
    mut start: usize,
) -> usize {
    const { assert!(TILE_BYTES.is_multiple_of(size_of::<V>())) };
    let end = buffers.len - (buffers.len - start) % size_of::<V>();
    while start < end {
        let tile_bytes = TILE_BYTES.min(end - start);
        for pass in &schedule.passes {
            let mut offset = 0;
            while offset < tile_bytes {
                // SAFETY: a whole `V` lies at `offset` in the tile, which lies in every buffer.
                unsafe { add_up::<V>(pass, buffers, start + offset, carries.add(offset)) };
                offset += size_of::<V>();
            }
        }
        start += tile_bytes;
    }
    end
}

/// Does one pass on one `V`, at `offset` in the buffers and at `carries` in the first carry.
///
/// # Safety
/// As for [`Kernel`]; a whole `V` lies at both places, and the earlier passes were done there.
#[inline(always)]
unsafe fn add_up<V: Vector>(pass: &Pass, buffers: &mut Buffers, offset: usize, carries: *mut u8) {
    let Buffers {
        inputs, outputs, ..
    } = buffers;
    // SAFETY: the caller vouches for every buffer and offset. The schedule keeps carries below
    // `MAX_CARRIES`, and starts each before it is read. Zero bytes are a valid `V`.
    unsafe {
        let input = |index: usize| inputs.get_unchecked(index).as_ptr().add(offset).cast::<V>();
        let carry = |index: usize| carries.add(index * TILE_BYTES).cast::<V>();

        let mut sum = match pass.carry {
            Some(index) => carry(index).read(),
            None => std::mem::zeroed(),
        };
        for shared in &pass.starting {
            let term = input(shared.input).read_unaligned();
            carry(shared.carry).write(term);
            sum = sum.xor(term);
        }
        for shared in &pass.adding {
            let (term, carry) = (input(shared.input).read_unaligned(), carry(shared.carry));
            carry.write(carry.read().xor(term));
            sum = sum.xor(term);
        }
        for &index in &pass.inputs {
            sum = sum.xor(input(index).read_unaligned());
        }
        for &index in &pass.outputs {
            let term = outputs.get_unchecked(index).as_ptr().add(offset);
            sum = sum.xor(term.cast::<V>().read_unaligned());
        }
        let output = outputs.get_unchecked_mut(pass.output).as_mut_ptr();
        output.add(offset).cast::<V>().write_unaligned(sum);
    }
}
