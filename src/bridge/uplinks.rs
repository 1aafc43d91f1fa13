//! The running uplinks, and how they follow a new config.

use tokio::sync::watch;

use super::changes::Changes;
use super::error::BridgeError;
use super::task::{Task, TaskMonitor, stop_all};
use super::view::UplinkView;
use crate::bus::BusHandles;
use crate::runtime::stop::Stopper;
use crate::state::StateDir;
use crate::uplink::{Peers, Session, Settings};

/// Every running uplink, with its task.
pub struct Uplinks {
    running: Vec<(Settings, UplinkView, Task)>,
    handles: watch::Receiver<BusHandles>,
    task_monitor: TaskMonitor,
    peers: Peers,
}

impl Uplinks {
    pub fn new(handles: watch::Receiver<BusHandles>, task_monitor: TaskMonitor) -> Self {
        Self { running: Vec::new(), handles, task_monitor, peers: Peers::default() }
    }

    /// Gives the reason for each uplink that could not be started.
    pub async fn apply(&mut self, wanted: Vec<Settings>, state: &StateDir, changes: &mut Changes) -> Vec<BridgeError> {
        let (mut ended, mut predecessors) = (Vec::new(), Vec::new());
        for (settings, view, task) in self.running.extract_if(.., |(settings, ..)| !wanted.contains(settings)) {
            changes.note("uplink", &settings.id, "stopped");
            ended.push(task);
            predecessors.push(view);
        }
        // A successor needs the same client id, and the same files.
        stop_all(ended).await;
        let is_new = |settings: &&Settings| !self.running.iter().any(|(running, ..)| running.id == settings.id);
        // All are made before any is awaited, so that none misses a reading while another opens its spool.
        let open = |settings: &Settings| Session::new(settings.clone(), self.handles.clone(), state, &self.peers);
        let opening: Vec<_> = wanted.iter().filter(is_new).map(|settings| (settings, open(settings))).collect();
        let mut failures = Vec::new();
        for (settings, session) in opening {
            match session.await {
                Ok(mut session) => {
                    // The count of lost readings must not start again, as the reload itself may have lost some.
                    let predecessor = predecessors.iter().find(|view| view.id == settings.id);
                    session.count_dropped(predecessor.map_or(0, |view| view.monitor.dropped()));
                    let (view, stopper) = (UplinkView::new(settings, session.monitor()), Stopper::new());
                    let work = session.run(stopper.subscribe());
                    let task = self.task_monitor.spawn(format!("uplink {}", settings.id), stopper, work);
                    self.running.push((settings.clone(), view, task));
                    changes.note("uplink", &settings.id, "started");
                }
                Err(error) => {
                    failures.push(BridgeError::Other(format!("uplink {} cannot start: {error}", settings.id)))
                }
            }
        }
        self.running.sort_unstable_by_key(|(running, ..)| wanted.iter().position(|settings| settings.id == running.id));
        failures
    }

    /// A sentence for each uplink with waiting readings, if none of `successors` takes over its spool.
    pub fn backlogs_stranded_by(&self, successors: &[Settings]) -> Vec<String> {
        // A link that keeps up has a few readings under way, and delivers them as it stops.
        const SENT_AT_A_STOP: u64 = 100;
        let stranded = |(_, view, _): &(Settings, UplinkView, Task)| {
            let status = view.monitor.status();
            let backlog = status.spool?.backlog;
            let has_backlog = backlog > if status.connected { SENT_AT_A_STOP } else { 0 };
            let goes_on = successors.iter().any(|next| next.id == view.id && next.spool.is_some());
            (has_backlog && !goes_on).then(|| {
                format!(
                    "{backlog} readings are still waiting for the uplink {}. With this change they stay on disk, and \
                     are sent only if it comes back under the same ids, with its spool.",
                    view.id
                )
            })
        };
        self.running.iter().filter_map(stranded).collect()
    }

    pub fn settings(&self) -> Vec<Settings> {
        self.running.iter().map(|(settings, ..)| settings.clone()).collect()
    }

    pub fn views(&self) -> Vec<UplinkView> {
        self.running.iter().map(|(_, view, _)| view.clone()).collect()
    }

    pub async fn stop(self) {
        stop_all(self.running.into_iter().map(|(.., task)| task).collect()).await;
    }
}
