//! Construction 1: disks are the vertices of a regular graph, and packets are its edges.

pub(super) type Edges = Vec<(usize, usize)>;

/// The edges at each vertex.
pub(super) fn incidence(edges: &[(usize, usize)]) -> Vec<Vec<usize>> {
    let vertices = edges.iter().map(|&(a, b)| a.max(b) + 1).max().unwrap_or(0);
    let mut incidence = vec![Vec::new(); vertices];
    for (edge, &(a, b)) in edges.iter().enumerate() {
        incidence[a].push(edge);
        incidence[b].push(edge);
    }
    incidence
}

pub(super) fn cycle(vertices: usize) -> Edges {
    (0..vertices).map(|v| (v, (v + 1) % vertices)).collect()
}

pub(super) fn complete(vertices: usize) -> Edges {
    (0..vertices)
        .flat_map(|a| (a + 1..vertices).map(move |b| (a, b)))
        .collect()
}

/// A pentagon, five spokes and a pentagram.
pub(super) fn petersen() -> Edges {
    let spokes = (0..5).map(|v| (v, v + 5));
    let star = (0..5).map(|v| (v + 5, (v + 2) % 5 + 5));
    cycle(5).into_iter().chain(spokes).chain(star).collect()
}
