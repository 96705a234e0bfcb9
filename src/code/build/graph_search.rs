//! Regular graphs of high girth, for sizes that have no known cage.
//!
//! A config names its code only by spec, so these searches must give the same graph for ever.
//! They use their own random numbers, and a test pins their results.

use super::graphs::{self, Edges};
use crate::code::budget::Budget;
use crate::code::placement::{MAX_DISKS, MAX_PACKETS};

const STEPS_PER_ATTEMPT: usize = 4_000_000;

/// The graph of the highest girth found. `degree` is below `vertices`, and one of them is even.
pub fn highest_girth(vertices: usize, degree: usize) -> Edges {
    if degree == 2 {
        return graphs::cycle(vertices);
    }
    let girths = (3..).take_while(|&girth| graphs::fewest_vertices(degree, girth) <= vertices);
    let mut cages = girths
        .clone()
        .filter_map(|girth| graphs::cage(degree, girth));
    cages
        .find(|edges| 2 * edges.len() == vertices * degree)
        .or_else(|| {
            girths
                .skip(1)
                .map_while(|girth| search(vertices, degree, girth))
                .last()
        })
        .unwrap_or_else(|| graphs::circulant(vertices, degree))
}

/// The smallest graph found whose girth is `girth` or more.
pub fn smallest(degree: usize, girth: usize) -> Option<Edges> {
    let most = MAX_DISKS.min(2 * MAX_PACKETS / degree);
    let cage = |girth| {
        (graphs::fewest_vertices(degree, girth) <= most).then(|| graphs::cage(degree, girth))?
    };
    let fewest = graphs::fewest_vertices(degree, girth);
    cage(girth).or_else(|| {
        let next_cage = cage(girth + 1);
        let most = next_cage
            .as_ref()
            .map_or(most, |edges| 2 * edges.len() / degree - 1);
        let grow = |&size: &usize| size.checked_add(2 + size / 32 * 2);
        std::iter::successors(Some(fewest), grow)
            .take_while(|&vertices| vertices <= most)
            .find_map(|vertices| search(vertices, degree, girth))
            .or(next_cage)
    })
}

/// Joins a vertex that lacks edges to one so far away that no short cycle forms. If all such
/// vertices are full, one of them gives up an edge.
fn search(vertices: usize, degree: usize, girth: usize) -> Option<Edges> {
    let mut neighbours: Vec<Vec<usize>> = vec![Vec::new(); vertices];
    let mut dice = Dice(1);
    let mut budget = Budget::new(STEPS_PER_ATTEMPT);
    while budget.spend(vertices * degree) {
        let lacking: Vec<_> = (0..vertices)
            .filter(|&v| neighbours[v].len() < degree)
            .collect();
        let Some(from) = dice.pick(&lacking) else {
            let connected = beyond(&neighbours, 0, vertices).is_empty();
            return connected.then(|| edge_list(&neighbours));
        };
        let far = beyond(&neighbours, from, girth - 2);
        let far_and_lacking: Vec<_> = far
            .iter()
            .copied()
            .filter(|&v| neighbours[v].len() < degree)
            .collect();
        let to = dice.pick(&far_and_lacking).or_else(|| dice.pick(&far));
        // With nowhere to go, `from` itself gives up an edge.
        let donor = to.map_or(Some(from), |to| {
            (neighbours[to].len() == degree).then_some(to)
        });
        if let Some(donor) = donor {
            let other = dice.pick(&neighbours[donor])?;
            neighbours[donor].retain(|&v| v != other);
            neighbours[other].retain(|&v| v != donor);
        }
        if let Some(to) = to {
            neighbours[from].push(to);
            neighbours[to].push(from);
        }
    }
    None
}

/// The vertices more than `radius` edges from `start`.
fn beyond(neighbours: &[Vec<usize>], start: usize, radius: usize) -> Vec<usize> {
    let mut far = vec![true; neighbours.len()];
    far[start] = false;
    let mut level = vec![start];
    for _ in 0..radius {
        let reached = level.iter().flat_map(|&v| &neighbours[v]).copied();
        level = reached.filter(|&v| std::mem::take(&mut far[v])).collect();
    }
    (0..neighbours.len()).filter(|&v| far[v]).collect()
}

fn edge_list(neighbours: &[Vec<usize>]) -> Edges {
    let arcs = (0..neighbours.len()).flat_map(|a| neighbours[a].iter().map(move |&b| (a, b)));
    arcs.filter(|(a, b)| a < b).collect()
}

/// Knuth's 64-bit linear congruential generator.
struct Dice(u64);

impl Dice {
    fn pick(&mut self, options: &[usize]) -> Option<usize> {
        self.0 = self
            .0
            .wrapping_mul(6364136223846793005)
            .wrapping_add(1442695040888963407);
        Some(options[((self.0 >> 33) as usize).checked_rem(options.len())?])
    }
}
