//! Lines on which one request gets two replies.

use super::*;
use crate::modbus::{hex, rtu};

const GATEWAY: &str = "port = 'rtu+tcp://127.0.0.1:1'";
const PORTS: [(&str, &str); 4] = [
    ("", ""),
    (GATEWAY, ""),
    ("port = 'ascii+tcp://127.0.0.1:1'", ""),
    ("port = 'tcp://127.0.0.1:1'", "limits.tolerate = ['transaction_id']"),
];
const WARNING: &str = "got two replies";

/// While `is_repeated` says so, a copy of the reply comes `delay` after it. No two frames overlap.
fn repeat(rig: &Rig, delay: f64, mut is_repeated: impl FnMut(&[u8]) -> bool + Send + 'static) {
    let mut taken: Vec<std::ops::Range<Duration>> = Vec::new();
    rig.wire().tamper = Some(Box::new(move |request, line, pieces| {
        let Some((start, reply)) = pieces.pop() else { return };
        let length = line.character * (reply.len() as u32 + 4) + seconds(0.001);
        let mut place = |mut at: Duration| {
            while let Some(other) = taken.iter().find(|other| other.start < at + length && at < other.end) {
                at = other.end;
            }
            taken.push(at..at + length);
            at
        };
        let start = place(start);
        pieces.push((start, reply.clone()));
        if is_repeated(request) {
            pieces.push((place(start + length + seconds(delay)), reply));
        }
    }));
}

#[tokio::test(start_paused = true)]
async fn a_copy_of_a_reply_is_not_taken_for_another_value() {
    for ((port, limits), interval) in PORTS.into_iter().flat_map(|port| [(port, EVERY_SECOND), (port, FLAT_OUT)]) {
        for delay in [0.0, 0.002, 0.01, 0.03, 0.1, 0.2, 0.4] {
            let mut rig = Rig::new(port, &[(TWINS, &format!("{interval}\n{limits}"))]);
            repeat(&rig, delay, |_| true);
            rig.run(700.0).await;
            let values = [rig.history(1, "voltage"), rig.history(1, "energy")];
            assert_eq!(values, [["230.2"], ["1234.5"]], "{port} {interval} {delay}");
            assert!(rig.readings(1).len() > 500, "{port} {interval} {delay}: {}", rig.readings(1).len());
            assert!(rig.log.lines_with(WARNING).len() <= 1, "{port} {interval} {delay}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_log_tells_of_it_and_the_pauses_end_when_the_line_is_sound_again() {
    let mut rig = Rig::new("", &[(TWINS, FLAT_OUT)]);
    rig.fault(Fault::Repeat, 1.0);
    rig.run(60.0).await;
    assert_eq!(rig.log.lines_with(WARNING).len(), 1);
    rig.wire().line.faults.rates.clear();
    rig.run(601.0).await;
    assert_eq!([rig.history(1, "voltage"), rig.history(1, "energy")], [["230.2"], ["1234.5"]]);
    rig.forget_readings();
    rig.run(10.0).await;
    assert!(rig.readings(1).len() > 100, "{}", rig.readings(1).len());
}

#[tokio::test(start_paused = true)]
async fn the_only_copy_that_a_line_ever_makes_switches_no_other_relay() {
    let profile = "[points]
limit = { register = 0x10, write = true }
spare = { register = 0x20 }
'relay_{1..4}' = { register = 0x30, bit = 0, write = true }";
    let rig = Rig::started(GATEWAY, &[(profile, "")]).await;
    rig.set_word(1, 0x30, 0);
    let mut reads_of_limit = 0;
    repeat(&rig, 0.004, move |request| {
        reads_of_limit += u32::from(request[1..4] == [0x03, 0x00, 0x10]);
        reads_of_limit == 2 && request[1..4] == [0x03, 0x00, 0x10]
    });
    let (_limit, relay) = (rig.submit(1, "limit", "14"), rig.submit(1, "relay_1", "ON"));
    assert!(relay.await.unwrap().result.is_ok());
    assert_eq!((rig.word(1, 0x10), rig.word(1, 0x30)), (14, 1));
    assert_eq!(rig.log.lines_with(WARNING).len(), 1);
}

#[tokio::test(start_paused = true)]
async fn replies_that_are_equal_by_chance_cost_a_sound_line_no_time() {
    let mut counts = Vec::new();
    for energy in ["1234.5", "230.2"] {
        let mut rig = Rig::new("", &[(TWINS, FLAT_OUT)]);
        rig.meter(1, |meter| meter.set("energy", &number(energy)));
        rig.run(120.0).await;
        assert_eq!((rig.history(1, "energy"), rig.log.lines_with(WARNING).len()), (vec![energy.to_owned()], 0));
        counts.push(rig.readings(1).len());
    }
    assert!(counts[1] * 100 > counts[0] * 99, "{counts:?}");
}

#[tokio::test(start_paused = true)]
async fn other_faults_are_not_taken_for_second_replies() {
    use Fault::*;
    for (port, limits) in PORTS {
        let settings = format!("{FLAT_OUT}\n{limits}");
        let mut rig = Rig::started(port, &[(TWINS, &settings), (TWINS, &settings)]).await;
        rig.faults(&[Echo, Stray, Split, Late, LostRequest, LostReply, Corrupt, Truncate, Busy, HangUp], 0.01);
        rig.run(900.0).await;
        assert!(rig.handle().health().errors > 100, "{port}");
        assert_eq!(rig.log.lines_with(WARNING), [""; 0], "{port}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_copy_does_not_stand_in_for_a_reply_that_is_lost() {
    let mut rig = Rig::new(GATEWAY, &[(TWINS, EVERY_SECOND)]);
    let mut replies = Vec::new();
    rig.wire().tamper = Some(Box::new(move |_, _, pieces| {
        replies.push(pieces[0].1.clone());
        // The second time must be noticed too, although it comes within a minute.
        if let 2 | 7 = replies.len() {
            pieces[0].1 = replies[replies.len() - 2].clone();
        }
    }));
    rig.run(5.0).await;
    assert_eq!([rig.history(1, "voltage"), rig.history(1, "energy")], [["230.2"], ["1234.5"]]);
}

#[tokio::test(start_paused = true)]
async fn the_meters_replies_to_another_master_are_not_second_replies() {
    let (read, write) = (["04 01 00 00 02", "04 04 00 00 00 00"], ["10 00 32 00 01 02 00 01", "10 00 32 00 01"]);
    for [request, reply] in [read, write].map(|pdus| pdus.map(|pdu| rtu::frame(1, &hex(pdu)))) {
        let profile = format!("{TWINS}\nlast = {{ register = 0x290 }}");
        let mut rig = Rig::started(GATEWAY, &[(&profile, EVERY_SECOND)]).await;
        // Its request comes just before our last reply of a reading, and its reply when our reading is over.
        rig.wire().tamper = Some(Box::new(move |ours, _, pieces| {
            if ours[3] == 0x90 {
                let (start, own_reply) = pieces.remove(0);
                let times = [0.0, 0.01, 0.3].map(|delay| start + seconds(delay));
                pieces.extend(times.into_iter().zip([request.clone(), own_reply, reply.clone()]));
            }
        }));
        rig.run(30.0).await;
        assert_eq!(rig.log.lines_with(WARNING), [""; 0]);
        assert_eq!(rig.log.lines_with("another master").len(), 1);
    }
}
