//! The loop that does the sums, written once for every vector type. All of it is inlined into a
//! kernel, which is compiled for its own instruction set.
//!
//! It does every sum on one tile of the buffers before it moves to the next. So a line of data
//! comes from memory once, and its second chain finds it in the cache.

/// A page: the longest run that the hardware prefetches. Shorter tiles would fit the first-level
/// cache in size, but buffers that are aligned alike all compete for the same few sets of it.
const TILE_BYTES: usize = 4096;

/// A cache line, and the widest register.
pub(super) const STREAM_ALIGNMENT_BYTES: usize = 64;

/// Does the sums in order.
///
/// # Safety
/// The processor has the kernel's instruction set, the sums name only buffers that exist, and
/// every buffer has `len` bytes. A streamed output is aligned to [`STREAM_ALIGNMENT_BYTES`], and the
/// sums name it only once.
pub(super) type Kernel = unsafe fn(&[Sum], &mut Buffers);

/// One output becomes the XOR of some inputs and some outputs. Buffers are named by their place.
#[derive(Debug)]
pub(in crate::code) struct Sum {
    pub target: usize,
    pub inputs: Vec<usize>,
    /// The targets of earlier sums, or this sum's own to keep its old bytes.
    pub outputs: Vec<usize>,
}

pub(super) struct Buffers<'a, 'b> {
    pub inputs: &'a [&'a [u8]],
    pub outputs: &'a mut [&'b mut [u8]],
    pub len: usize,
    /// For each output, whether its stores bypass the cache. Empty if none do.
    pub streamed: &'a [bool],
}

/// Bytes in registers.
///
/// # Safety
/// The type has no padding, and any bytes are a value of it.
pub(super) unsafe trait Vector: Copy {
    /// # Safety
    /// The processor has the vector's instruction set.
    unsafe fn xor(self, other: Self) -> Self;

    /// Stores with a non-temporal hint, if the instruction set has one.
    ///
    /// # Safety
    /// The processor has the vector's instruction set. `target` is writable and aligned, and is not
    /// accessed again before the fence that ends [`execute`].
    #[inline(always)]
    unsafe fn stream(self, target: *mut Self) {
        // SAFETY: passed on from the caller.
        unsafe { target.write(self) }
    }
}

// SAFETY: one plain byte.
unsafe impl Vector for u8 {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        self ^ other
    }
}

// SAFETY: 8 plain bytes.
unsafe impl Vector for u64 {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        self ^ other
    }
}

#[cfg(target_arch = "aarch64")]
// SAFETY: 16 plain bytes.
unsafe impl Vector for std::arch::aarch64::uint8x16_t {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the instruction set.
        unsafe { std::arch::aarch64::veorq_u8(self, other) }
    }
}

/// Two vectors side by side. Unlike an array, it stays in registers without loop unrolling.
#[derive(Clone, Copy)]
#[repr(C)]
struct Twice<V>(V, V);

// SAFETY: two fields of one type have no padding between them.
unsafe impl<V: Vector> Vector for Twice<V> {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: passed on from the caller.
        unsafe { Self(self.0.xor(other.0), self.1.xor(other.1)) }
    }

    #[inline(always)]
    unsafe fn stream(self, target: *mut Self) {
        // SAFETY: passed on from the caller, for each half.
        unsafe {
            self.0.stream(&raw mut (*target).0);
            self.1.stream(&raw mut (*target).1);
        }
    }
}

/// Sixteen registers, which share the cost of finding a buffer.
type Block<V> = Twice<Twice<Twice<Twice<V>>>>;

/// Does the sums in blocks of `V`, then what is left in single vectors, then in bytes.
///
/// # Safety
/// As for [`Kernel`].
#[inline(always)]
pub(super) unsafe fn execute<V: Vector>(sums: &[Sum], buffers: &mut Buffers) {
    // SAFETY: passed on from the caller; each sweep ends within the buffers.
    unsafe {
        let done = sweep::<Block<V>>(sums, buffers, 0);
        let done = sweep::<V>(sums, buffers, done);
        sweep::<u8>(sums, buffers, done);
    }
    #[cfg(target_arch = "x86_64")]
    if !buffers.streamed.is_empty() {
        // Not even releasing a lock is sure to make non-temporal stores visible to other threads.
        // SAFETY: every x86-64 processor has SSE.
        unsafe { std::arch::x86_64::_mm_sfence() };
    }
}

/// Does as many whole `V`s as there are from `start` on, and returns where they end.
///
/// # Safety
/// As for [`Kernel`], and `start` is at most `len` and a multiple of the size of `V`.
#[inline(always)]
unsafe fn sweep<V: Vector>(sums: &[Sum], buffers: &mut Buffers, mut start: usize) -> usize {
    const { assert!(TILE_BYTES.is_multiple_of(size_of::<V>())) };
    const { assert!(align_of::<V>() <= STREAM_ALIGNMENT_BYTES) };
    let end = buffers.len - (buffers.len - start) % size_of::<V>();
    while start < end {
        let tile_end = end.min(start + TILE_BYTES);
        for sum in sums {
            let is_streamed = buffers.streamed.get(sum.target) == Some(&true);
            let mut offset = start;
            while offset < tile_end {
                // SAFETY: a whole number of `V`s lies before `offset`, and from there to `end`.
                unsafe { add_up::<V>(sum, buffers, offset, is_streamed) };
                offset += size_of::<V>();
            }
        }
        start = tile_end;
    }
    end
}

/// Does one sum on the `V` at `offset`.
///
/// # Safety
/// As for [`Kernel`], and a whole `V` lies at `offset`, which is a multiple of its size.
/// `is_streamed` is set only for a streamed output.
#[inline(always)]
unsafe fn add_up<V: Vector>(sum: &Sum, buffers: &mut Buffers, offset: usize, is_streamed: bool) {
    // SAFETY: the caller vouches for every buffer and the offset. Zero bytes are a valid `V`.
    unsafe {
        let mut total: V = std::mem::zeroed();
        for &index in &sum.inputs {
            let term = buffers.inputs.get_unchecked(index).as_ptr().add(offset);
            total = total.xor(term.cast::<V>().read_unaligned());
        }
        for &index in &sum.outputs {
            let term = buffers.outputs.get_unchecked(index).as_ptr().add(offset);
            total = total.xor(term.cast::<V>().read_unaligned());
        }
        let target = buffers.outputs.get_unchecked_mut(sum.target).as_mut_ptr();
        let target = target.add(offset).cast::<V>();
        if is_streamed {
            total.stream(target);
        } else {
            target.write_unaligned(total);
        }
    }
}
