//! Sends the read requests of all TCP links in a row, once the buses that have a reply have dealt with it.
//! A send runs so much of the kernel's code that, one by one, they would keep the bridge's out of the CPU's caches.

use std::cell::RefCell;
use std::sync::{Arc, Mutex, Weak};
use std::time::Instant;

use rustix::net::{SendFlags, Shutdown};
use tokio::net::TcpStream;

use crate::runtime::clock::now;
use crate::runtime::lock::lock;

/// A link's connection. A batch does not keep it open.
pub(super) struct Socket {
    pub stream: TcpStream,
    /// When the last batch with one of its requests began to go out.
    batch_sent: Mutex<Option<Instant>>,
}

/// Each link has one request open at a time, which bounds it.
type Batch = Mutex<Vec<(Weak<Socket>, Vec<u8>)>>;

thread_local! {
    /// The batch belongs to the task that will send it, and ends with that task. The runtime has only this one thread.
    static WAITING: RefCell<Weak<Batch>> = const { RefCell::new(Weak::new()) };
}

impl Socket {
    pub fn new(stream: TcpStream) -> Arc<Self> {
        Arc::new(Self { stream, batch_sent: Mutex::default() })
    }

    /// Sends `frame` after the tasks that can run now have had their turn, unless the socket is dropped by then.
    pub fn send_with_batch(self: &Arc<Self>, frame: &[u8]) {
        let batch = WAITING.with_borrow(Weak::upgrade).unwrap_or_else(start);
        lock(&batch).push((Arc::downgrade(self), frame.to_vec()));
    }

    pub fn batch_sent(&self) -> Option<Instant> {
        *lock(&self.batch_sent)
    }
}

/// Sends the waiting requests at once, so that another frame cannot overtake them.
pub(super) fn flush() {
    if let Some(batch) = WAITING.with_borrow(Weak::upgrade) {
        send(&batch);
    }
}

fn start() -> Arc<Batch> {
    let batch = Arc::new(Batch::default());
    WAITING.set(Arc::downgrade(&batch));
    let owned_by_task = batch.clone();
    tokio::spawn(async move { send(&owned_by_task) });
    batch
}

fn send(batch: &Batch) {
    let (requests, time) = (std::mem::take(&mut *lock(batch)), now());
    for (socket, frame) in &requests {
        let Some(socket) = socket.upgrade() else { continue };
        *lock(&socket.batch_sent) = Some(time);
        if rustix::net::send(&socket.stream, frame, SendFlags::NOSIGNAL) != Ok(frame.len()) {
            // The link waits for its reply by now. This wakes it, as a hang-up would.
            let _ = rustix::net::shutdown(&socket.stream, Shutdown::Both);
        }
    }
}
