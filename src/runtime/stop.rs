//! Telling tasks to finish.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};

use tokio::sync::Notify;
use tokio::sync::futures::OwnedNotified;

#[derive(Clone, Default)]
struct Signal {
    is_requested: Arc<AtomicBool>,
    notify: Arc<Notify>,
}

impl Signal {
    fn subscribe(&self) -> Stop {
        Stop { signal: self.clone(), notified: Box::pin(self.notify.clone().notified_owned()), waker: None }
    }
}

/// Dropping it counts as a request to stop.
pub struct Stopper(Signal);

pub struct Stop {
    signal: Signal,
    /// Kept from one wait to the next, because a bus waits for a stop during every exchange.
    notified: Pin<Box<OwnedNotified>>,
    /// The task that `notified` will wake.
    waker: Option<Waker>,
}

impl Stopper {
    pub fn new() -> Self {
        Self(Signal::default())
    }

    pub fn subscribe(&self) -> Stop {
        self.0.subscribe()
    }

    pub fn stop(&self) {
        self.0.is_requested.store(true, Ordering::SeqCst);
        self.0.notify.notify_waiters();
    }
}

impl Drop for Stopper {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Stop {
    pub fn is_requested(&self) -> bool {
        self.signal.is_requested.load(Ordering::SeqCst)
    }

    pub async fn requested(&mut self) {
        poll_fn(|context| self.poll_requested(context)).await;
    }

    fn poll_requested(&mut self, context: &mut Context) -> Poll<()> {
        if self.is_requested() {
            return Poll::Ready(());
        }
        if self.waker.as_ref().is_some_and(|waker| waker.will_wake(context.waker())) {
            return Poll::Pending;
        }
        self.waker = Some(context.waker().clone());
        self.notified.as_mut().poll(context)
    }
}

impl Clone for Stop {
    fn clone(&self) -> Self {
        self.signal.subscribe()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::time::timeout;

    use super::*;

    const WHILE: Duration = Duration::from_secs(1);

    #[tokio::test(start_paused = true)]
    async fn a_stop_wakes_the_task_that_waits_now_and_not_only_the_one_that_waited_first() {
        let stopper = Stopper::new();
        let mut stop = stopper.subscribe();
        assert!(timeout(WHILE, stop.requested()).await.is_err());
        let waiter = tokio::spawn(async move {
            assert!(timeout(WHILE, stop.requested()).await.is_err());
            stop.requested().await;
            stop
        });
        tokio::time::sleep(2 * WHILE).await;
        stopper.stop();
        let mut stop = timeout(WHILE, waiter).await.unwrap().unwrap();
        timeout(WHILE, stop.requested()).await.unwrap();
        timeout(WHILE, stop.clone().requested()).await.unwrap();
    }

    #[tokio::test(start_paused = true)]
    async fn a_stopper_that_is_gone_counts_as_a_request() {
        let mut stop = Stopper::new().subscribe();
        assert!(stop.is_requested());
        timeout(WHILE, stop.requested()).await.unwrap();
    }
}
