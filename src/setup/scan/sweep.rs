//! Asks one address after another, with timeouts that are too short for a slow meter. A slow meter's reply arrives
//! during a later probe. It is noticed there, and the addresses before it are asked again with more time.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use super::probes::{Probes, Reach};
use super::{Event, ScanResult};
use crate::line::link::Link;
use crate::line::{Answer, Failure, Query};
use crate::modbus::Framing;
use crate::modbus::{Exception, Field, Reply, Request, Span, tcp};
use crate::modbus::{OtherTraffic, ascii};
use crate::runtime::clock::{now, sleep_until};
use crate::setup::one_shot::OneShot;

/// For a reply to begin. It doubles as the 60 ms pause that some meters need after other traffic.
const QUICK: Duration = Duration::from_millis(61);
const QUICK_ON_A_NETWORK: Duration = Duration::from_millis(90);
/// For the first probe to a likely address.
const UNHURRIED: Duration = Duration::from_millis(200);
/// The slowest meters that are known take 600 ms.
pub const PATIENT: Duration = Duration::from_millis(700);
/// Noise makes us ask an address again only so often, or a noisy line would slow the whole scan.
const MOST_RECHECKS_FOR_NOISE: usize = 16;
/// Fewer stray bytes than this are an idle line's flicker, or a gateway's keep-alive.
const LEAST_GARBLE: usize = 4;

/// How thoroughly an address is asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    UpTo(Reach),
    /// For a second pass.
    Between(Reach, Reach),
    /// The usual probes, with time for the slowest reply.
    Patient,
    /// A reply of its own was overheard.
    Certain,
}

impl Depth {
    fn probes(self, all: &Probes) -> &[Span] {
        match self {
            Self::UpTo(reach) => all.between(Reach::None, reach),
            Self::Between(from, to) => all.between(from, to),
            Self::Patient => all.between(Reach::None, Reach::Usual),
            Self::Certain => all.between(Reach::None, Reach::Likely),
        }
    }
}

/// An address that answers.
#[derive(Clone, Copy, Debug)]
pub struct Presence {
    pub unit: u8,
    pub probe: Span,
    pub latency: Duration,
    /// Its answer was a refusal.
    pub was_refused: bool,
}

/// One pass over the addresses, under one baud rate and format.
pub struct Sweep<'a> {
    probes: &'a Probes,
    waiting: VecDeque<(u8, Depth)>,
    total: usize,
    /// Addresses that met silence, and when each was last asked.
    silent: Vec<(u8, Depth, Instant)>,
    asked_twice: BTreeSet<u8>,
    rechecks_for_noise: usize,
    /// A gateway answers for absent devices, but late, so it is still busy with one probe when the next comes.
    is_gateway_slow: bool,
    /// Until when late replies are waited for at the end.
    listen_until: Option<Instant>,
    is_hurried: bool,
    follows_a_device: bool,
    pause_at: Option<Instant>,
}

impl<'a> Sweep<'a> {
    pub fn new(probes: &'a Probes, addresses: impl Iterator<Item = (u8, Depth)>) -> Self {
        let waiting: VecDeque<_> = addresses.collect();
        let (silent, asked_twice, rechecks_for_noise, is_gateway_slow, listen_until, is_hurried) = Default::default();
        let total = waiting.len();
        Self {
            probes,
            waiting,
            total,
            silent,
            asked_twice,
            rechecks_for_noise,
            is_gateway_slow,
            listen_until,
            is_hurried,
            // It may be the one that showed the line's setting.
            follows_a_device: true,
            pause_at: None,
        }
    }

    /// For a sweep that wants any one device: only the first address is sure of time for a late reply.
    pub fn hurried(self) -> Self {
        Self { is_hurried: true, ..self }
    }

    /// From then on, `next` leaves the line to other requests, as soon as no late reply can be under way.
    pub fn pause_at(&mut self, time: Instant) {
        (self.pause_at, self.follows_a_device) = (Some(time), true);
    }

    pub fn is_finished(&self) -> bool {
        self.waiting.is_empty()
    }

    /// The next address that answers. `None` at the end, and at a pause.
    pub async fn next<L: Link>(
        &mut self,
        one_shot: &mut OneShot<'_, L>,
        scan_result: &mut ScanResult,
        tell: &mut dyn FnMut(Event),
    ) -> Result<Option<Presence>, String> {
        loop {
            let is_pausing = self.pause_at.is_some_and(|time| time <= now());
            let Some((unit, depth)) = self.waiting.pop_front_if(|_| !is_pausing) else {
                let Some(until) = self.listen_until.take() else { return Ok(None) };
                let heard = one_shot.listen(until.saturating_duration_since(now())).await;
                self.overhear(&heard, one_shot.settings.framing, scan_result);
                continue;
            };
            let done = self.total.saturating_sub(self.waiting.len() + 1);
            tell(Event::Asking { line: &one_shot.settings, unit, done, total: self.total });
            let (started, mut heard, mut is_garbled) = (now(), Vec::new(), false);
            let mut answered = None;
            for (place, &probe) in depth.probes(self.probes).iter().enumerate() {
                let wait = self.wait(one_shot, depth, place);
                // The last request may have been answered a moment ago.
                let pause =
                    if place == 0 && std::mem::take(&mut self.follows_a_device) { QUICK } else { Duration::ZERO };
                let (result, more) = one_shot.probe(unit, &Request::Read(probe), wait, pause).await?;
                heard.extend(more);
                is_garbled |= matches!(result, Err(Failure::Damaged | Failure::Mismatched(_)));
                // In a scan, another unit's reply is a late one. It is found among what was heard.
                if let Err(Failure::Flawed(flaw)) = result
                    && (flaw.is_tolerable || flaw.field != Field::Unit)
                {
                    scan_result.flawed.insert(unit, flaw);
                }
                if let Ok(Answer { reply, latency }) = result {
                    answered = Some((
                        place,
                        Presence { unit, probe, latency, was_refused: matches!(reply, Reply::Refused(_)) },
                    ));
                    break;
                }
            }
            if let Some((place, presence)) = answered {
                let was_asked_before =
                    self.silent.extract_if(.., |(other, ..)| *other == unit).count() > 0 || place > 0;
                self.overhear(&heard, one_shot.settings.framing, scan_result);
                if was_asked_before {
                    // If this was a late reply to an earlier probe, the others' follow at the same pace.
                    one_shot.listen((now() - started).min(PATIENT) + QUICK).await;
                }
                self.follows_a_device = true;
                if !presence.was_refused {
                    scan_result.flawed.remove(&unit);
                }
                return Ok(Some(presence));
            }
            if is_garbled && matches!(depth, Depth::Patient | Depth::Certain) && !scan_result.garbled.contains(&unit) {
                scan_result.garbled.push(unit);
                tell(Event::Damaged { unit });
            }
            self.silent.push((unit, depth, now()));
            if !self.is_hurried || self.listen_until.is_none() {
                self.listen_until = Some(now() + PATIENT - QUICK);
            }
            if self.overhear(&heard, one_shot.settings.framing, scan_result) {
                one_shot.listen(PATIENT).await;
            }
        }
    }

    fn wait<L: Link>(&self, one_shot: &OneShot<'_, L>, depth: Depth, place: usize) -> Duration {
        let line = &one_shot.settings;
        let wait = match depth {
            _ if self.is_gateway_slow => 4 * PATIENT,
            Depth::Patient | Depth::Certain => PATIENT,
            Depth::UpTo(Reach::Repeated | Reach::Likely | Reach::Every) if place == 0 => UNHURRIED,
            _ if line.is_networked() => QUICK_ON_A_NETWORK,
            _ => QUICK,
        };
        line.timeout.map_or(wait, |timeout| timeout.max(wait))
    }

    /// Queues the addresses that `heard` casts doubt on, and says whether there are any.
    fn overhear(&mut self, heard: &[u8], framing: Framing, scan_result: &mut ScanResult) -> bool {
        let (mut frames, mut stray) = (Vec::new(), Vec::new());
        match framing {
            Framing::Rtu => OtherTraffic { frames, stray, .. } = OtherTraffic::of_rtu(heard),
            Framing::Ascii => OtherTraffic { frames, stray, .. } = OtherTraffic::of_rtu(&ascii::as_rtu(heard).0),
            Framing::Tcp => {
                let mut stream = heard.to_vec();
                while let Some(frame) = tcp::Frame::take(&mut stream, &mut stray, |_| true) {
                    match frame.pdu.as_slice() {
                        [0x80..=0xFF, code] if Exception(*code).is_from_gateway() => {
                            self.is_gateway_slow |= self.silent.last().is_some_and(|(last, ..)| *last != frame.unit);
                        }
                        _ => frames.push((frame.unit, frame.pdu)),
                    }
                }
            }
        }
        let mut speakers: Vec<u8> = frames.iter().map(|(unit, _)| *unit).collect();
        speakers.retain(|speaker| self.silent.iter().any(|(unit, ..)| unit == speaker));
        let is_noisy = stray.len() >= LEAST_GARBLE;
        scan_result.heard_noise |= is_noisy;
        let before = self.waiting.len();
        for &(unit, depth, asked) in self.silent.iter().rev() {
            let is_recent = now() < asked + PATIENT;
            let depth = match () {
                () if speakers.contains(&unit) => Depth::Certain,
                // Its probe may have been lost under the late reply.
                () if is_recent && !speakers.is_empty() => depth,
                () if is_recent && is_noisy && self.rechecks_for_noise < MOST_RECHECKS_FOR_NOISE => Depth::Patient,
                () => continue,
            };
            if self.asked_twice.insert(unit) {
                self.rechecks_for_noise += usize::from(depth == Depth::Patient);
                self.waiting.push_front((unit, depth));
            } else if let Some(queued) =
                self.waiting.iter_mut().find(|(other, _)| *other == unit && depth == Depth::Certain)
            {
                queued.1 = depth;
            }
        }
        self.waiting.len() > before
    }
}

impl<L: Link> OneShot<'_, L> {
    /// One request that may well go unanswered, and all that the line carried meanwhile. Its reply has `wait` to
    /// begin, and then as long as it keeps coming. The error is about the port.
    pub(super) async fn probe(
        &mut self,
        unit: u8,
        request: &Request,
        wait: Duration,
        gap: Duration,
    ) -> Result<(Result<Answer, Failure>, Vec<u8>), String> {
        const MOST_EXTENSIONS: usize = 8;
        let character = self.settings.character();
        let timeout =
            wait.saturating_sub(character * self.settings.framing.bytes_on_line(request.reply_length()) as u32);
        let query = Query { timeout, gap: gap.max(self.settings.gap), ..Query::plain(&self.settings, unit, request) };
        self.master.link.forget();
        let (mut result, mut heard) = (self.master.exchange(&query).await, 0);
        for _ in 0..MOST_EXTENSIONS {
            let before = std::mem::replace(&mut heard, self.master.link.heard().len());
            if heard == before || !matches!(result, Err(Failure::Silent | Failure::Damaged)) {
                break;
            }
            result = self.master.wait_longer(&Query { timeout: QUICK / 2 + character * 16, ..query }).await;
        }
        self.master.expect_no_late_replies();
        match result {
            Err(Failure::Down(cause)) => Err(cause),
            Err(failure @ Failure::Jammed) => Err(failure.to_string()),
            result => Ok((result, self.master.link.heard())),
        }
    }

    /// Waits until nothing has come for `quiet`, a few times at most, and gives what did come.
    async fn listen(&mut self, quiet: Duration) -> Vec<u8> {
        const MOST_WAITS: usize = 8;
        self.master.link.forget();
        for _ in 0..MOST_WAITS {
            sleep_until(now() + quiet).await;
            if self.master.opened().is_none() || !self.master.link.take(&mut Vec::new()).is_ok_and(|count| count > 0) {
                break;
            }
        }
        self.master.link.heard()
    }
}
