//! The progress bar of a long job.

use std::io::IsTerminal;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use super::pool::Pool;
use crate::control::Request;
use crate::report::Progress;

const POLL: Duration = Duration::from_millis(250);
const TEMPLATE: &str = "{msg} {wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";

/// Runs `job`, and meanwhile shows the pool's progress if stderr is a terminal.
pub fn during<T>(pool: &Pool, job: impl FnOnce() -> T) -> T {
    if !std::io::stderr().is_terminal() {
        return job();
    }
    std::thread::scope(|scope| {
        // Dropping the sender ends the watch.
        let (_running, ended) = mpsc::channel();
        scope.spawn(move || watch(pool, &ended));
        job()
    })
}

/// A bar on stderr, which draws nothing unless that is a terminal.
pub fn bar() -> ProgressBar {
    let style = ProgressStyle::with_template(TEMPLATE).expect("the template is valid");
    ProgressBar::no_length().with_style(style)
}

fn watch(pool: &Pool, ended: &Receiver<()>) {
    let bar = bar();
    while ended.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
        let jobs: Vec<Progress> = pool.ask(Request::Progress).unwrap_or_default();
        if let Some(job) = jobs.first() {
            bar.update(|state| {
                state.set_len(job.total_bytes);
                state.set_pos(job.done_bytes);
            });
            bar.set_message(job.task.to_string());
        }
    }
    bar.finish_and_clear();
}
