//! Placements from block designs: disks are blocks, and packets are points.

use std::collections::BTreeSet;

use super::Incidence;
use super::field::Field;

/// The points `x` with `normal · x = value`.
fn hyperplane(field: &Field, points: &[Vec<usize>], normal: &[usize], value: usize) -> Vec<usize> {
    (0..points.len())
        .filter(|&point| field.dot(normal, &points[point]) == value)
        .collect()
}

/// The lines of the projective plane.
pub fn projective_plane(field: &Field) -> Incidence {
    let points = field.directions(3);
    points
        .iter()
        .map(|normal| hyperplane(field, &points, normal, 0))
        .collect()
}

/// The hyperplanes of affine space, one parallel class after another.
pub fn affine(field: &Field, dimension: u32, classes: usize) -> Incidence {
    let points = field.vectors(dimension);
    let mut blocks = Vec::new();
    for normal in field.directions(dimension).iter().take(classes) {
        blocks.extend((0..field.order()).map(|value| hyperplane(field, &points, normal, value)));
    }
    blocks
}

/// The lines of the generalised quadrangle W(q): those of PG(3, q) on which a symplectic form
/// vanishes.
pub fn quadrangle(field: &Field) -> Incidence {
    let points = field.directions(4);
    let half_form = |a: &[usize], b: &[usize]| field.dot(&[a[0], a[2]], &[b[1], b[3]]);
    let collinear = |a: &[usize], b: &[usize]| half_form(a, b) == half_form(b, a);
    let perps: Vec<BTreeSet<usize>> = (points.iter())
        .map(|a| {
            (0..points.len())
                .filter(|&b| collinear(a, &points[b]))
                .collect()
        })
        .collect();
    let mut lines = BTreeSet::new();
    for (a, perp) in perps.iter().enumerate() {
        lines.extend(
            perp.range(..a)
                .map(|&b| perp.intersection(&perps[b]).copied().collect()),
        );
    }
    lines.into_iter().collect()
}
