//! The worker that looks at the disks, and reports when a state changes.

use super::{Next, Worker};
use crate::fs::Fs;
use crate::report::Status;

pub struct Watch {
    /// Calls the user's function if a state has changed since the last call.
    report: Box<dyn FnMut(&Fs) + Send>,
}

impl Watch {
    pub fn new(mut on_change: impl FnMut(&Status) + Send + 'static) -> Watch {
        let mut reported = None;
        let report = Box::new(move |fs: &Fs| {
            let status = fs.pool.status();
            let disks = status
                .disks
                .iter()
                .map(|disk| (disk.path.clone(), disk.state, disk.slow));
            let states = Some((
                status.state,
                disks.collect::<Vec<_>>(),
                fs.pool.loss_changes(),
            ));
            if reported != states {
                reported = states;
                on_change(&fs.complete(status));
            }
        });
        Watch { report }
    }
}

impl Worker for Watch {
    fn step(&mut self, fs: &Fs) -> Next {
        fs.pool.look();
        (self.report)(fs);
        fs.pool.tend();
        Next::AfterTick
    }

    /// A script may unmount the moment that a repair or a reshape ends.
    fn finish(&mut self, fs: &Fs) {
        (self.report)(fs);
    }
}
