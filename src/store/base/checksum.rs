//! The checksum of a block of column data.

use std::sync::LazyLock;

use crate::backend::BLOCK_BYTES;

pub(crate) const ZERO_BLOCK: &[u8] = &[0; BLOCK_BYTES];

/// CRC-64/NVME, without its constant term.
///
/// That makes it linear: the checksum of a parity block is the XOR of the checksums of its data
/// blocks. So parity is verified like data although no checksum is stored for it, and adding a
/// parity column changes no checksum table.
pub(crate) fn block_checksum(block: &[u8]) -> u64 {
    static OF_ZEROS: LazyLock<u64> = LazyLock::new(|| crc_fast::crc64_nvme(ZERO_BLOCK));
    crc_fast::crc64_nvme(block) ^ *OF_ZEROS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_of_an_xor_is_the_xor_of_the_checksums() {
        let mut random = fastrand::Rng::with_seed(1);
        let [first, second] =
            [(); 2].map(|()| (0..BLOCK_BYTES).map(|_| random.u8(..)).collect::<Vec<_>>());
        let both: Vec<_> = first.iter().zip(&second).map(|(a, b)| a ^ b).collect();
        assert_ne!(block_checksum(&first), block_checksum(&second));
        assert_eq!(block_checksum(&both), block_checksum(&first) ^ block_checksum(&second));
        assert_eq!(block_checksum(ZERO_BLOCK), 0);
    }
}
