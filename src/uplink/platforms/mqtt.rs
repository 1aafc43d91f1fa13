//! The plain MQTT mapper: the topics under `<topic prefix>/<bridge id>/`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::retry::Retry;
use super::spec::{CommandTopics, MapperContext, PlatformSpec};
use crate::document::Id;
use crate::meter::{Code, Command, Outcome, Reading};
use crate::state::StateError;
use crate::uplink::broker::Protocol;
use crate::uplink::health::HealthSummary;
use crate::uplink::mapper::{
    Action, Caller, Login, Mapper, Message, Now, Report, ReportedDevices, SampleKind, truncated,
};
use crate::uplink::reason::Reason;
use crate::uplink::sampling::Sample;

/// Once the bridge is `online`, consumers trust the states that the last run left retained. So `online` waits for each
/// meter's first reading, for at most this time.
const FIRST_READINGS: Duration = Duration::from_secs(4);

/// Any MQTT broker. It has no settings of its own.
#[derive(Clone, Debug, PartialEq)]
pub struct PlainMqtt;

impl PlatformSpec for PlainMqtt {
    fn kind(&self) -> &'static str {
        "mqtt"
    }

    fn mapper(&self, context: &MapperContext) -> Result<Box<dyn Mapper>, StateError> {
        Ok(Box::new(MqttMapper::new(context)))
    }

    fn default_protocol(&self) -> Protocol {
        Protocol::V5OrV3
    }

    fn command_topics(&self) -> CommandTopics<'_> {
        CommandTopics::Plain
    }
}

/// Builds the topics of one bridge.
#[derive(Clone, Debug)]
pub struct TopicNames(String);

impl TopicNames {
    pub fn new(prefix: &str, bridge: &Id) -> Self {
        Self(format!("{prefix}/{bridge}"))
    }

    pub fn status(&self) -> String {
        format!("{}/status", self.0)
    }

    pub fn health(&self) -> String {
        format!("{}/health", self.0)
    }

    pub fn of_device(&self, device: &str, leaf: &str) -> String {
        [&self.0, device, leaf].join("/")
    }

    pub fn set(&self, device: &str, point: &str) -> String {
        format!("{}/{device}/set/{point}", self.0)
    }

    fn parse_set<'a>(&self, topic: &'a str) -> Option<(&'a str, &'a str)> {
        let (device, rest) = topic.strip_prefix(&self.0)?.strip_prefix('/')?.split_once('/')?;
        Some((device, rest.strip_prefix("set/")?))
    }

    /// The device and point of a topic as other bridges have it: `<device>/set`, or `<device>/<point>/set`.
    fn parse_misaddressed<'a>(&self, topic: &'a str) -> Option<(&'a str, Option<&'a str>)> {
        let names = topic.strip_prefix(&self.0)?.strip_prefix('/')?.strip_suffix("/set")?;
        Some(names.split_once('/').map_or((names, None), |(device, point)| (device, Some(point))))
    }
}

#[derive(Default)]
struct DeviceStatus {
    is_read: bool,
    /// The availability that has been published on this connection.
    published_online: Option<bool>,
}

/// What the bridge's `status` topic says, or is about to say.
#[derive(Clone, Copy, PartialEq, Eq)]
enum BridgeStatus {
    Unpublished,
    Online,
    OfflineDue,
    Offline,
}

/// The mapper for any broker. Home Assistant's mapper builds on it.
pub struct MqttMapper {
    names: TopicNames,
    devices: HashMap<Id, DeviceStatus>,
    ready: VecDeque<Action>,
    health: Option<Message>,
    status: BridgeStatus,
    /// For `status` and `availability`.
    retry: Retry,
    started: Instant,
    leave_no_trace: bool,
    takes_commands: bool,
    /// The topic `<device>/set/set` would match two filters, and a broker may then deliver its commands twice.
    has_point_called_set: bool,
}

impl MqttMapper {
    pub fn new(context: &MapperContext) -> Self {
        let MapperContext { bridge, topic_prefix, leave_no_trace, takes_commands, now, .. } = *context;
        let (names, devices, ready) = (TopicNames::new(topic_prefix, bridge), HashMap::default(), VecDeque::new());
        Self {
            names,
            devices,
            ready,
            health: None,
            status: BridgeStatus::Unpublished,
            retry: Retry::default(),
            started: now,
            leave_no_trace,
            takes_commands,
            has_point_called_set: false,
        }
    }

    /// Publishes every state and availability again.
    pub fn repeat(&mut self) {
        self.ready.push_back(Action::RepublishLatest);
        self.devices.values_mut().for_each(|status| status.published_online = None);
        if self.status == BridgeStatus::Online {
            self.status = BridgeStatus::Unpublished;
        }
    }

    fn availability(&self, device: &Id, online: bool) -> Message {
        let topic = self.names.of_device(device.as_str(), "availability");
        Message::retained(topic, if online { "online" } else { "offline" })
    }

    fn will(&self) -> Message {
        Message::retained(self.names.status(), "offline")
    }

    fn refuse_misaddressed(&self, message: &Message) -> Option<Action> {
        let (device, point) = self.names.parse_misaddressed(&message.topic)?;
        let (device, point) = (truncated(device), point.map(truncated));
        let right = self.names.set(&device, point.as_deref().unwrap_or("POINT"));
        let error = format!("a command on {:?} is not carried out; send it to {right:?}", truncated(&message.topic));
        let point = point.unwrap_or_default();
        let id = Command::parse(&point, &message.payload).map_or_else(|refused| refused.id, |command| command.id);
        let refused = Outcome::new(id, point, Err(Code::BadCommand.because(error)));
        Some(Action::Misaddressed(Caller { device, correlation_id: String::new() }, Box::new(refused)))
    }

    fn prepare_status(&mut self, now: Instant) {
        let has_waited_enough = now >= self.started + FIRST_READINGS;
        let is_settled =
            |status: &DeviceStatus| status.published_online.is_some() || !status.is_read && has_waited_enough;
        let mut messages = Vec::new();
        match self.status {
            BridgeStatus::Unpublished if self.devices.values().all(is_settled) => {
                let unread = self.devices.iter().filter(|(_, status)| !status.is_read);
                messages.extend(unread.map(|(device, _)| self.availability(device, false)));
                messages.push(Message::retained(self.names.status(), "online"));
                self.status = BridgeStatus::Online;
            }
            BridgeStatus::OfflineDue => {
                messages.push(self.will());
                if self.leave_no_trace {
                    let of_device =
                        |id: &Id| ["state", "availability"].map(|leaf| self.names.of_device(id.as_str(), leaf));
                    let topics =
                        self.devices.keys().flat_map(of_device).chain([self.names.health(), self.names.status()]);
                    messages.extend(topics.map(|topic| Message::retained(topic, "")));
                }
                self.status = BridgeStatus::Offline;
            }
            _ => {}
        }
        self.ready.extend(messages.into_iter().map(Action::Publish));
    }
}

impl Mapper for MqttMapper {
    fn set_devices(&mut self, reported: &ReportedDevices) {
        let mut old = std::mem::take(&mut self.devices);
        self.devices = reported.devices.iter().map(|d| (d.id.clone(), old.remove(&d.id).unwrap_or_default())).collect();
        let leaves =
            old.keys().flat_map(|id| ["state", "availability"].map(|leaf| self.names.of_device(id.as_str(), leaf)));
        self.ready.extend(leaves.map(|topic| Action::Publish(Message::retained(topic, ""))));
        let has_set = reported.devices.iter().any(|device| device.model.find("set").is_some());
        if has_set && !std::mem::replace(&mut self.has_point_called_set, true) {
            // That ends the optional subscriptions.
            self.ready.push_back(Action::Reconnect);
        }
    }

    fn login(&mut self, _connects: u64, _now: Now) -> Login {
        Login { will: Some(self.will()), ..Login::default() }
    }

    fn subscriptions(&self) -> Vec<String> {
        vec![self.names.set("+", "+")]
    }

    fn optional_subscriptions(&self) -> Vec<String> {
        let filters = ["set", "+/set"].map(|leaf| self.names.of_device("+", leaf));
        filters.into_iter().filter(|_| self.takes_commands && !self.has_point_called_set).collect()
    }

    fn connected(&mut self, _now: Now) {
        // A device may have left the config while there was no connection.
        self.ready.retain(|action| matches!(action, Action::Publish(message) if message.payload.is_empty()));
        self.retry = Retry::default();
        self.repeat();
    }

    fn note_reading(&mut self, reading: &Arc<Reading>) {
        if let Some(status) = self.devices.get_mut(&reading.device.id) {
            status.is_read = true;
        }
    }

    fn note_health(&mut self, summary: &HealthSummary) {
        self.health = serde_json::to_vec(&summary.0).ok().map(|json| Message::retained(self.names.health(), json));
    }

    fn next_action(&mut self, now: Now) -> Option<Action> {
        if self.retry.take_due(now.instant) {
            self.repeat();
        }
        if self.ready.is_empty() {
            self.ready.extend(self.health.take().filter(|_| self.status != BridgeStatus::Offline).map(Action::Publish));
            self.prepare_status(now.instant);
        }
        self.ready.pop_front()
    }

    fn takes_samples(&self) -> bool {
        !matches!(self.status, BridgeStatus::OfflineDue | BridgeStatus::Offline)
    }

    fn refused(&mut self, topic: &str, reason: &Reason, now: Instant) -> Option<&'static str> {
        if topic.ends_with("/status") || topic.ends_with("/availability") {
            self.retry.refused(now);
        }
        (reason.code == Reason::NOT_AUTHORIZED)
            .then_some("this login may not publish there; allow it in the broker's access rules, or set `topic_prefix`")
    }

    fn report(&mut self, sample: &Sample, _rest: &[Arc<Sample>], kind: SampleKind, _now: Now) -> Report {
        let Sample { device, online, state, .. } = sample;
        if kind == SampleKind::Backlog {
            return Report::of(Message::new(self.names.of_device(device.as_str(), "history"), state.as_str()));
        }
        let published = self.devices.get_mut(device).and_then(|status| status.published_online.replace(*online));
        let availability = (published != Some(*online)).then(|| self.availability(device, *online));
        // In this order, no consumer sees an available meter with an old or empty state.
        let (before, after) = if *online { (None, availability) } else { (availability, None) };
        let data = Message::retained(self.names.of_device(device.as_str(), "state"), state.as_str());
        Report::Ready { before, data, after }
    }

    fn received(&mut self, message: &Message, _now: Now) -> Vec<Action> {
        // An empty payload clears a retained message, and asks for nothing.
        if message.payload.is_empty() {
            return Vec::new();
        }
        let command = |(device, point): (&str, &str)| {
            let [device, point] = [device, point].map(truncated);
            Action::Command(Caller { device, correlation_id: String::new() }, Command::parse(&point, &message.payload))
        };
        let action = self.names.parse_set(&message.topic).map(command).or_else(|| self.refuse_misaddressed(message));
        action.into_iter().collect()
    }

    fn answer(&mut self, caller: &Caller, outcome: &Outcome, _now: Now) -> Option<Message> {
        Some(Message::new(self.names.of_device(&caller.device, "result"), outcome.to_json()))
    }

    fn answers_after_reconnect(&self) -> bool {
        true
    }

    fn shut_down(&mut self) {
        self.status = BridgeStatus::OfflineDue;
    }
}
