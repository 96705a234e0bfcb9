//! The names of codes.

use super::{CodeError, Placement, graphs, refuse};

pub(super) struct Spec(String);

impl Spec {
    pub fn parse(text: &str) -> Result<Self, CodeError> {
        Ok(Self(text.trim().to_lowercase()))
    }

    pub fn placement(&self, custom: Option<&[Vec<usize>]>) -> Result<Placement, CodeError> {
        let (name, size) = self.0.split_once(':').unwrap_or((&self.0, ""));
        Placement::new(match (name, size.parse(), custom) {
            ("petersen", _, None) => graphs::incidence(&graphs::petersen()),
            ("complete", Ok(n @ 3..=91), None) => graphs::incidence(&graphs::complete(n)),
            ("cycle", Ok(n @ 3..=1024), None) => graphs::incidence(&graphs::cycle(n)),
            ("custom", _, Some(incidence)) => incidence.to_vec(),
            _ => refuse!("unknown code `{self}`; try petersen, complete:N, cycle:N or custom"),
        })
    }

    pub fn paper_data_packets(&self, _: &Placement) -> Option<usize> {
        (self.0 == "petersen").then_some(10)
    }

    pub fn group_size(&self) -> Option<usize> {
        None
    }
}

impl std::fmt::Display for Spec {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}
