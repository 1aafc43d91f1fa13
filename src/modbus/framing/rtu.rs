//! RTU framing. A frame ends by its expected length and CRC: USB adapters and gateways hide the silences.

use super::codec::{Codec, Decoded, Expected, NoReply, OtherTraffic};
use crate::modbus::flaw::{Field, Flaw, NearReply, Tolerated, with_other_byte_count};
use crate::modbus::reply::Reply;
use crate::modbus::request::Request;
use crate::modbus::span::{Span, Table};
use crate::modbus::word_at;

const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);
/// The unit address before the PDU and the CRC after it.
pub const OVERHEAD: usize = 3;

pub fn frame(unit: u8, pdu: &[u8]) -> Vec<u8> {
    let mut frame = Vec::with_capacity(pdu.len() + OVERHEAD);
    frame.push(unit);
    frame.extend_from_slice(pdu);
    frame.extend(CRC.checksum(&frame).to_le_bytes());
    frame
}

/// The unit and PDU of a frame whose CRC is right.
pub fn open(frame: &[u8]) -> Option<(u8, &[u8])> {
    let (body, crc) = frame.split_last_chunk()?;
    let (unit, pdu) = body.split_first()?;
    (!pdu.is_empty() && CRC.checksum(body) == u16::from_le_bytes(*crc)).then_some((*unit, pdu))
}

/// Fewer stray bytes than this are an idle line's flicker, and no damaged reply.
const LEAST_DAMAGE: usize = 4;

#[derive(Default)]
pub struct RtuCodec {
    echo: Echo,
}

impl Codec for RtuCodec {
    fn encode(&mut self, unit: u8, request: &Request) -> Vec<u8> {
        frame(unit, &request.pdu())
    }

    fn decode(
        &mut self,
        received: &mut Vec<u8>,
        expected: &Expected,
        is_over: bool,
        other: &mut OtherTraffic,
    ) -> Decoded {
        let decoder = Decoder::new(expected.unit, expected.request, self.echo);
        let mut scan = decoder.scan(received, is_over);
        if scan.reply.is_none() && (is_over || !expected.tolerated.is_empty()) {
            match decoder.near_reply(received, expected.tolerated, expected.is_late) {
                Some(Ok(reply)) => scan = Scan { reply: Some(reply), echoed: scan.echoed, ..Scan::default() },
                Some(Err(flaw)) if is_over => {
                    received.clear();
                    return Decoded::Failed(NoReply::Flawed(flaw));
                }
                _ => {}
            }
        }
        match scan.reply.take() {
            Some(reply) => {
                received.clear();
                let is_first_echo = expected.request.only_reads() && self.learn_echo(&decoder, &scan);
                *other = OtherTraffic { is_first_echo, ..scan.noise };
                Decoded::Reply(reply)
            }
            None if !is_over => Decoded::Incomplete { missing: scan.missing, is_damaged: scan.damaged },
            None if scan.damaged || scan.noise.stray.len() >= LEAST_DAMAGE => Decoded::Failed(NoReply::Damaged),
            None => Decoded::Failed(NoReply::Silent),
        }
    }

    fn discard(&mut self, received: &mut Vec<u8>, _tolerated: Tolerated, other: &mut OtherTraffic) {
        *other = OtherTraffic::of_rtu(received);
        received.clear();
    }

    fn forget_adapter(&mut self) {
        self.echo = Echo::Unknown;
    }
}

impl RtuCodec {
    /// Learns from an answered read whether the adapter echoes. True if it does, and that was not known.
    fn learn_echo(&mut self, decoder: &Decoder, scan: &Scan) -> bool {
        let is_our_request = |(unit, span)| unit == decoder.unit && Request::Read(span) == *decoder.request;
        let has_echo = scan.echoed || scan.noise.unanswered.is_some_and(is_our_request);
        let was_unknown = self.echo == Echo::Unknown;
        // Stray bytes may be a damaged echo. If the echo then counted as absent, the next would pass for an
        // acknowledgement.
        let may_be_damaged_echo = scan.noise.stray.len() >= decoder.sent.len() / 2;
        if has_echo || was_unknown || !may_be_damaged_echo {
            self.echo = if has_echo { Echo::Present } else { Echo::Absent };
        }
        has_echo && was_unknown
    }
}

/// Whether the adapter hands back what we send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Echo {
    #[default]
    Unknown,
    Present,
    Absent,
}

impl OtherTraffic {
    /// Sorts RTU bytes into frames and stray bytes.
    pub fn of_rtu(mut bytes: &[u8]) -> Self {
        let mut noise = Self::default();
        while !bytes.is_empty() {
            bytes = noise.take(bytes);
        }
        noise
    }

    /// Takes a frame, or else one byte, off the front of `bytes` and returns the rest.
    fn take<'a>(&mut self, bytes: &'a [u8]) -> &'a [u8] {
        let count_at = |at: usize| bytes.get(at).map_or(0, |&count| usize::from(count));
        let lengths = match bytes.get(1) {
            Some(0x01..=0x04) => [5 + count_at(2), 8],
            Some(0x05 | 0x06) => [8, 8],
            Some(0x0F | 0x10) => [8, 9 + count_at(6)],
            _ => [5, 5],
        };
        for length in lengths {
            let Some((frame, rest)) = bytes.split_at_checked(length) else { continue };
            let Some((unit, pdu)) = open(frame) else { continue };
            self.frames.push((unit, pdu.to_vec()));
            self.has_request |= read_request(pdu).is_some();
            let still_open = self.unanswered.filter(|(asked, _)| *asked != unit);
            self.unanswered = read_request(pdu).map(|span| (unit, span)).or(still_open);
            return rest;
        }
        self.stray.extend(bytes.first());
        bytes.get(1..).unwrap_or_default()
    }
}

pub fn read_request(pdu: &[u8]) -> Option<Span> {
    let &[function, _, _, _, _] = pdu else { return None };
    Span::new(Table::read_by(function)?, word_at(pdu, 1)?, word_at(pdu, 3)?)
}

/// What the bytes that followed a request amount to.
#[derive(Debug, Default)]
pub struct Scan {
    pub reply: Option<Reply>,
    /// The fewest further bytes that could complete a reply that says yes.
    pub missing: usize,
    /// Our own request came back first.
    pub echoed: bool,
    /// A frame that began like the reply failed its CRC.
    pub damaged: bool,
    /// What came before the reply.
    pub noise: OtherTraffic,
}

/// Looks for the reply to one request.
pub struct Decoder<'a> {
    unit: u8,
    request: &'a Request,
    sent: Vec<u8>,
    echo: Echo,
}

enum Candidate {
    Whole(Reply),
    Short(usize),
    Damaged,
    Other,
}

impl<'a> Decoder<'a> {
    pub fn new(unit: u8, request: &'a Request, echo: Echo) -> Self {
        Self { unit, request, sent: frame(unit, &request.pdu()), echo }
    }

    /// Reads everything received since the request. While more may come, an unfinished frame is waited for
    /// and never searched, since its data could look like a frame; with `ended`, it is passed over.
    pub fn scan(&self, mut bytes: &[u8], ended: bool) -> Scan {
        let mut scan = Scan { missing: self.request.reply_length() + OVERHEAD, ..Scan::default() };
        while !bytes.is_empty() {
            // An acknowledgement can equal its request, so the first copy counts only where there is no echo.
            let may_be_echo = !scan.echoed && self.echo != Echo::Absent;
            if may_be_echo && let Some(rest) = bytes.strip_prefix(self.sent.as_slice()) {
                (scan.echoed, bytes) = (true, rest);
                continue;
            }
            if may_be_echo && !ended && self.sent.starts_with(bytes) {
                return Scan { missing: scan.missing.saturating_sub(bytes.len()).max(1), ..scan };
            }
            match self.candidate(bytes) {
                Candidate::Whole(reply) => return Scan { reply: Some(reply), missing: 0, ..scan },
                Candidate::Short(missing) if !ended => return Scan { missing, ..scan },
                Candidate::Damaged => scan.damaged = true,
                Candidate::Short(_) | Candidate::Other => {}
            }
            bytes = scan.noise.take(bytes);
        }
        scan
    }

    /// Looks for a reply that is sound but for one field, where `scan` has found none. `is_late` says whether a
    /// unit's PDU answers an earlier request.
    pub fn near_reply(
        &self,
        bytes: &[u8],
        tolerated: Tolerated,
        is_late: impl Fn(u8, &[u8]) -> bool,
    ) -> Option<NearReply> {
        let bytes = bytes.strip_prefix(self.sent.as_slice()).filter(|_| self.echo != Echo::Absent).unwrap_or(bytes);
        // A whole frame that is a request, or a late reply, is nobody's mistake.
        let opened = |frame| open(frame).filter(|(unit, pdu)| read_request(pdu).is_none() && !is_late(*unit, pdu));
        let near_reply_at = |start: usize| {
            let bytes = bytes.get(start..)?;
            let frame = |pdu_length: usize| bytes.get(..pdu_length + OVERHEAD);
            let expected = Reply::lengths(self.request, bytes.get(1..)?).into_iter().filter_map(frame);
            if bytes.first() != Some(&self.unit) {
                let mut others = expected.filter_map(opened);
                let (unit, _) = others.find(|(_, pdu)| Reply::parse(self.request, pdu).is_some())?;
                // On a serial line, only the address tells one meter's reply from another's.
                return Some(Err(Flaw {
                    field: Field::Unit,
                    found: unit.into(),
                    expected: self.unit.into(),
                    is_tolerable: false,
                }));
            }
            if let Some(reply) = { expected }.find_map(|frame| self.with_swapped_crc(frame)) {
                let flaw = Flaw { field: Field::CrcOrder, found: 0, expected: 0, is_tolerable: true };
                return Some(if tolerated.contains(Field::CrcOrder) { Ok(reply) } else { Err(flaw) });
            }
            let lengths = [self.request.reply_length(), 2 + usize::from(*bytes.get(2)?)];
            let (_, pdu) = lengths.into_iter().filter_map(frame).find_map(opened)?;
            with_other_byte_count(self.request, pdu, tolerated)
        };
        (0..bytes.len()).find_map(near_reply_at)
    }

    fn with_swapped_crc(&self, frame: &[u8]) -> Option<Reply> {
        let (body, crc) = frame.split_last_chunk()?;
        Reply::parse(self.request, body.get(1..)?).filter(|_| CRC.checksum(body) == u16::from_be_bytes(*crc))
    }

    fn candidate(&self, bytes: &[u8]) -> Candidate {
        let Some(start) = bytes.strip_prefix(&[self.unit]) else { return Candidate::Other };
        let mut verdict = Candidate::Other;
        for length in Reply::lengths(self.request, start).into_iter().map(|pdu| pdu + OVERHEAD) {
            let Some(frame) = bytes.get(..length) else { return Candidate::Short(length - bytes.len()) };
            match open(frame).and_then(|(_, pdu)| Reply::parse(self.request, pdu)) {
                Some(reply) => return Candidate::Whole(reply),
                None => verdict = Candidate::Damaged,
            }
        }
        verdict
    }
}
