//! One lasting TCP connection.
//!
//! With many buses, the links make their system calls in a row: all that have a reply receive it, then their buses deal
//! with it, and then all their next requests go out. Taken bus by bus, the kernel's code and the bridge's would push
//! each other out of the CPU's caches at every exchange.

mod gathering;
mod read_batch;
mod socket;
#[cfg(test)]
mod tests;

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use gathering::Wait;
pub use gathering::gather_replies;
use socket::Socket;
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep_until, timeout};

use super::interface::{Link, closed};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
/// How long the kernel may go on resending. A write must not reach the meter long after we gave it up.
const RESEND_LIMIT_MS: u32 = 3000;

pub struct TcpLink {
    host: String,
    port: u16,
    socket: Option<Arc<Socket>>,
    /// Left running from one exchange to the next, as setting a timer costs more than waking too early now and then.
    timer: Option<Pin<Box<Sleep>>>,
}

impl TcpLink {
    pub fn new(host: String, port: u16) -> Self {
        Self { host, port, socket: None, timer: None }
    }

    fn socket(&self) -> io::Result<&Arc<Socket>> {
        self.socket.as_ref().ok_or_else(closed)
    }
}

/// The error names the cause and the remedy.
pub(super) async fn connect(host: &str, port: u16) -> Result<TcpStream, String> {
    let connecting = async {
        let stream = timeout(CONNECT_TIMEOUT, TcpStream::connect((host, port))).await??;
        stream.set_nodelay(true)?;
        rustix::net::sockopt::set_tcp_user_timeout(&stream, RESEND_LIMIT_MS)?;
        io::Result::Ok(stream)
    };
    let explain = |error| format!("{error}; check the host and port, and that the gateway has a connection free");
    connecting.await.map_err(explain)
}

impl Link for TcpLink {
    async fn open(&mut self) -> Result<(), String> {
        self.socket = Some(Socket::new(connect(&self.host, self.port).await?));
        Ok(())
    }

    fn close(&mut self) {
        self.socket = None;
    }

    fn send(&mut self, frame: &[u8]) -> io::Result<()> {
        read_batch::flush();
        self.socket()?.send(frame)
    }

    fn send_read(&mut self, frame: &[u8]) -> io::Result<()> {
        read_batch::add(self.socket()?, frame);
        Ok(())
    }

    fn held_back_until(&self) -> Option<Instant> {
        self.socket.as_ref()?.held_back_until()
    }

    fn take(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        self.socket()?.take(buffer)
    }

    async fn wait(&mut self, _earliest: Instant, deadline: Instant) -> io::Result<()> {
        let (socket, deadline) = (self.socket.as_ref().ok_or_else(closed)?, deadline.into());
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        if timer.is_elapsed() || timer.deadline() > deadline {
            timer.as_mut().reset(deadline);
        }
        let _wait = Wait::begin();
        poll_fn(|context| match socket.poll_input(context) {
            Poll::Pending => timer.as_mut().poll(context).map(Ok),
            ready => ready,
        })
        .await
    }

    fn rest(&mut self) {
        self.timer = None;
    }
}
