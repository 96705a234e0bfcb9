//! The outer code: systematic Reed-Solomon over GF(2^8).
//!
//! The parity bytes (Backblaze's matrix, polynomial 0x11D) are part of the disk format.

use reed_solomon_erasure::{Field, ReedSolomon, galois_8};

use super::{CodeError, refuse};

/// The most packets that a stripe can have: the size of the field.
pub(super) const MAX_CODEC_PACKETS: usize = 256;

/// Computes parity packets, and recovers a stripe from any `data_packets` of its packets.
#[derive(Debug)]
pub struct Codec {
    data_packets: usize,
    packets: usize,
    backend: Backend,
}

#[derive(Debug)]
enum Backend {
    NoParity,
    Simd(ReedSolomon<galois_8::Field>),
    Portable(ReedSolomon<PortableField>),
}

impl Codec {
    /// A codec for stripes of `packets` packets, of which the first `data_packets` are data.
    pub fn new(data_packets: usize, packets: usize) -> Result<Self, CodeError> {
        Self::with_backend(data_packets, packets, simd_is_supported())
    }

    /// As [`Codec::new`], but as slow as on a processor without SIMD. For the benchmark.
    #[doc(hidden)]
    pub fn portable(data_packets: usize, packets: usize) -> Result<Self, CodeError> {
        Self::with_backend(data_packets, packets, false)
    }

    fn with_backend(data_packets: usize, packets: usize, simd: bool) -> Result<Self, CodeError> {
        if data_packets == 0 || data_packets > packets || packets > MAX_CODEC_PACKETS {
            refuse!(
                "cannot encode {data_packets} data packets into {packets}: a stripe needs \
                 1 <= data packets <= packets <= {MAX_CODEC_PACKETS}"
            );
        }
        let backend = match packets - data_packets {
            0 => Ok(Backend::NoParity),
            parity if simd => ReedSolomon::new(data_packets, parity).map(Backend::Simd),
            parity => ReedSolomon::new(data_packets, parity).map(Backend::Portable),
        };
        let backend = backend.map_err(|error| CodeError(format!("cannot encode: {error}")))?;
        Ok(Self {
            data_packets,
            packets,
            backend,
        })
    }

    /// Overwrites `parity` with the parity of `data`.
    ///
    /// # Panics
    /// If the packets differ in length, or their numbers are not those given to [`Codec::new`].
    /// Either is a bug in the caller, and going on would store wrong parity.
    pub fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        assert_eq!(data.len(), self.data_packets);
        assert_eq!(parity.len(), self.packets - self.data_packets);
        if data.iter().all(|p| p.is_empty()) && parity.iter().all(|p| p.is_empty()) {
            return;
        }
        match &self.backend {
            Backend::NoParity => Ok(()),
            Backend::Simd(codec) => codec.encode_sep(data, parity),
            Backend::Portable(codec) => codec.encode_sep(data, parity),
        }
        .expect("the packets of a stripe have one length");
    }

    /// Fills in the packets flagged `false`, or with `data_only` just the data packets among
    /// them. Each buffer that is read or filled must have the packet length. The flags stay as
    /// they are.
    pub fn reconstruct(
        &self,
        shards: &mut [(&mut [u8], bool)],
        data_only: bool,
    ) -> Result<(), CodeError> {
        if shards.len() != self.packets {
            refuse!(
                "cannot decode: a stripe has {} packets, not {}",
                self.packets,
                shards.len()
            );
        }
        let present = shards.iter().filter(|(_, present)| *present).count();
        if present < self.data_packets {
            refuse!(
                "cannot decode: {present} packets are left of the {} needed",
                self.data_packets
            );
        }
        if shards.iter().all(|(bytes, _)| bytes.is_empty()) {
            return Ok(());
        }
        match (&self.backend, data_only) {
            (Backend::NoParity, _) => Ok(()),
            (Backend::Simd(codec), true) => codec.reconstruct_data(shards),
            (Backend::Simd(codec), false) => codec.reconstruct(shards),
            (Backend::Portable(codec), true) => codec.reconstruct_data(shards),
            (Backend::Portable(codec), false) => codec.reconstruct(shards),
        }
        .map_err(|error| CodeError(format!("cannot decode: {error}")))
    }
}

/// The library compiles its x86 kernel for Haswell and never asks what the processor can do.
#[cfg(target_arch = "x86_64")]
fn simd_is_supported() -> bool {
    is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("bmi2")
}

/// Elsewhere the library uses only the architecture's baseline instructions.
#[cfg(not(target_arch = "x86_64"))]
fn simd_is_supported() -> bool {
    true
}

/// The library's field without its SIMD kernel: slices go through the multiplication table.
#[derive(Debug)]
struct PortableField;

impl Field for PortableField {
    const ORDER: usize = galois_8::Field::ORDER;
    type Elem = u8;

    fn add(a: u8, b: u8) -> u8 {
        a ^ b
    }

    fn mul(a: u8, b: u8) -> u8 {
        galois_8::MUL_TABLE[usize::from(a)][usize::from(b)]
    }

    fn div(a: u8, b: u8) -> u8 {
        galois_8::div(a, b)
    }

    fn exp(a: u8, n: usize) -> u8 {
        galois_8::exp(a, n)
    }

    fn zero() -> u8 {
        0
    }

    fn one() -> u8 {
        1
    }

    fn nth_internal(n: usize) -> u8 {
        galois_8::Field::nth_internal(n)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn backends(data_packets: usize, packets: usize) -> [Codec; 2] {
        [simd_is_supported(), false]
            .map(|simd| Codec::with_backend(data_packets, packets, simd).unwrap())
    }

    fn stripe(codec: &Codec, mut data: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
        let mut parity = vec![vec![0xAA; data[0].len()]; codec.packets - data.len()];
        let inputs: Vec<_> = data.iter().map(Vec::as_slice).collect();
        let mut outputs: Vec<_> = parity.iter_mut().map(Vec::as_mut_slice).collect();
        codec.encode(&inputs, &mut outputs);
        data.extend(parity);
        data
    }

    #[test]
    fn parity_bytes_are_pinned() {
        // Repeated, so that the vector loop runs as well as its scalar tail.
        let long = |packets: [[u8; 2]; 5]| packets.map(|packet| packet.repeat(67)).to_vec();
        let data = long([[0, 1], [4, 5], [2, 3], [6, 7], [8, 9]]);
        let parity = long([[12, 13], [10, 11], [14, 15], [90, 91], [94, 95]]);
        for codec in backends(5, 10) {
            assert_eq!(stripe(&codec, data.clone())[5..], parity);
        }
    }

    #[test]
    fn any_data_packets_decode_and_fewer_do_not() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (data_packets, packets) in [(1, 3), (3, 3), (10, 15), (17, 28), (40, 256)] {
            for codec in backends(data_packets, packets) {
                let packet = |_| (0..99).map(|_| rng.u8(..)).collect();
                let whole = stripe(&codec, (0..data_packets).map(packet).collect());
                let mut kept: Vec<bool> = (0..packets).map(|p| p < data_packets).collect();
                rng.shuffle(&mut kept);
                let mut damaged = whole.clone();
                let mut shards: Vec<_> = damaged.iter_mut().map(|p| &mut p[..]).zip(kept).collect();
                shards.iter_mut().filter(|s| !s.1).for_each(|s| s.0.fill(0));
                codec.reconstruct(&mut shards, false).unwrap();
                shards.iter_mut().find(|s| s.1).unwrap().1 = false;
                assert!(codec.reconstruct(&mut shards, true).is_err());
                assert_eq!(damaged, whole);
            }
        }
    }
}
