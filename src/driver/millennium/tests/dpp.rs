//! Transcripts of `CODE data`, to which addresses 17 and 255, length and checksum are added.

use super::{bench, bytes, columns, set, shown};
use crate::driver::testing::{Bench, Transcript};
use crate::driver::{Effect, Error, Line};
use crate::protocol::dpp::Message;
use crate::protocol::to_hex;
use crate::tag::{Alarms, Command, Readings, Setpoint, Standard, Value};

const SERIAL: &str = r"> 5A 'SRNUM?,FRVPC?\r'
    < DA '4711,%,25.0\r\n'";

fn script(text: &str) -> String {
    let frame = |line: &str| {
        let (direction, data) = line.split_at(1);
        let (to, from) = if direction == ">" { (17, 255) } else { (255, 17) };
        let data = bytes(data);
        let message = Message { to, from, code: data[0], data: data[1..].to_vec() };
        format!("{direction} {}\n", to_hex(&message.encode()))
    };
    text.lines().map(str::trim).filter(|line| !line.is_empty()).map(frame).collect()
}

async fn identified(identity: &str, tags: &[&str]) -> Bench {
    let mut bench = bench("millennium-dpp", "address = 17", tags);
    bench.identify(&script(&format!("> 00\n< 80 {identity}\n{SERIAL}"))).await.unwrap();
    bench
}

async fn refresh(bench: &mut Bench, text: &str) -> Readings {
    let id = bench.driver.polls().last().unwrap().id;
    bench
        .play(&script(text), async |driver, line, out| driver.poll(id, line, out).await)
        .await
        .unwrap()
}

fn setpoint(percent: f64) -> Command {
    Command::Setpoint(Setpoint { percent: Some(percent), absolute: None })
}

/// An ML212 that has accepted 40 %.
async fn holding() -> Bench {
    let mut bench = identified("'ML 212' 03 3C C008", &[]).await;
    let polls = bench.driver.polls().len();
    let text = "> 01 2E 0D\n< 81 00000000 00000000 00000000 00\n> 0E 42200000\n< 8E 42200000";
    let out = bench.write(setpoint(40.0), &script(text)).await.unwrap();
    assert_eq!((shown(&out, Standard::SetpointPercent).as_str(), out.replan), ("40", true));
    assert_eq!(bench.driver.polls().len(), polls + 1);
    bench
}

#[tokio::test]
async fn the_manuals_ml_200_is_read_as_text() {
    let mut bench = bench("millennium-dpp", "address = 17", &[]);
    let manual = "> 11FF000084\n< FF11800A4D4C203230300102C00850\n";
    let out = bench.identify(&format!("{manual}{}", script(SERIAL))).await.unwrap();
    let names = [Standard::Model, Standard::Firmware, Standard::SerialNumber];
    assert_eq!(names.map(|tag| shown(&out, tag)), ["ML 200", "1.02", "4711"]);
    let text = r"> 5A 'FRVTU?,ALARM?,FRVPC?\r'
        < DA 'dm3/s,+4.4423,NO ALARM,%,+88.23\r\n'";
    let out = bench.poll(Standard::Flow, &script(text)).await.unwrap();
    assert_eq!(shown(&out, Standard::Flow), "4.4423 l/s");
}

#[tokio::test]
async fn one_block_gives_flow_range_total_and_alarms_with_their_units() {
    let mut bench = identified("'ML 210' 03 3C C008", &["partial_total", "clock", "power"]).await;
    assert_eq!(bench.driver.polls()[0].bytes, 52);
    let text = "> 01 04 28
        < 81 41200000 40200000 'dm3/s' 'dm3' 03 04 3B9AC9FF 0034AD3E 00000000 00000000 00080AFD 0044";
    let out = bench.poll(Standard::Flow, &script(text)).await.unwrap();
    let tags = ["flow", "full_scale", "total", "partial_total", "clock", "power"];
    let expected =
        ["2.5 l/s", "10 l/s", "999999.999 l", "3452.222 l", "1993-01-01T01:01", "not reported"];
    assert_eq!(tags.map(|name| shown(&out, bench.tag(name))), expected);
    assert_eq!(out.value(Standard::Alarms), Some(&(Alarms::LOW_FLOW | Alarms::EMPTY_PIPE).into()));
}

#[tokio::test]
async fn a_batch_is_done_when_its_quantity_has_flowed() {
    let mut bench = identified("'ML 210' 03 3C E008", &["reverse_total", "batch_dosed"]).await;
    for (dosed, flags, expected) in [
        ("000311A1", "0000", Alarms::BATCH_DONE),
        ("000311A1", "2000", Alarms::NONE),
        ("00000001", "0000", Alarms::NONE),
    ] {
        let text = format!(
            "> 01 04 28\n< 81 41200000 00000000 'dm3/sdm3' 03 04 00000000 00000000 00030D40 {dosed} 00000000 {flags}"
        );
        let out = bench.poll(Standard::Flow, &script(&text)).await.unwrap();
        assert_eq!(out.value(Standard::Alarms), Some(&expected.into()));
        assert_eq!(shown(&out, bench.tag("reverse_total")), "not reported");
    }
}

#[tokio::test]
async fn heat_values_are_given_only_in_a_layout_that_the_bytes_prove() {
    let (long, short) = ("'kW   kWh ' 01 02 'F'", "'kWkWh' 01 02 'F'");
    let temperatures = "41900000 43540000";
    for (probe, length, flags, rest, expected) in [
        (long.into(), "24", "0000", format!("{long} {temperatures}"), "100"),
        (format!("{short} 41900000"), "20", "0000", format!("{short} {temperatures}"), "100"),
        (long.into(), "24", "0001", format!("{long} {temperatures}"), "bad: instrument_failure"),
        (
            long.into(),
            "24",
            "0000",
            format!("{short} {temperatures} 43420000"),
            "bad: not_understood",
        ),
    ] {
        let mut bench = bench("millennium-dpp", "address = 17", &[]);
        let text = format!("> 00\n< 80 'ML 211' 03 3C C008\n> 01 3A 0C\n< 81 {probe}\n{SERIAL}");
        bench.identify(&script(&text)).await.unwrap();
        let text =
            format!("> 01 2A {length}\n< 81 {flags} 00 14 41200000 43FA0000 42480000 {rest}");
        let out = bench.poll(Standard::Temperature, &script(&text)).await.unwrap();
        assert_eq!(shown(&out, Standard::Temperature), expected);
    }
}

#[tokio::test]
async fn manual_mode_and_the_safety_state_come_with_the_flow_as_a_function_check() {
    let mut bench = identified("'ML 212' 03 3C C008", &[]).await;
    for (regulator, expected) in [
        ("01", Alarms::FUNCTION_CHECK),
        ("04", Alarms::FUNCTION_CHECK),
        // An inverted output still follows the setpoint.
        ("02", Alarms::NONE),
    ] {
        let text = format!(
            "> 01 04 37\n< 81 41200000 00000000 'dm3/sdm3' 03 04 {} 0000 32 00 42200000 00000000 00000000 {regulator}",
            "00000000".repeat(5)
        );
        let out = bench.poll(Standard::Flow, &script(&text)).await.unwrap();
        assert_eq!(out.value(Standard::Alarms), Some(&expected.into()), "{regulator}");
    }
}

#[tokio::test]
async fn a_setpoint_that_would_be_ignored_or_misread_is_refused() {
    let mut bench = identified("'ML 212' 03 3C C008", &[]).await;
    let polls = bench.driver.polls();
    let manual = script("> 01 2E 0D\n< 81 00000000 00000000 00000000 01");
    let error = bench.write(setpoint(40.0), &manual).await.unwrap_err();
    assert!(matches!(error, Error::Refused(why) if why.contains("manual mode")));
    assert!(matches!(bench.write(setpoint(-5.0), "").await, Err(Error::Refused(_))));
    let lost = script("> 01 2E 0D\n< 81 00000000 00000000 00000000 00\n> 0E 00000000");
    assert_eq!(bench.write(setpoint(-0.0), &lost).await, Err(Error::Silent));
    assert_eq!(bench.driver.polls(), polls, "nothing to refresh");
}

#[tokio::test]
async fn an_accepted_setpoint_is_refreshed_also_after_a_new_identification() {
    let mut bench = holding().await;
    bench.identify(&script(&format!("> 00\n< 80 'ML 212' 03 3C C008\n{SERIAL}"))).await.unwrap();
    let text = format!(
        "{SERIAL}\n> 01 2E 0D\n< 81 42200000 42300000 00000000 00\n> 0E 42200000\n< 8E 42200000"
    );
    assert!(!refresh(&mut bench, &text).await.replan);
    let effects: Vec<_> = bench.last.sent.iter().map(|request| request.effect).collect();
    assert_eq!(effects, [Effect::Read, Effect::Read, Effect::Upkeep]);
}

#[tokio::test]
async fn the_refresh_ends_when_it_could_change_anything() {
    let regulator = |setpoint, flags| {
        format!("{SERIAL}\n> 01 2E 0D\n< 81 {setpoint} 42300000 00000000 {flags}")
    };
    let swapped = SERIAL.replace("4711", "4712");
    for text in [
        swapped,
        regulator("41200000", "00"),
        regulator("C2200000", "00"),
        regulator("42200000", "01"),
        regulator("42200000", "04"),
    ] {
        let mut bench = holding().await;
        let polls = bench.driver.polls().len();
        assert!(refresh(&mut bench, &text).await.replan);
        assert_eq!(bench.driver.polls().len(), polls - 1);
    }
}

#[tokio::test]
async fn start_and_stop_toggle_only_from_the_other_state() {
    let mut bench = identified("'ML 3F1' 03 3C E008", &["batch_start", "batch_stop"]).await;
    for (tag, text) in [
        ("batch_start", "> 08 80\n< 88 00\n> 08 81\n< 88 01"),
        ("batch_start", "> 08 80\n< 88 01"),
        ("batch_stop", "> 08 80\n< 88 01\n> 08 81\n< 88 02"),
        ("batch_stop", "> 08 80\n< 88 02"),
        ("batch_stop", "> 08 80\n< 88 00"),
    ] {
        bench.write(set(&bench, tag, true), &script(text)).await.unwrap();
    }
    bench.write(set(&bench, "batch_start", false), "").await.unwrap();
}

#[tokio::test]
async fn a_stop_toggles_again_only_after_it_has_seen_itself_start_the_next_batch() {
    let mut bench = identified("'ML 3F1' 03 3C E008", &["batch_stop"]).await;
    let stop = set(&bench, "batch_stop", true);
    let [finished, running] = ["> 08 80\n< 88 00\n", "> 08 80\n< 88 01\n"];
    let toggled = bench.write(stop.clone(), &script(&format!("{running}> 08 81\n< 88 01"))).await;
    assert!(matches!(toggled, Err(Error::NotShown(_))));
    for state in [running, running, running, running, finished] {
        let looked = bench.confirm(stop.clone(), &script(state.trim())).await;
        assert!(matches!(looked, Err(Error::NotShown(_))));
    }
    bench.confirm(stop, &script(&format!("{running}> 08 81\n< 88 02"))).await.unwrap();
    assert_eq!(bench.last.sent.last().unwrap().effect, Effect::Upkeep);
}

#[tokio::test]
async fn writing_a_quantity_keeps_the_rest_of_its_memory() {
    let mut bench = identified("'ML 210' 03 3C E008", &["batch_3_quantity"]).await;
    let format = "> 01 11 04\n< 81 'dm3' 03";
    let text = format!(
        "{format}
        > 08 03
        < 88 'WATER   ' 7F37 0064 00000001
        > 08 23 'WATER   ' 7F37 0064 00030D41
        < 88 'WATER   ' 7F37 0064 00030D41"
    );
    bench.write(set(&bench, "batch_3_quantity", 200.001), &script(&text)).await.unwrap();
    for unfit in [0.0005, 5e6] {
        let result = bench.write(set(&bench, "batch_3_quantity", unfit), &script(format)).await;
        assert!(matches!(result, Err(Error::Refused(_))), "{unfit}");
    }
}

#[tokio::test]
async fn the_clock_is_set_in_minutes() {
    let mut bench = identified("'ML 210' 03 3C C008", &["clock"]).await;
    let command = set(&bench, "clock", Value::text("1993-01-01T01:01"));
    bench.write(command, &script("> 03 00080AFD\n< 83 00080AFD")).await.unwrap();
    for text in ["2092-01-01T00:00", "noon"] {
        let result = bench.write(set(&bench, "clock", Value::text(text)), "").await;
        assert!(matches!(result, Err(Error::Refused(_))));
    }
}

#[tokio::test]
async fn a_long_answer_is_joined_unless_a_block_is_damaged() {
    let mut bench = identified("'ML 210' 03 3C C008", &["command_list"]).await;
    let list = "PDIMV ".repeat(50);
    let text = script(&format!("> 5A 'CLIST?,FRVPC?\\r'\n< DA '{list},%,0\\r\\n'"));
    let tag = bench.tag("command_list");
    assert_eq!(shown(&bench.poll(tag, &text).await.unwrap(), tag), list.trim());
    let damaged = text.replacen("DB FA 50", "DB FA 51", 1);
    assert!(matches!(bench.poll(tag, &damaged).await, Err(Error::Corrupt(_))));
}

#[tokio::test]
async fn the_loggers_are_read_and_never_erased() {
    let mut bench = identified("'ML 210' 03 3C C008", &[]).await;
    let text = "> 02 A9\n< 82 A9 C8 00080AFD 075BBB3E 000363A0 40200000 'dm3' 03 'dm3/s' 04";
    let page = bench.archive("data", 169, &script(text)).await.unwrap();
    let expected = "index=169; time=1993-01-01T01:01; total=123452.222; reverse_total=222.112; total_unit=l; flow=2.5; flow_unit=l/s";
    assert_eq!(columns(&page.records[0]), expected);
    assert!(columns(&page.records[1]).starts_with("index=170; time=; total=;"));
    assert_eq!((page.next, page.total), (Some(171), Some(200)));
    assert!(matches!(bench.archive("data", 170, "").await, Err(Error::Refused(_))));

    for (flags, expected) in [("000300FF", "power_on"), ("00020040", "empty_pipe power_supply")] {
        let text = format!("> 0B 00\n< 8B 00 01 00080AFD {flags}");
        let page = bench.archive("events", 0, &script(&text)).await.unwrap();
        assert_eq!(
            columns(&page.records[0]),
            format!("index=0; time=1993-01-01T01:01; events={expected}")
        );
        assert_eq!(page.next, None);
    }
    assert!(
        bench
            .archive("events", 0, &script("> 0B 00\n< 8B 00 00"))
            .await
            .unwrap()
            .records
            .is_empty()
    );
    let page =
        bench.archive("min_max", 0, &script("> 0C 00\n< 8C 41200000 C0200000")).await.unwrap();
    assert_eq!(columns(&page.records[0]), "max_flow=10; min_flow=-2.5");
}

#[tokio::test]
async fn a_fence_passes_over_late_replies() {
    let mut bench = bench("millennium-dpp", "address = 17", &[]);
    let mut wire = Transcript::new(&script("> 01 2C 01\n< 80 'ML 210' 03 3C C008\n< 81 14"));
    wire.unanswered = vec![0x5A, 0];
    bench.driver.resync(&mut Line(&mut wire)).await.unwrap();
    assert_eq!((wire.sent[0].effect, wire.sent[0].kind), (Effect::Fence, 1));
}
