//! Reading and writing a directory's label file.

use std::io;

use super::{Buf, Store};
use crate::format::Format;
use crate::format::block::BLOCK_BYTES;
use crate::format::label::{Label, LabelError};
use crate::format::names::{LABEL, NEW_LABEL};

const MAX_LABEL_BYTES: u64 = 16 << 20;

/// Reads the label of a directory that has one.
pub fn load(store: &dyn Store) -> io::Result<Result<(Label, Format), LabelError>> {
    let len = store.len(LABEL)?;
    if len > MAX_LABEL_BYTES {
        return Ok(Err(LabelError::Damaged));
    }
    let mut buf = Buf::scratch((len as usize).next_multiple_of(BLOCK_BYTES));
    let read = store.read(LABEL, 0, &mut buf)?;
    Ok(Label::decode(&buf[..read]))
}

/// Replaces the directory's label, atomically and durably.
pub fn save(store: &dyn Store, label: &Label) -> io::Result<()> {
    let bytes = Buf::padded(&label.encode());
    let file = store.writer(NEW_LABEL, super::Open::Create)?;
    file.write(0, &[&bytes])?;
    file.truncate(bytes.len() as u64)?;
    file.sync()?;
    drop(file);
    store.rename(NEW_LABEL, LABEL)?;
    store.sync_dir()?;
    store.check()
}
