//! The codec's speed on the stripes of the Petersen code, with SIMD and without.

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use frfs::code::Codec;

const DATA_PACKETS: usize = 10;
const PACKETS: usize = 15;
const PACKET_BYTES: usize = 256 << 10;

fn codec(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("codec");
    group.throughput(Throughput::Bytes((DATA_PACKETS * PACKET_BYTES) as u64));
    let mut stripe = vec![0; PACKETS * PACKET_BYTES];
    fastrand::Rng::with_seed(1).fill(&mut stripe);
    for (name, codec) in [
        ("simd", Codec::new(DATA_PACKETS, PACKETS).unwrap()),
        ("fallback", Codec::portable(DATA_PACKETS, PACKETS).unwrap()),
    ] {
        group.bench_function(format!("encode/{name}"), |bencher| {
            let (data, parity) = stripe.split_at_mut(DATA_PACKETS * PACKET_BYTES);
            let data: Vec<_> = data.chunks(PACKET_BYTES).collect();
            let mut parity: Vec<_> = parity.chunks_mut(PACKET_BYTES).collect();
            bencher.iter(|| codec.encode(&data, &mut parity));
        });
        for lost in [1, 5] {
            group.bench_function(format!("decode {lost}/{name}"), |bencher| {
                let present = (0..PACKETS).map(|packet| packet >= lost);
                let mut packets: Vec<_> = stripe.chunks_mut(PACKET_BYTES).zip(present).collect();
                bencher.iter(|| codec.reconstruct(&mut packets, true).unwrap());
            });
        }
    }
}

criterion_group!(benches, codec);
criterion_main!(benches);
