//! Construction 1: disks are the vertices of a regular graph, and packets are its edges.

use super::field::Field;
use super::{Incidence, designs};

pub type Edges = Vec<(usize, usize)>;

/// The edges at each vertex.
pub fn incidence(edges: &[(usize, usize)]) -> Incidence {
    let vertices = edges.iter().map(|&(a, b)| a.max(b) + 1).max().unwrap_or(0);
    let mut incidence = vec![Vec::new(); vertices];
    for (edge, &(a, b)) in edges.iter().enumerate() {
        incidence[a].push(edge);
        incidence[b].push(edge);
    }
    incidence
}

pub fn cycle(vertices: usize) -> Edges {
    (0..vertices).map(|v| (v, (v + 1) % vertices)).collect()
}

pub fn complete(vertices: usize) -> Edges {
    (0..vertices)
        .flat_map(|a| (a + 1..vertices).map(move |b| (a, b)))
        .collect()
}

/// A pentagon, five spokes and a pentagram.
fn petersen() -> Edges {
    let spokes = (0..5).map(|v| (v, v + 5));
    let star = (0..5).map(|v| (v + 5, (v + 2) % 5 + 5));
    cycle(5).into_iter().chain(spokes).chain(star).collect()
}

/// A regular graph for every feasible size. Where it can be, it is bipartite, so without
/// triangles.
pub fn circulant(vertices: usize, degree: usize) -> Edges {
    let half = vertices / 2;
    let step = |by: usize| (0..vertices).map(move |v| (v, (v + by) % vertices));
    if vertices.is_multiple_of(2) && degree <= half {
        return (0..degree)
            .flat_map(|i| step(2 * i + 1).step_by(2))
            .collect();
    }
    (1..=degree / 2)
        .flat_map(step)
        .chain(step(half).take(half * (degree % 2)))
        .collect()
}

/// A cycle with a chord from each vertex `v` to `v + jumps[v]`, the jumps repeating: LCF notation.
fn chorded_cycle(jumps: &[isize], repeats: usize) -> Edges {
    let vertices = jumps.len() * repeats;
    let mut edges = cycle(vertices);
    for (from, &jump) in jumps.iter().cycle().take(vertices).enumerate() {
        let to = (from + vertices).saturating_add_signed(jump) % vertices;
        if !edges.contains(&(to, from)) {
            edges.push((from, to));
        }
    }
    edges
}

/// `count` pentagons and as many pentagrams, joined as in the Hoffman-Singleton graph.
fn pentagons_and_pentagrams(count: usize) -> Edges {
    let vertex = |ring: usize, corner: usize| 5 * ring + corner % 5;
    let mut edges = Vec::new();
    for (i, corner) in (0..count).flat_map(|i| (0..5).map(move |corner| (i, corner))) {
        edges.push((vertex(i, corner), vertex(i, corner + 1)));
        edges.push((vertex(count + i, corner), vertex(count + i, corner + 2)));
        edges.extend((0..count).map(|j| (vertex(i, corner), vertex(count + j, i * j + corner))));
    }
    edges
}

/// The graph that joins each line to its points, for a geometry with equally many of both.
fn levi(lines: &Incidence) -> Edges {
    let flags = |line: usize| {
        lines[line]
            .iter()
            .map(move |&point| (line, lines.len() + point))
    };
    (0..lines.len()).flat_map(flags).collect()
}

/// The smallest graph of this degree and girth, where it is known. The caller bounds its size.
pub fn cage(degree: usize, girth: usize) -> Option<Edges> {
    const ROBERTSON: [isize; 19] = [8, 4, 7, 4, 8, 5, 7, 4, 7, 8, 4, 5, 7, 8, 4, 8, 4, 8, 4];
    const HARRIES: [isize; 14] = [
        -29, -19, -13, 13, 21, -27, 27, 33, -13, 13, 19, -21, -33, 29,
    ];
    const TUTTE_12: [isize; 18] = [
        17, 27, -13, -59, -35, 35, -11, 13, -53, 53, -27, 21, 57, 11, -21, -57, 59, -17,
    ];
    Some(match (degree, girth) {
        (2, _) => cycle(girth),
        (_, 3) => complete(degree + 1),
        (_, 4) => circulant(2 * degree, degree),
        (3, 5) => petersen(),
        (3, 6) => chorded_cycle(&[5, -5], 7),
        (3, 7) => chorded_cycle(&[12, 7, -7], 8),
        (3, 8) => chorded_cycle(&[-13, -9, 7, -7, 9, 13], 5),
        (3, 10) => chorded_cycle(&HARRIES, 5),
        (3, 12) => chorded_cycle(&TUTTE_12, 7),
        (4, 5) => chorded_cycle(&ROBERTSON, 1),
        (5..=7, 5) => pentagons_and_pentagrams(degree - 2),
        (_, 6) => levi(&designs::projective_plane(&Field::new(degree - 1)?)),
        (_, 8) => levi(&designs::quadrangle(&Field::new(degree - 1)?)),
        _ => return None,
    })
}

/// The Moore bound: no graph of this degree (2 or more) and girth has fewer vertices.
pub fn fewest_vertices(degree: usize, girth: usize) -> usize {
    let levels = std::iter::successors(Some(1usize), |n| Some(n.saturating_mul(degree - 1)));
    let tree = levels.take(girth / 2).fold(0, usize::saturating_add);
    match girth % 2 {
        0 => tree.saturating_mul(2),
        _ => tree.saturating_mul(degree).saturating_add(1),
    }
}

/// The disks in a column of `k5-columns`.
pub const COLUMN_DISKS: usize = 3;

/// Packets are the edges of K5. Column `v` holds the three 4-cycles that avoid vertex `v`, each
/// being what is left of that K4 without one perfect matching.
pub fn k5_columns() -> Incidence {
    let edges = complete(5);
    let mut disks = Vec::new();
    for avoided in 0..5 {
        let k4: Vec<_> = (0..edges.len())
            .filter(|&e| edges[e].0 != avoided && edges[e].1 != avoided)
            .collect();
        // In lexicographic order, edges i and 5 - i of a K4 are disjoint.
        for i in 0..COLUMN_DISKS {
            disks.push(
                k4.iter()
                    .copied()
                    .filter(|&e| e != k4[i] && e != k4[5 - i])
                    .collect(),
            );
        }
    }
    disks
}
