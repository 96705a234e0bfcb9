//! The label: which disk this is, and the pool's manifest.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::manifest::{Manifest, Version};
use super::{DiskId, Format, PoolId, v1};

const MAGIC: &[u8; 8] = b"FRFSLABL";
const NEWEST: u32 = 2;

/// The content of a disk's label file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Label {
    pub pool: PoolId,
    pub disk: DiskId,
    /// Tells this directory from earlier ones that were the same disk.
    pub serial: u64,
    /// The highest term that anyone has claimed here.
    pub promised: u32,
    /// The latest version known to have reached a majority.
    pub confirmed: Version,
    pub manifest: Manifest,
}

/// Why a label file cannot be used.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum LabelError {
    #[error("its label is damaged")]
    Damaged,
    #[error("its label has {0}, which this frfs does not know; use a newer frfs")]
    Unknown(String),
}

impl Label {
    pub fn encode(&self) -> Vec<u8> {
        let features: [&str; 0] = [];
        let body = postcard::to_stdvec(&(&features[..], self)).expect("labels serialise");
        wrap(NEWEST, &body)
    }

    /// The label in the newest format, and the format that it was in.
    pub fn decode(bytes: &[u8]) -> Result<(Label, Format), LabelError> {
        let (format, body) = match unwrap(bytes).ok_or(LabelError::Damaged)? {
            (1, body) => (Format::V1, body),
            (NEWEST, body) => (Format::V2, body),
            (version, _) => return Err(LabelError::Unknown(format!("format version {version}"))),
        };
        let (features, body) =
            postcard::take_from_bytes::<Vec<&str>>(body).map_err(|_| LabelError::Damaged)?;
        if let Some(feature) = features.first() {
            return Err(LabelError::Unknown(format!("the feature {feature:?}")));
        }
        let label = match format {
            Format::V1 => postcard::from_bytes(body).ok().and_then(v1::Label::upgrade),
            Format::V2 => postcard::from_bytes(body).ok(),
        };
        let label = label.filter(|label| label.manifest.is_coherent());
        Ok((label.ok_or(LabelError::Damaged)?, format))
    }
}

/// Puts a body in the envelope that every format version keeps.
fn wrap(version: u32, body: &[u8]) -> Vec<u8> {
    let len = body.len() as u32;
    let mut bytes = [MAGIC, &version.to_le_bytes()[..], &len.to_le_bytes(), body].concat();
    bytes.extend(xxh3_64(&bytes).to_le_bytes());
    bytes
}

fn unwrap(bytes: &[u8]) -> Option<(u32, &[u8])> {
    let (version, rest) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
    let (len, rest) = rest.split_first_chunk()?;
    let (body, rest) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)?;
    let covered = &bytes[..bytes.len() - rest.len()];
    (*rest.first_chunk()? == xxh3_64(covered).to_le_bytes())
        .then_some((u32::from_le_bytes(*version), body))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unknown_versions_and_features_are_refused_by_name() {
        let refusal = |bytes: Vec<u8>| Label::decode(&bytes).unwrap_err().to_string();
        assert!(refusal(wrap(7, b"anything")).contains("format version 7"));
        let body = postcard::to_stdvec(&vec!["compression"]).unwrap();
        for version in [1, NEWEST] {
            assert!(refusal(wrap(version, &body)).contains("\"compression\""));
        }
    }
}
