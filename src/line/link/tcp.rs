//! One lasting TCP connection.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use rustix::net::{RecvFlags, SendFlags};
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep_until, timeout};

use super::interface::{Link, READ_SIZE, closed, sent_whole, take_with};
use super::read_batch::{self, Socket};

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
        sent_whole(frame, rustix::net::send(&self.socket()?.stream, frame, SendFlags::NOSIGNAL).map_err(Into::into))
    }

    fn send_read(&mut self, frame: &[u8]) -> io::Result<()> {
        self.socket()?.send_with_batch(frame);
        Ok(())
    }

    fn held_back_until(&self) -> Option<Instant> {
        self.socket.as_ref()?.batch_sent()
    }

    fn take(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        let stream = &self.socket()?.stream;
        let mut taken = Ok(0);
        let _ = stream.try_io(Interest::READABLE, || {
            taken = take_with(buffer, |bytes| Ok(rustix::net::recv(stream, bytes, RecvFlags::empty())?.0));
            // A short read emptied the socket. Telling tokio so saves the system call that would find it out.
            if matches!(taken, Ok(..READ_SIZE)) { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
        });
        taken
    }

    async fn wait(&mut self, _earliest: Instant, deadline: Instant) -> io::Result<()> {
        let (stream, deadline) = (&self.socket.as_ref().ok_or_else(closed)?.stream, deadline.into());
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        if timer.is_elapsed() || timer.deadline() > deadline {
            timer.as_mut().reset(deadline);
        }
        poll_fn(|context| match stream.poll_read_ready(context) {
            Poll::Pending => timer.as_mut().poll(context).map(Ok),
            ready => ready,
        })
        .await
    }

    fn rest(&mut self) {
        self.timer = None;
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;
    use crate::runtime::clock::now;

    #[tokio::test]
    async fn a_timer_that_is_left_from_an_earlier_wait_makes_no_wait_longer_and_none_spin() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut link = TcpLink::new("127.0.0.1".into(), listener.local_addr().unwrap().port());
        link.open().await.unwrap();
        tokio::time::pause();
        let start = now();
        let second = |count: u64| start + Duration::from_secs(count);
        let mut wait = async |deadline: u64, patience: u64| {
            let _ = tokio::time::timeout_at(second(patience).into(), link.wait(start, second(deadline))).await;
            (now() - start).as_secs()
        };
        assert_eq!(wait(10, 1).await, 1, "this one is cut short, and leaves its timer");
        assert_eq!(wait(3, 60).await, 3, "an earlier deadline holds");
        assert_eq!(wait(5, 60).await, 5, "a timer that has run out is set again");
        assert_eq!(wait(8, 6).await, 6);
        assert_eq!(wait(20, 60).await, 8, "a wait may end early");
        assert_eq!(wait(20, 60).await, 20);
    }
}
