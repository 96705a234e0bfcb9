//! The commands that wait for the daemon, and the signs of life that they get meanwhile.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::net::SendFlags;
use serde_json::Value;

use super::Answer;
use super::socket::send;

const HEARTBEAT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Clients {
    /// Those whose request is being carried out.
    served: Mutex<Vec<Arc<UnixStream>>>,
    /// Those who wait for the pool to be closed.
    awaiting_close: Mutex<Vec<Arc<UnixStream>>>,
}

impl Clients {
    pub fn new() -> Arc<Clients> {
        let clients = Arc::new(Clients::default());
        let beating = clients.clone();
        std::thread::spawn(move || {
            loop {
                std::thread::sleep(HEARTBEAT);
                for streams in [&beating.served, &beating.awaiting_close] {
                    streams.lock().retain(|stream| {
                        let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
                        rustix::net::send(stream, b" ", flags) != Err(Errno::PIPE)
                    });
                }
            }
        });
        clients
    }

    pub fn serve(&self, stream: UnixStream, work: impl FnOnce() -> Answer) {
        let stream = Arc::new(stream);
        self.served.lock().push(stream.clone());
        let answer = work();
        self.served
            .lock()
            .retain(|other| !Arc::ptr_eq(other, &stream));
        let _ = send(&stream, &answer);
    }

    pub fn await_close(&self, stream: UnixStream) {
        let mut awaiting = self.awaiting_close.lock();
        let _ = send(&stream, &Answer::Ok(Value::Null));
        awaiting.push(Arc::new(stream));
    }

    pub fn report_close(&self, answer: &Answer) {
        for stream in self.awaiting_close.lock().drain(..) {
            let _ = send(&stream, answer);
            // It stays open until the process exits, which is how the client learns of that.
            std::mem::forget(stream);
        }
    }
}
