//! Frames come from the makers' manuals, the Modbus specification's examples and public captures.

use proptest::prelude::*;

use super::framing::rtu::{Decoder, Echo};
use super::*;

fn read(table: Table, first: u16, count: u16) -> Request {
    Request::Read(Span::new(table, first, count).unwrap())
}

fn holding(first: u16, count: u16) -> Request {
    read(Table::Holding, first, count)
}

fn write_many(address: u16, words: &[u16]) -> Request {
    Request::WriteRegisters { address, words: words.to_vec(), short: false }
}

fn data(words: &[u16]) -> Reply {
    Reply::Data(words.to_vec())
}

/// Feeds `received` byte by byte, and says which reply it gave after how many bytes.
fn decode(unit: u8, request: &Request, echo: Echo, received: &str) -> Option<(Reply, usize)> {
    let (decoder, bytes) = (Decoder::new(unit, request, echo), hex(received));
    (1..=bytes.len())
        .find_map(|length| Some((decoder.scan(&bytes[..length], false).reply?, length)))
        .or_else(|| Some((decoder.scan(&bytes, true).reply?, bytes.len())))
}

fn reply(unit: u8, request: &Request, received: &str) -> Option<Reply> {
    decode(unit, request, Echo::Absent, received).map(|(reply, _)| reply)
}

#[track_caller]
fn assert_exchange(request: Request, sent: &str, received: &str, wanted: Reply) {
    let (sent, answer) = (hex(sent), hex(received));
    assert_eq!(rtu::frame(sent[0], &request.pdu()), sent);
    assert_eq!(decode(sent[0], &request, Echo::Absent, received), Some((wanted.clone(), answer.len())));
    let (_, asked) = rtu::open(&sent).unwrap();
    assert_eq!(server::parse(asked, false), Ok(request));
    assert_eq!(rtu::frame(sent[0], &server::answer(asked, &wanted)), answer);
}

#[test]
fn the_panel_meters_frames() {
    assert_exchange(
        holding(6, 6),
        "01 03 00 06 00 06 25 C9",
        "01 03 0C 43 59 A6 E1 43 5A 09 C4 43 5B 0E 40 B5 B0",
        data(&[0x4359, 0xA6E1, 0x435A, 0x09C4, 0x435B, 0x0E40]),
    );
    assert_exchange(holding(6, 2), "01 03 00 06 00 02 24 0A", "01 03 04 43 59 A6 E1 84 4C", data(&[0x4359, 0xA6E1]));
    assert_exchange(write_many(3, &[80]), "01 10 00 03 00 01 02 00 50 A6 5F", "01 10 00 03 00 01 F1 C9", Reply::Done);
}

#[test]
fn the_at96_manuals_reply_has_the_crc_of_another_byte_order() {
    let sent = "01 03 00 00 00 02 C4 0B";
    assert_eq!(reply(1, &holding(0, 2), "01 03 04 B6 08 00 00 19 B5"), None);
    assert_exchange(holding(0, 2), sent, "01 03 04 B6 08 00 00 5D B9", data(&[0xB608, 0]));
    assert_exchange(holding(0, 2), sent, "01 03 04 08 B6 00 00 19 B5", data(&[0x08B6, 0]));
}

#[test]
fn taisongs_frames() {
    assert_exchange(holding(0, 1), "01 03 00 00 00 01 84 0A", "01 03 02 03 E8 B8 FA", data(&[1000]));
    assert_exchange(holding(0, 1), "09 03 00 00 00 01 85 42", "09 03 02 01 00 58 15", data(&[256]));
    let four = "02 03 08 00 28 02 58 01 F4 00 00 52 B0";
    assert_exchange(holding(0x0C1E, 4), "02 03 0C 1E 00 04 27 6C", four, data(&[40, 600, 500, 0]));
    for (address, word, frame) in [(5, 100, "01 06 00 05 00 64 98 20"), (0x2329, 13, "02 06 23 29 00 0D 92 70")] {
        assert_exchange(Request::WriteRegister { address, word }, frame, frame, Reply::Done);
    }
    let sent = "01 10 00 08 00 02 04 00 64 00 C8 B2 40";
    assert_exchange(write_many(8, &[100, 200]), sent, "01 10 00 08 00 02 C0 0A", Reply::Done);
    let sent = "02 10 0F CB 00 02 04 00 14 00 1E 30 F4";
    assert_exchange(write_many(0x0FCB, &[20, 30]), sent, "02 10 0F CB 00 02 33 11", Reply::Done);
}

#[test]
fn taisongs_device_identification() {
    let request = Request::Identify { object: 0 };
    assert_eq!(rtu::frame(2, &request.pdu()), hex("02 2B 0E 01 00 34 77"));
    let received = "02 2B 0E 01 02 00 00 03  00 0D 54454C454D4543414E49515545
                    01 0F 4154563331485530394D3353323332  02 04 30323031  A8 0F";
    let objects = vec![(0, "TELEMECANIQUE".into()), (1, "ATV31HU09M3S232".into()), (2, "0201".into())];
    assert_eq!(reply(2, &request, received), Some(Reply::Identity { objects, next: None }));
    assert_eq!(reply(2, &request, &received.replacen("0E 01", "0E 02", 1)), None, "as misprinted");
}

#[test]
fn an_exception_to_identification_is_read_with_or_without_its_mei_type() {
    for pdu in ["AB 02", "AB 0E 02"] {
        let received = Hex(&rtu::frame(2, &hex(pdu))).to_string();
        assert_eq!(reply(2, &Request::Identify { object: 0 }, &received), Some(Reply::Refused(Exception(2))));
    }
}

#[test]
fn function_10_has_a_short_form_and_either_reply_is_taken() {
    let short = Request::WriteRegisters { address: 8, words: vec![100, 200], short: true };
    assert_eq!(short.pdu(), hex("10 0008 0064 00C8"));
    assert_eq!(server::parse(&short.pdu(), true), Ok(short.clone()));
    assert_eq!(server::answer(&short.pdu(), &Reply::Done), short.pdu());
    for request in [short, write_many(8, &[100, 200])] {
        let answered = |pdu| reply(1, &request, &Hex(&rtu::frame(1, &hex(pdu))).to_string());
        for pdu in ["10 0008 0002", "10 0008 0064 00C8", "10 0008 0002 04 0064 00C8"] {
            assert_eq!(answered(pdu), Some(Reply::Done));
        }
        assert_eq!(answered("10 0009 0002"), None);
    }
}

#[test]
fn coils_and_discrete_inputs_as_in_the_specification() {
    let coils = [1, 0, 1, 1, 0, 0, 1, 1, 1, 1, 0, 1, 0, 1, 1, 0, 1, 0, 1];
    assert_eq!(read(Table::Coil, 0x13, 19).pdu(), hex("01 0013 0013"));
    assert_eq!(Reply::parse(&read(Table::Coil, 0x13, 19), &hex("01 03 CD 6B 05")), Some(data(&coils)));
    assert_eq!(read(Table::Discrete, 0xC4, 22).pdu(), hex("02 00C4 0016"));
    assert_eq!(Request::WriteCoil { address: 0xAC, on: true }.pdu(), hex("05 00AC FF00"));
    let write = Request::WriteCoils { address: 0x13, bits: vec![1, 0, 1, 1, 0, 0, 1, 1, 1, 0] };
    assert_eq!(write.pdu(), hex("0F 0013 000A 02 CD 01"));
    assert_eq!(server::parse(&write.pdu(), false), Ok(write.clone()));
    assert_eq!(Reply::parse(&write, &hex("0F 0013 000A")), Some(Reply::Done));
}

#[test]
fn a_vendor_function_without_data() {
    let reset = Request::Vendor { function: 0x42, data: vec![], reply_length: 0 };
    assert_exchange(reset, "01 42 80 11", "01 42 80 11", Reply::Done);
}

#[test]
fn an_echo_is_skipped() {
    let received = "01 04 00 00 00 01 31 CA  01 04 02 0E 02 3C 91";
    for echo in [Echo::Unknown, Echo::Present, Echo::Absent] {
        assert_eq!(decode(1, &read(Table::Input, 0, 1), echo, received), Some((data(&[0x0E02]), 15)));
    }
}

#[test]
fn only_a_second_copy_acknowledges_a_write_on_an_echoing_line() {
    let (request, frame) = (Request::WriteCoil { address: 0, on: true }, "01 05 00 00 FF 00 8C 3A");
    for echo in [Echo::Unknown, Echo::Present] {
        assert_eq!(decode(1, &request, echo, frame), None);
        assert_eq!(decode(1, &request, echo, &frame.repeat(2)), Some((Reply::Done, 16)));
    }
}

#[test]
fn an_echo_with_a_stray_zero_is_not_taken_for_data() {
    // A frame followed by 00 still has a right CRC, and this request begins like its reply.
    let request = holding(0x0400, 2);
    let received = format!("{} 00", Hex(&rtu::frame(1, &request.pdu())));
    assert_eq!(decode(1, &request, Echo::Unknown, &received), None);
}

#[test]
fn a_frame_is_found_among_stray_bytes() {
    assert_eq!(reply(1, &holding(0, 1), "00 01 03 02 6D 60 94 FC"), Some(data(&[0x6D60])));
    assert_eq!(reply(1, &holding(0, 1), "FF 01 01 03 01 03 02 6D 60 94 FC FF"), Some(data(&[0x6D60])));
    assert_eq!(reply(4, &holding(0, 1), "00 04 83 02 D0 F0 00"), Some(Reply::Refused(Exception(2))));
}

#[test]
fn data_that_looks_like_a_frame_stays_data() {
    let frame = rtu::frame(1, &hex("03 06  01 83 02 C0 F1 00"));
    assert_eq!(reply(1, &holding(0, 3), &Hex(&frame).to_string()), Some(data(&[0x0183, 0x02C0, 0xF100])));
}

#[test]
fn a_damaged_frame_gives_no_value() {
    for received in ["01 04 04 43", "01 04 84 43 66 33 34 1B 38", "01 04 02 43 66 08 2A", "01 04 04 43 66 33 35 1B 38"]
    {
        assert_eq!(reply(1, &read(Table::Input, 0, 2), received), None);
    }
}

#[test]
fn other_peoples_frames_are_passed_over_and_counted() {
    let request = read(Table::Input, 0, 2);
    let received = hex("02 04 04 43 70 00 00 DC DB  14 04 00 34 00 02 32 C0  01 04 04 43 66 33 34 1B 38");
    let scan = Decoder::new(1, &request, Echo::Unknown).scan(&received, false);
    assert_eq!(scan.reply, Some(data(&[0x4366, 0x3334])));
    let frames = vec![(2, hex("04 04 43 70 00 00")), (0x14, hex("04 00 34 00 02"))];
    let unanswered = Some((0x14, Span::new(Table::Input, 0x34, 2).unwrap()));
    assert_eq!(
        scan.noise,
        OtherTraffic { stray: vec![], frames, has_request: true, unanswered, ..OtherTraffic::default() }
    );
}

#[test]
fn tcp_frames_survive_any_split_and_chatter() {
    let bytes = hex("02 00 00 AA BB CC  0042 0000 0007 01 04 04 4366 3334  FF  0043 0000 0007 01 04 04 449A 5000");
    for piece in 1..bytes.len() {
        let (mut stream, mut stray, mut frames) = (Vec::new(), Vec::new(), Vec::new());
        for chunk in bytes.chunks(piece) {
            stream.extend(chunk);
            frames
                .extend(std::iter::from_fn(|| tcp::Frame::take(&mut stream, &mut stray, |id| (60..70).contains(&id))));
        }
        let frame = |transaction, pdu| tcp::Frame { transaction, unit: 1, pdu: hex(pdu) };
        assert_eq!(frames, [frame(66, "04 04 4366 3334"), frame(67, "04 04 449A 5000")]);
        assert_eq!(stray, hex("02 00 00 AA BB CC FF"));
        assert_eq!(frames[0].bytes(), bytes[6..19]);
    }
}

fn any_request() -> impl Strategy<Value = Request> {
    let words = || prop::collection::vec(0..2u16, 1..5);
    prop_oneof![
        (1..=4u8, 0..4u16, 1..20u16).prop_map(|(f, first, count)| read(Table::read_by(f).unwrap(), first, count)),
        (0..2u16, any::<bool>()).prop_map(|(address, on)| Request::WriteCoil { address, on }),
        (0..2u16, 0..2u16).prop_map(|(address, word)| Request::WriteRegister { address, word }),
        words().prop_map(|bits| Request::WriteCoils { address: 0, bits }),
        (words(), any::<bool>()).prop_map(|(words, short)| Request::WriteRegisters { address: 0, words, short }),
        Just(Request::Identify { object: 0 }),
        (0..4u8).prop_map(|reply_length| Request::Vendor { function: 0x42, data: vec![], reply_length }),
    ]
}

/// Mostly bytes that mean something in a header, so that the parsers get past their first test.
fn any_bytes() -> impl Strategy<Value = Vec<u8>> {
    let telling = prop::sample::select(hex("00 01 02 03 04 05 06 0E 0F 10 2B 42 83 AB FF"));
    prop::collection::vec(prop_oneof![4 => telling, 1 => any::<u8>()], 0..60)
}

proptest! {
    #![proptest_config(crate::testing::seeded(2000))]

    #[test]
    fn no_bytes_in_any_pieces_upset_a_decoder(request in any_request(), bytes in any_bytes(), piece in 1..9usize) {
        for received in [bytes.clone(), rtu::frame(1, &bytes)] {
            let decoder = Decoder::new(1, &request, Echo::Unknown);
            for length in (0..received.len()).step_by(piece).chain([received.len()]) {
                let scan = decoder.scan(&received[..length], length == received.len());
                prop_assert_eq!(scan.reply.is_some(), scan.missing == 0);
                if let (Request::Read(span), Some(Reply::Data(words))) = (&request, scan.reply) {
                    prop_assert_eq!(words.len(), usize::from(span.count()));
                }
            }
        }
        let (mut stream, mut stray, mut framed) = (Vec::new(), Vec::new(), 0);
        for chunk in bytes.chunks(piece) {
            stream.extend(chunk);
            while let Some(frame) = tcp::Frame::take(&mut stream, &mut stray, |_| true) {
                framed += frame.bytes().len();
                Reply::parse(&request, &frame.pdu);
            }
        }
        prop_assert_eq!(framed + stray.len() + stream.len(), bytes.len());
        if let Ok(parsed @ (Request::Read(_) | Request::WriteRegisters { .. })) = server::parse(&bytes, false) {
            prop_assert_eq!(parsed.pdu(), bytes);
        }
    }

    #[test]
    fn a_reply_is_found_behind_any_noise(noise in any_bytes(), words in prop::collection::vec(any::<u16>(), 1..20)) {
        let request = holding(0, words.len() as u16);
        let received = [noise, rtu::frame(1, &server::answer(&request.pdu(), &data(&words)))].concat();
        let scan = Decoder::new(1, &request, Echo::Unknown).scan(&received, true);
        // Now and then, noise and the reply's first bytes have a right CRC by chance, and the reply is lost.
        prop_assume!(scan.reply.is_some() || scan.noise.frames.is_empty());
        prop_assert_eq!(scan.reply, Some(data(&words)));
    }
}
