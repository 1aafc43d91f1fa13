//! What the master needs from a framing.

use std::time::Instant;

use crate::modbus::flaw::{Flaw, Tolerated};
use crate::modbus::reply::Reply;
use crate::modbus::request::Request;
use crate::modbus::span::Span;

/// Turns requests into bytes, and finds each one's reply in the bytes that come back. One request is open at a time.
pub trait Codec: Send {
    fn encode(&mut self, unit: u8, request: &Request) -> Vec<u8>;

    /// Looks for the reply to the last request, and takes from `received` what it has dealt with.
    /// With `is_over`, no more bytes will come, so the result is never `Decoded::Incomplete`.
    fn decode(
        &mut self,
        received: &mut Vec<u8>,
        expected: &Expected,
        is_over: bool,
        other: &mut OtherTraffic,
    ) -> Decoded;

    /// Takes from `received` what has come between two exchanges.
    fn discard(&mut self, received: &mut Vec<u8>, tolerated: Tolerated, other: &mut OtherTraffic);

    /// The last request, which went to `unit` at `sent`, has had no reply.
    fn give_up(&mut self, _unit: u8, _sent: Instant) {}

    /// The port was opened anew, and may lead to another adapter.
    fn forget_adapter(&mut self) {}
}

/// The reply that the open request should get.
pub struct Expected<'a> {
    pub unit: u8,
    pub request: &'a Request,
    pub tolerated: Tolerated,
    /// True if this unit's PDU answers an earlier request.
    pub is_late: &'a dyn Fn(u8, &[u8]) -> bool,
}

pub enum Decoded {
    Reply(Reply),
    Incomplete {
        /// The fewest further bytes that could complete the reply, as far as that is known.
        missing: usize,
        /// A damaged reply has come, so a sound one is unlikely to follow.
        is_damaged: bool,
    },
    Failed(NoReply),
}

pub enum NoReply {
    Silent,
    /// Bytes came that failed their checksum.
    Damaged,
    /// A frame has begun and not ended, so the next one's bytes would be taken for its rest.
    CutShort,
    Flawed(Flaw),
    /// A whole frame came for the request, with this PDU, which does not answer it.
    Mismatched(Vec<u8>),
}

/// What was received besides the reply.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct OtherTraffic {
    /// Bytes that belong to no frame.
    pub stray: Vec<u8>,
    /// The unit address and PDU of each whole frame that was not for us.
    pub frames: Vec<(u8, Vec<u8>)>,
    /// One of those frames is a read request.
    pub has_request: bool,
    /// Another master's read request whose reply is still to come.
    pub unanswered: Option<(u8, Span)>,
    /// Earlier requests of ours that were answered after all: the unit, and when each was sent.
    pub answered_late: Vec<(u8, Instant)>,
    /// The adapter has just turned out to hand our requests back.
    pub is_first_echo: bool,
}
