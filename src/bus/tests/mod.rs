//! A whole bus on paused time, against the simulator.

mod auditing;
mod commands;
mod diagnosis;
mod disk;
mod layouts;
mod lending;
mod links;
mod planning;
mod pulses;
mod reads;
mod reloading;
mod repeated_replies;
mod scheduling;
mod sharing;
mod slow_meters;
mod soak;
mod values;
mod watching;
mod wire_faults;
mod write_only;
mod wrong_profile;

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use super::counters::Counts;
use super::*;
use crate::document::Id;
use crate::line::link;
use crate::line::link::fake::{FakeLink, Wire};
use crate::meter::{Code, Command, Outcome, Reading, Value};
use crate::modbus::{Request, Table};
use crate::runtime::stop::Stopper;
use crate::sim::{Fault, Line, Meter, Rate};
use crate::testing::{Log, config};

const E3: &str = "antin-at96l-e3";
const ON: Result<Value, Code> = Ok(Value::Bool(true));
const OFF: Result<Value, Code> = Ok(Value::Bool(false));
const PULSE: &str = r#"{"value":true,"for":"2s"}"#;
const EVERY_SECOND: &str = "interval = '1s'";
const FLAT_OUT: &str = "interval = '0s'";
/// Two reads whose replies look alike, so that only their order tells them apart.
const TWINS: &str = "table = 'input'
[points]
voltage = { register = 0x00, type = 'f32' }
energy = { register = 0x48, type = 'f32' }";

fn seconds(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

fn number(text: &str) -> Value {
    Value::Number(text.parse().unwrap())
}

type Posted = (Instant, Arc<Reading>);

/// Devices are called m1, m2 and so on, and tests refer to them by that number.
struct Rig {
    settings: BusSettings,
    wire: Arc<Mutex<Wire>>,
    saved_state: SavedState,
    readings: LatestReadings,
    posted: Arc<Mutex<Vec<Posted>>>,
    running: Option<(Handle, Stopper, JoinHandle<()>)>,
    log: Log,
}

impl Rig {
    /// Its meters stand still, and it runs once time passes.
    fn new(bus: &str, devices: &[(&str, &str)]) -> Self {
        let settings = config(bus, devices).buses.remove(0);
        let mut meters: Vec<_> = settings.devices.iter().map(|d| Meter::new(d.model.clone(), d.unit)).collect();
        for (meter, (profile, _)) in meters.iter_mut().zip(devices) {
            meter.frozen = true;
            if *profile == TWINS {
                meter.set("voltage", &number("230.2"));
                meter.set("energy", &number("1234.5"));
            }
        }
        let wire = Arc::new(Mutex::new(Wire::new(Line::new(meters, settings.line.framing, settings.line.character()))));
        let (readings, posted) = (LatestReadings::new(), Arc::<Mutex<Vec<_>>>::default());
        let (mut feed, seen) = (readings.subscribe(), posted.clone());
        tokio::spawn(async move {
            while let Ok(reading) = feed.recv().await {
                seen.lock().unwrap().push((Instant::now(), reading));
            }
        });
        Self {
            settings,
            wire,
            saved_state: SavedState::default(),
            readings,
            posted,
            running: None,
            log: Log::capture(),
        }
    }

    /// One that has had two seconds to read its meters.
    async fn started(bus: &str, devices: &[(&str, &str)]) -> Self {
        let mut rig = Self::new(bus, devices);
        rig.run(2.0).await;
        rig
    }

    fn launch(&mut self) {
        if self.running.is_none() {
            let (stopper, link) = (Stopper::new(), FakeLink(self.wire.clone()));
            let (readings, saved_state) = (self.readings.clone(), self.saved_state.clone());
            let (worker, handle) = Worker::new(self.settings.clone(), link, readings, saved_state, stopper.subscribe());
            let saved_state = self.saved_state.clone();
            let task = tokio::spawn(async move {
                saved_state.claim().await;
                worker.run().await;
            });
            self.running = Some((handle, stopper, task));
        }
    }

    async fn run(&mut self, time: f64) {
        self.launch();
        sleep(seconds(time)).await;
    }

    async fn stop(&mut self) {
        let (_, stopper, task) = self.running.take().unwrap();
        stopper.stop();
        task.await.unwrap();
    }

    fn crash(&mut self) {
        self.running.take().unwrap().2.abort();
    }

    fn handle(&self) -> &Handle {
        &self.running.as_ref().unwrap().0
    }

    fn wire(&self) -> MutexGuard<'_, Wire> {
        self.wire.lock().unwrap()
    }

    fn meter<T>(&self, device: usize, act: impl FnOnce(&mut Meter) -> T) -> T {
        let meter = &mut self.wire().line.meters[device - 1];
        meter.catch_up();
        act(meter)
    }

    fn word(&self, device: usize, address: u16) -> u16 {
        self.meter(device, |meter| meter.registers[&(Table::Holding, address)])
    }

    fn set_word(&self, device: usize, address: u16, word: u16) {
        self.meter(device, |meter| meter.registers.insert((Table::Holding, address), word));
    }

    fn writes(&self, device: usize) -> Vec<Request> {
        self.meter(device, |meter| meter.writes.clone())
    }

    fn fault(&self, fault: Fault, share: f64) {
        self.faults(&[fault], share);
    }

    fn faults(&self, faults: &[Fault], share_of_each: f64) {
        self.wire().line.faults.rates.extend(faults.iter().map(|fault| Rate(*fault, share_of_each)));
    }

    fn fault_once(&self, fault: Fault) {
        self.wire().line.faults.once.push(fault);
    }

    fn readings(&self, device: usize) -> Vec<Posted> {
        let id = &self.settings.devices[device - 1].id;
        self.posted.lock().unwrap().iter().filter(|(_, reading)| reading.device.id == *id).cloned().collect()
    }

    fn forget_readings(&self) {
        self.posted.lock().unwrap().clear();
    }

    /// Each value that a point has taken, without repeats.
    fn history(&self, device: usize, point: &str) -> Vec<String> {
        let shown = |reading: &Reading| reading.value(point).map_or("null".into(), Value::to_string);
        let mut values: Vec<String> = self.readings(device).iter().map(|(_, reading)| shown(reading)).collect();
        values.dedup();
        values
    }

    /// Each availability that a device has had, without repeats.
    fn presence(&self, device: usize) -> Vec<bool> {
        let mut states: Vec<bool> = self.readings(device).iter().map(|(_, reading)| reading.online).collect();
        states.dedup();
        states
    }

    fn problems(&self, device: usize) -> String {
        self.readings.problems_of(&self.settings.devices[device - 1].id).join(" | ")
    }

    /// The audit lines so far, from their first key on.
    fn audit(&self) -> Vec<String> {
        let lines = self.log.lines_with("meterbridge::audit: audit: ");
        lines.iter().map(|line| line.split_once("audit: audit: ").unwrap().1.to_owned()).collect()
    }

    fn submit(&self, device: usize, point: &str, payload: &str) -> oneshot::Receiver<Outcome> {
        let (sender, outcome) = oneshot::channel();
        let (id, command) =
            (Id::new(&format!("m{device}")).unwrap(), Command::parse(point, payload.as_bytes()).unwrap());
        let reply = |outcome| drop(sender.send(outcome));
        self.handle().submit(QueuedCommand::new(id, command, "a test".into(), crate::runtime::clock::now(), reply));
        outcome
    }

    async fn command(&self, device: usize, point: &str, payload: &str) -> Result<Value, Code> {
        self.submit(device, point, payload).await.unwrap().result.map_err(|refusal| refusal.code)
    }

    async fn error(&self, device: usize, point: &str, payload: &str) -> String {
        self.submit(device, point, payload).await.unwrap().result.unwrap_err().error
    }
}
