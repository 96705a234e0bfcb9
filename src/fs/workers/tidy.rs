//! The worker that runs the cleaner, and compacts the journal of an idle pool.

use std::io;
use std::time::{Duration, Instant};

use super::{Next, Worker};
use crate::fs::cleaner::Urgency;
use crate::fs::committer::Occasion;
use crate::fs::{Fs, streams};

const IDLE_AFTER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Tidy {
    /// The count of changes, and since when it has been that.
    quiet: Option<(u64, Instant)>,
    /// The circumstances in which there was last nothing more to tidy.
    tidied: Option<Circumstances>,
}

#[derive(Clone, Copy, PartialEq)]
struct Circumstances {
    changes: u64,
    is_idle: bool,
    segments_with_losses: usize,
}

impl Worker for Tidy {
    fn step(&mut self, fs: &Fs) -> Next {
        fs.pool.remove_retired();
        let (changes, now) = (fs.state.read().changes, fs.pool.now());
        self.quiet.take_if(|quiet| quiet.0 != changes);
        let (_, since) = *self.quiet.get_or_insert((changes, now));
        let circumstances = Circumstances {
            changes,
            is_idle: now - since >= IDLE_AFTER,
            segments_with_losses: fs.pool.losses().len(),
        };
        if !fs.pool.is_writable() || self.tidied == Some(circumstances) {
            return Next::AfterTick;
        }
        let next = tidy(fs, circumstances).ok();
        self.tidied = (next == Some(Next::AfterTick)).then_some(circumstances);
        next.unwrap_or(Next::AfterTick)
    }
}

fn tidy(fs: &Fs, circumstances: Circumstances) -> io::Result<Next> {
    let budget = fs.budget();
    let urgency = match circumstances.is_idle || budget.room_bytes() < 2 * budget.segment_bytes() {
        true => Urgency::Idle,
        false => Urgency::Busy,
    };
    if fs.cleaner.clean(urgency)? && fs.state.read().changes == circumstances.changes {
        return Ok(Next::AtOnce);
    }
    if circumstances.is_idle {
        fs.pool.seal_where(|stream, _| streams::is_own(stream));
        fs.committer.commit(Occasion::Always)?;
        fs.committer.compact_journal()?;
    }
    Ok(Next::AfterTick)
}
