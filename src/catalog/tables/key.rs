//! Keys as bytes that sort the way the keys do.

/// A row's key. Encodings compare bytewise in the keys' own order.
pub(crate) trait Key: Sized {
    fn encode(&self, out: &mut Vec<u8>);

    /// Takes a key off the front of `input`.
    fn decode(input: &mut &[u8]) -> Option<Self>;
}

/// A number up to this is one byte. A larger number is a byte of this value plus its length in bytes,
/// followed by the number in big-endian order.
const LARGEST_SINGLE_BYTE: u8 = 247;

impl Key for u64 {
    fn encode(&self, out: &mut Vec<u8>) {
        if *self <= u64::from(LARGEST_SINGLE_BYTE) {
            return out.push(*self as u8);
        }
        let leading_zeros = self.leading_zeros() as u8 / 8;
        out.push(u8::MAX - leading_zeros);
        out.extend_from_slice(&self.to_be_bytes()[usize::from(leading_zeros)..]);
    }

    fn decode(input: &mut &[u8]) -> Option<Self> {
        let first = *input.split_off_first()?;
        if first <= LARGEST_SINGLE_BYTE {
            return Some(first.into());
        }
        let digits = input.split_off(..usize::from(first - LARGEST_SINGLE_BYTE))?;
        let number = digits.iter().fold(0, |number, digit| number << 8 | u64::from(*digit));
        let is_shortest = digits[0] != 0 && number > LARGEST_SINGLE_BYTE.into();
        is_shortest.then_some(number)
    }
}

impl Key for () {
    fn encode(&self, _: &mut Vec<u8>) {}

    fn decode(_: &mut &[u8]) -> Option<Self> {
        Some(())
    }
}

/// Takes the rest of the input, so it can only be a key's last part.
impl Key for Vec<u8> {
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn decode(input: &mut &[u8]) -> Option<Self> {
        Some(std::mem::take(input).to_vec())
    }
}

impl<A: Key, B: Key> Key for (A, B) {
    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
        self.1.encode(out);
    }

    fn decode(input: &mut &[u8]) -> Option<Self> {
        Some((A::decode(input)?, B::decode(input)?))
    }
}

impl<A: Key, B: Key, C: Key> Key for (A, B, C) {
    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
        self.1.encode(out);
        self.2.encode(out);
    }

    fn decode(input: &mut &[u8]) -> Option<Self> {
        Some((A::decode(input)?, B::decode(input)?, C::decode(input)?))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn encoded(key: &impl Key) -> Vec<u8> {
        let mut out = Vec::new();
        key.encode(&mut out);
        out
    }

    fn key() -> impl Strategy<Value = (u64, Vec<u8>)> {
        ((any::<u64>(), 0..64_u32).prop_map(|(number, shift)| number >> shift), any::<Vec<u8>>())
    }

    #[test]
    fn a_number_has_only_one_encoding() {
        for mut padded in [&[248, 7][..], &[249, 0, 250]] {
            assert_eq!(u64::decode(&mut padded), None);
        }
    }

    proptest! {
        #[test]
        fn encoding_keeps_order_and_round_trips(first in key(), second in key()) {
            prop_assert_eq!(encoded(&first).cmp(&encoded(&second)), first.cmp(&second));
            prop_assert_eq!(Key::decode(&mut &encoded(&first)[..]), Some(first));
        }
    }
}
