//! While many links wait for a reply, the bridge sleeps for a moment before it looks for the next. Waking up costs more
//! than dealing with a reply, and this way one wake-up serves several.

use std::cell::Cell;
use std::time::Duration;

/// With fewer links, replies seldom come close together.
const FEWEST_WAITS: u32 = 16;
/// The pause grows with the links, so that a few quick ones are not slowed much.
const PAUSE_FOR_EACH: Duration = Duration::from_micros(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(1);

// All tasks run on one thread.
thread_local! {
    static WAITS: Cell<u32> = const { Cell::new(0) };
    /// Since the last pause. Links to dead devices wait too, and must not cause a pause at every wake-up.
    static HAS_A_WAIT_ENDED: Cell<bool> = const { Cell::new(false) };
}

/// Counts a link as waiting, until it is dropped.
pub struct Wait(());

impl Wait {
    pub fn begin() -> Self {
        WAITS.set(WAITS.get().saturating_add(1));
        Self(())
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        WAITS.set(WAITS.get().saturating_sub(1));
        HAS_A_WAIT_ENDED.set(true);
    }
}

/// For the runtime to call when no task has anything to do. It blocks the thread, so that no socket can wake it.
pub fn gather_replies() {
    if let Some(pause) = take_pause() {
        std::thread::sleep(pause);
    }
}

fn take_pause() -> Option<Duration> {
    let waits = WAITS.get();
    (HAS_A_WAIT_ENDED.take() && waits >= FEWEST_WAITS).then(|| (PAUSE_FOR_EACH * waits).min(LONGEST_PAUSE))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_needs_many_links_that_wait_and_one_that_has_just_stopped() {
        for (links, micros) in [(1, None), (16, None), (17, Some(320)), (500, Some(1000))] {
            let mut waits: Vec<_> = (0..links).map(|_| Wait::begin()).collect();
            waits.pop();
            assert_eq!(take_pause(), micros.map(Duration::from_micros));
            assert_eq!(take_pause(), None, "nothing has happened since");
        }
    }
}
