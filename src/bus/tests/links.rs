//! Links and meters that go away and come back.

use super::*;

const GATEWAY: &str = "port = 'tcp://127.0.0.1:1'\nbaud = 9600";

#[tokio::test(start_paused = true)]
async fn a_gateway_that_is_slow_to_start_gets_one_lasting_connection() {
    for (setting, has_errors) in [("connect_delay = '2s'", false), ("", true)] {
        let mut rig = Rig::new(&format!("{GATEWAY}\n{setting}"), &[(E3, ""), (E3, ""), (E3, "")]);
        rig.wire().line.warm_up = seconds(2.0);
        rig.run(60.0).await;
        assert_eq!([1, 2, 3].map(|device| rig.presence(device)), [[true], [true], [true]]);
        assert_eq!((rig.wire().open_attempts, rig.handle().health().errors > 0), (1, has_errors));
    }
}

#[tokio::test(start_paused = true)]
async fn a_link_that_is_open_but_dead_is_reopened() {
    for port in ["", GATEWAY] {
        let mut rig = Rig::started(port, &[(E3, EVERY_SECOND), (E3, EVERY_SECOND)]).await;
        rig.wire().line.warm_up = seconds(1.5);
        rig.fault_once(Fault::Mute);
        rig.run(20.0).await;
        assert_eq!([rig.presence(1), rig.presence(2)], [[true, false, true], [true, false, true]]);
        assert_eq!(rig.history(1, "energy_import"), ["1234.5", "null", "1234.5"]);

        rig.fault(Fault::Mute, 1.0);
        rig.run(3600.0).await;
        assert!((30..90).contains(&rig.wire().open_attempts), "{}", rig.wire().open_attempts);
    }
}

#[tokio::test(start_paused = true)]
async fn an_adapter_that_is_missing_or_unplugged_is_waited_for() {
    let mut rig = Rig::new("", &[(E3, EVERY_SECOND)]);
    for _ in 0..2 {
        rig.wire().plugged = false;
        rig.run(1.1).await;
        assert!(!rig.wire().is_open && !rig.handle().health().connected);
        assert_eq!(rig.command(1, "relay_1", "ON").await, Err(Code::Offline));
        rig.run(60.0).await;
        rig.wire().plugged = true;
        rig.run(5.0).await;
    }
    assert_eq!(rig.presence(1), [false, true, false, true]);
    assert!(rig.wire().open_attempts < 50);
    assert_eq!(["cannot open", "is open again"].map(|words| rig.log.lines_with(words).len()), [2, 2]);
}

#[tokio::test(start_paused = true)]
async fn one_dead_meter_costs_one_short_probe_and_is_back_within_15_seconds() {
    for outage in [30.0, 33.0, 37.0, 41.0, 600.0] {
        let mut rig = Rig::started("timeout = '1s'", &[(E3, EVERY_SECOND); 3]).await;
        rig.meter(2, |meter| meter.powered = false);
        rig.run(20.0).await;
        rig.wire().exchanges.clear();
        rig.posted.lock().unwrap().retain(|(_, reading)| reading.device.unit == 2);
        rig.run(outage).await;
        let probes: Vec<_> = rig.wire().exchanges.iter().filter(|(_, request, _)| request[0] == 2).cloned().collect();
        assert!(probes.len() as f64 <= outage / 12.0 + 1.0 && probes.iter().all(|(_, request, _)| request[5] <= 2));
        assert!([1, 3].iter().all(|device| rig.readings(*device).len() as f64 >= outage - 1.0));

        rig.meter(2, |meter| meter.powered = true);
        rig.run(15.0).await;
        assert_eq!([1, 2, 3].map(|device| rig.presence(device)), [vec![true], vec![true, false, true], vec![true]]);
        let offline = rig.log.lines_with("is offline");
        assert!(offline.len() == 1 && offline[0].contains("device m2 (address 2) is offline: no reply; check"));
        assert_eq!(rig.log.lines_with("device m2 (address 2) is online").len(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_command_waits_for_one_exchange_at_most_while_another_meter_dies() {
    let mut rig = Rig::started("timeout = '1s'", &[(E3, FLAT_OUT), (E3, FLAT_OUT)]).await;
    rig.meter(2, |meter| meter.powered = false);
    for _ in 0..40 {
        let sent = Instant::now();
        rig.command(1, "relay_1", "TOGGLE").await.unwrap();
        assert!(sent.elapsed() < seconds(1.2), "{:?}", sent.elapsed());
        rig.run(0.13).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_gateways_word_that_a_meter_is_silent_takes_it_offline() {
    let mut rig = Rig::started(GATEWAY, &[(TWINS, EVERY_SECOND)]).await;
    rig.wire().tamper =
        Some(Box::new(|request, _, pieces| pieces[0].1 = [&request[..4], &[0, 3, 1, 0x84, 0x0B]].concat()));
    rig.run(5.0).await;
    assert_eq!(rig.presence(1), [true, false]);
}

#[tokio::test(start_paused = true)]
async fn seq_rises_and_a_counters_last_good_value_holds_across_a_stop_and_a_crash() {
    let mut rig = Rig::started("", &[(E3, EVERY_SECOND)]).await;
    rig.stop().await;
    rig.run(2.0).await;
    assert!(rig.readings(1).iter().zip(1..).all(|((_, reading), count)| reading.seq == count));
    rig.crash();
    sleep(seconds(0.1)).await;
    rig.fault(Fault::Glitch, 1.0);
    rig.run(0.5).await;
    rig.wire().line.faults.rates.clear();
    rig.run(2.0).await;
    assert!(rig.readings(1).is_sorted_by(|one, next| one.1.seq < next.1.seq));
    assert_eq!(rig.history(1, "energy_import"), ["1234.5", "null", "1234.5"]);
}

#[tokio::test(start_paused = true)]
async fn on_udp_and_ascii_late_lost_and_damaged_replies_give_no_wrong_value() {
    let ports = ["tty", "udp://127.0.0.1", "rtu+udp://127.0.0.1:4196", "ascii+tcp://127.0.0.1:4196"];
    let mut counts = Vec::new();
    for bus in ports.map(|port| format!("port = '{port}'")).into_iter().chain(["framing = 'ascii'".into()]) {
        let mut rig = Rig::new(&bus, &[(TWINS, EVERY_SECOND)]);
        rig.faults(&[Fault::Late, Fault::LostReply, Fault::Corrupt, Fault::Echo, Fault::Foreign, Fault::Stray], 0.02);
        rig.run(1200.0).await;
        for (point, value) in [("voltage", "230.2"), ("energy", "1234.5")] {
            let history = rig.history(1, point);
            assert!(history.iter().all(|seen| seen == value || seen == "null"), "{bus}: {history:?}");
        }
        counts.push(rig.readings(1).iter().filter(|(_, reading)| reading.value("energy").is_some()).count());
    }
    // None is much worse than the first, which is RTU on a serial port.
    println!("{counts:?}");
    assert!(counts[0] > 200 && counts.iter().all(|count| 2 * count > counts[0]), "{counts:?}");
}

#[tokio::test(start_paused = true)]
async fn the_link_shows_as_open_while_the_bus_waits_for_a_dead_meter_right_after_a_quick_one() {
    let mut rig = Rig::new("baud = 115200\ntimeout = '3s'", &[(TWINS, ""), (E3, "")]);
    rig.meter(2, |meter| meter.powered = false);
    rig.run(1.0).await;
    assert_eq!((rig.presence(1), rig.presence(2)), (vec![true], vec![]));
    assert!(rig.handle().health().connected);
}
