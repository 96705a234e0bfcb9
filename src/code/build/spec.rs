//! The names of codes: their grammar, and the checks on their parameters.

use std::fmt;

use super::field::{Field, is_prime_power};
use super::{Incidence, designs, graph_search, graphs};
use crate::code::codec::MAX_CODEC_PACKETS;
use crate::code::placement::{MAX_DISKS, MAX_PACKETS, MAX_STORED_PACKETS};
use crate::code::scheme::MAX_POOL_DISKS;
use crate::code::{CodeError, Placement, refuse};

/// Each family's grammar, and an example.
const FAMILIES: [(&str, &str); 14] = [
    ("petersen", "petersen"),
    ("heawood", "heawood"),
    ("mcgee", "mcgee"),
    ("tutte-coxeter", "tutte-coxeter"),
    ("robertson", "robertson"),
    ("graph:DEGREE,GIRTH", "graph:3,6"),
    ("regular:DISKS,DEGREE", "regular:12,3"),
    ("complete:DISKS", "complete:4"),
    ("cycle:DISKS", "cycle:6"),
    ("fano", "fano"),
    ("projective:ORDER", "projective:3"),
    ("affine:ORDER,DIMENSION[,CLASSES]", "affine:2,3"),
    ("k5-columns", "k5-columns"),
    ("custom", "custom"),
];

#[derive(Clone, Copy)]
enum Family {
    Graph {
        degree: usize,
        girth: usize,
    },
    Regular {
        disks: usize,
        degree: usize,
    },
    Projective {
        order: usize,
    },
    Affine {
        order: usize,
        dimension: usize,
        classes: Option<usize>,
    },
    K5Columns,
    Custom,
}

/// A family with its parameters, repeated in `groups` disjoint copies.
pub struct Spec {
    text: String,
    family: Family,
    groups: usize,
}

impl Spec {
    pub fn parse(text: &str) -> Result<Self, CodeError> {
        let text = text.trim().to_lowercase();
        let (base, groups) = text.split_once('*').unwrap_or((&text, "1"));
        let Some(groups) = number(groups).filter(|&groups| groups > 0) else {
            refuse!("`{text}`: `*` takes a number of groups, 1 or more, as in `{base}*2`");
        };
        let (name, parameters) = match base.split_once(':') {
            Some((name, list)) => (name.trim(), list.split(',').map(number).collect()),
            None => (base.trim(), Some(Vec::new())),
        };
        let Some(family) = parameters.and_then(|list: Vec<_>| Family::named(name, &list)) else {
            return Err(misspelled(&text, name));
        };
        Ok(Self {
            text: text.split_whitespace().collect(),
            family,
            groups,
        })
    }

    pub fn placement(&self, custom: Option<&[Vec<usize>]>) -> Result<Placement, CodeError> {
        let build = || disjoint_union(&Placement::new(self.family.build(custom)?)?, self.groups);
        build().map_err(|error| CodeError(format!("`{self}`: {error}")))
    }

    /// The paper's M, for the codes where it gives one.
    pub fn paper_data_packets(&self, placement: &Placement) -> Option<usize> {
        let per_disk = placement.packets_per_disk();
        match self.family {
            _ if self.groups > 1 => {
                Some(placement.packets() / self.groups * (self.groups - 1) + per_disk)
            }
            Family::Graph { degree, girth } if degree > 2 && girth >= degree + 2 => {
                Some(degree * degree + degree - 2)
            }
            Family::K5Columns => Some(7),
            _ => None,
        }
    }

    pub fn groups(&self) -> usize {
        self.groups
    }

    /// The size of the local groups, if they are runs of slots rather than connected components.
    pub fn group_size(&self) -> Option<usize> {
        matches!(self.family, Family::K5Columns).then_some(graphs::COLUMN_DISKS)
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Parses digits. Too many saturate, so that the range check reports them.
fn number(text: &str) -> Option<usize> {
    let text = text.trim();
    let digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    digits.then(|| text.parse().unwrap_or(usize::MAX))
}

fn misspelled(text: &str, name: &str) -> CodeError {
    let distance = |grammar: &str| {
        strsim::damerau_levenshtein(name, grammar.split(':').next().unwrap_or(grammar))
    };
    let nearest = FAMILIES
        .into_iter()
        .min_by_key(|(grammar, _)| distance(grammar));
    let (grammar, example) = nearest.unwrap_or(FAMILIES[0]);
    CodeError(if distance(grammar) > 0 {
        let all = FAMILIES.map(|(grammar, _)| grammar).join(", ");
        format!(
            "unknown code `{text}`; did you mean `{example}`? The codes are {all} and CODE*GROUPS"
        )
    } else if grammar == example {
        format!("`{text}`: this code takes no parameters; write `{example}`")
    } else {
        format!("`{text}`: write {grammar} with whole numbers, as in `{example}`")
    })
}

impl Family {
    fn named(name: &str, parameters: &[usize]) -> Option<Self> {
        Some(match (name, parameters) {
            ("petersen", []) => Self::Graph {
                degree: 3,
                girth: 5,
            },
            ("heawood", []) => Self::Graph {
                degree: 3,
                girth: 6,
            },
            ("mcgee", []) => Self::Graph {
                degree: 3,
                girth: 7,
            },
            ("tutte-coxeter", []) => Self::Graph {
                degree: 3,
                girth: 8,
            },
            ("robertson", []) => Self::Graph {
                degree: 4,
                girth: 5,
            },
            ("graph", &[degree, girth]) => Self::Graph { degree, girth },
            ("regular", &[disks, degree]) => Self::Regular { disks, degree },
            ("complete", &[disks]) => Self::Regular {
                disks,
                degree: disks.saturating_sub(1),
            },
            ("cycle", &[disks]) => Self::Regular { disks, degree: 2 },
            ("fano", []) => Self::Projective { order: 2 },
            ("projective", &[order]) => Self::Projective { order },
            ("affine", &[order, dimension]) => Self::Affine {
                order,
                dimension,
                classes: None,
            },
            ("affine", &[order, dimension, classes]) => Self::Affine {
                order,
                dimension,
                classes: Some(classes),
            },
            ("k5-columns", []) => Self::K5Columns,
            ("custom", []) => Self::Custom,
            _ => return None,
        })
    }

    fn build(self, custom: Option<&[Vec<usize>]>) -> Result<Incidence, CodeError> {
        match (self, custom) {
            (Self::Custom, Some(incidence)) => Ok(incidence.to_vec()),
            (Self::Custom, None) => {
                refuse!("this needs a config with, say, `placement = [[0, 1], [1, 2], [0, 2]]`")
            }
            (_, Some(_)) => refuse!("remove `placement`, or use it with `code = \"custom\"`"),
            (Self::Graph { degree, girth }, _) => graph(degree, girth),
            (Self::Regular { disks, degree }, _) => regular(disks, degree),
            (Self::Projective { order }, _) => projective(order),
            (
                Self::Affine {
                    order,
                    dimension,
                    classes,
                },
                _,
            ) => affine(order, dimension, classes),
            (Self::K5Columns, _) => Ok(graphs::k5_columns()),
        }
    }
}

fn too_large(nearby: &str) -> CodeError {
    CodeError(format!(
        "too large: a pool has at most {MAX_POOL_DISKS} disks and {MAX_CODEC_PACKETS} packets, and \
         analysis stops at \
         {MAX_DISKS} disks, {MAX_PACKETS} packets or {MAX_STORED_PACKETS} copies in all; try \
         `{nearby}`"
    ))
}

fn graph(degree: usize, girth: usize) -> Result<Incidence, CodeError> {
    if degree < 2 || girth < 3 {
        refuse!("the degree must be 2 or more and the girth 3 or more; try `graph:3,5`");
    }
    let edges = (girth <= MAX_DISKS)
        .then(|| graph_search::smallest(degree, girth))
        .flatten();
    edges.map(|edges| graphs::incidence(&edges)).ok_or_else(|| {
        too_large(match degree {
            2 => "graph:2,256",
            3 => "graph:3,12",
            4 => "graph:4,8",
            5 => "graph:5,6",
            6 => "graph:6,6",
            7 => "graph:7,5",
            _ => "graph:16,4",
        })
    })
}

fn regular(disks: usize, degree: usize) -> Result<Incidence, CodeError> {
    if disks < 3 {
        refuse!("a code needs 3 disks or more; try `complete:3`");
    }
    if !(2..disks).contains(&degree) {
        let nearby = degree.clamp(2, disks - 1);
        refuse!(
            "the degree must be 2 to {}; try `regular:{disks},{nearby}`",
            disks - 1
        );
    }
    if disks > MAX_DISKS || disks * degree > 2 * MAX_PACKETS {
        return Err(too_large(match degree {
            2 => "cycle:256",
            _ if degree == disks - 1 => "complete:23",
            _ => "regular:128,4",
        }));
    }
    if disks * degree % 2 == 1 {
        refuse!(
            "an odd number of disks cannot have an odd degree, since each packet is on two of \
             them; try `regular:{},{degree}` or `regular:{disks},{}`",
            disks - 1,
            degree + 1
        );
    }
    Ok(graphs::incidence(&graph_search::highest_girth(
        disks, degree,
    )))
}

/// The field of this order. `spec` spells the same code at another order.
fn field(order: usize, spec: impl Fn(usize) -> String) -> Result<Field, CodeError> {
    Field::new(order).ok_or_else(|| {
        let below = (2..order).rev().find(|&order| is_prime_power(order));
        let above = (order..).find(|&order| is_prime_power(order));
        let nearby: Vec<_> = below.into_iter().chain(above).map(spec).collect();
        let nearby = nearby.join("` or `");
        CodeError(format!(
            "the order must be a prime power, and {order} is not; try `{nearby}`"
        ))
    })
}

fn projective(order: usize) -> Result<Incidence, CodeError> {
    if order > MAX_DISKS || order * order + order + 1 > MAX_DISKS {
        return Err(too_large("projective:13"));
    }
    Ok(designs::projective_plane(&field(order, |order| {
        format!("projective:{order}")
    })?))
}

fn affine(order: usize, dimension: usize, classes: Option<usize>) -> Result<Incidence, CodeError> {
    if dimension < 2 {
        refuse!("the dimension must be 2 or more; try `affine:{order},2`");
    }
    let oversized = || {
        too_large(if order == 2 {
            "affine:2,8"
        } else {
            "affine:16,2"
        })
    };
    let dimension = u32::try_from(dimension).map_err(|_| oversized())?;
    let points = order
        .checked_pow(dimension)
        .filter(|&points| points <= MAX_PACKETS);
    let points = points.ok_or_else(oversized)?;
    let field = field(order, |order| format!("affine:{order},{dimension}"))?;
    let all_classes = (points - 1) / (order - 1);
    let classes = classes.unwrap_or(points / order);
    if !(2..=all_classes).contains(&classes) {
        refuse!(
            "choose 2 to {all_classes} parallel classes; try `affine:{order},{dimension},{}`",
            classes.clamp(2, all_classes)
        );
    }
    if classes * order > MAX_DISKS || classes * points > MAX_STORED_PACKETS {
        return Err(oversized());
    }
    Ok(designs::affine(&field, dimension, classes))
}

/// Construction 2: `groups` copies of `local` that share no disk and no packet.
fn disjoint_union(local: &Placement, groups: usize) -> Result<Placement, CodeError> {
    let most = (MAX_DISKS / local.disks()).min(MAX_PACKETS / local.packets());
    if groups > most {
        let mountable = (MAX_POOL_DISKS / local.disks()).min(MAX_CODEC_PACKETS / local.packets());
        return Err(too_large(&format!("*{}", mountable.max(1))));
    }
    let copy = |group: usize| {
        let renumber = move |packet: &usize| group * local.packets() + packet;
        local
            .incidence()
            .iter()
            .map(move |list| list.iter().map(renumber).collect())
    };
    Placement::new((0..groups).flat_map(copy).collect())
}
