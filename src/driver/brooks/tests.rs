use super::FAMILIES;
use crate::driver::hart::testing::{framed, percent, schedule, shown, with_tags};
use crate::driver::testing::Bench;
use crate::driver::{Effect, Error};
use crate::tag::Standard::*;
use crate::tag::{self, Command, Readings, Reason, Standard, Update, Value};

const IDENTITY: &str = "FE 0A 5A 05 05 01 01 08 00 123456";
/// The manual's flow of 0.8502 l/min.
const FLOW: &str = "11 3F59A6B5";

fn short(script: &str) -> String {
    framed(5, "81", script)
}

/// Gas 1 is nitrogen, in normal litres per minute; the texts are the manual's packed MFC-1234.
fn after_identity(flags: &str) -> String {
    let text = format!("3460EDC72CF4 {}", "820820".repeat(6));
    format!(
        "#193 < 00 {flags} 01 00 11 20
         #150 01 < 00 {flags} 01 4E32 00000000000000000000
         #131 < 00 {flags} {text}
         #132 < 40 {flags}
         #134 < 00 {flags} 312E3134 00000000"
    )
}

fn identification(flags: &str) -> String {
    short(&format!("#0 < 00 {flags} {IDENTITY}\n{}", after_identity(flags)))
}

async fn identified(tags: &[&str]) -> Bench {
    let mut bench = Bench::new(&FAMILIES[0], &with_tags("address = 1", tags)).unwrap();
    bench.identify(&identification("00")).await.unwrap();
    bench
}

async fn poll(bench: &mut Bench, tag: Standard, script: &str) -> Readings {
    bench.poll(tag, &short(script)).await.unwrap()
}

async fn run(bench: &mut Bench, id: usize, script: &str) -> Readings {
    let script = short(script);
    bench.play(&script, async |driver, line, out| driver.poll(id, line, out).await).await.unwrap()
}

async fn set(bench: &mut Bench, name: &str, value: Value, script: &str) -> Result<Readings, Error> {
    bench.write(Command::Tag(bench.tag(name), value), &short(script)).await
}

#[test]
fn the_config_needs_one_sound_way_to_find_the_instrument() {
    for (config, expected) in [
        ("", "needs `address` or `tag_name`"),
        ("address = 16", "0 to 15"),
        ("address = 1\ntag_name = 'A'", "both"),
        ("tag_name = 'mfc'", "capital letters"),
        ("tag_name = '123456789'", "1 to 8"),
        ("tag_name = ''", "1 to 8"),
    ] {
        let problem = Bench::new(&FAMILIES[0], config).err().unwrap();
        assert!(problem.message.contains(expected), "{config}: {}", problem.message);
    }
}

#[tokio::test]
async fn identification_reads_the_texts_and_does_without_a_missing_one() {
    let mut bench = Bench::new(&FAMILIES[0], "address = 1").unwrap();
    let out = bench.identify(&identification("00")).await.unwrap();
    let texts = [Fluid, SerialNumber, Model, Firmware].map(|tag| shown(&out, tag));
    assert_eq!(texts, ["N2", "MFC-1234", "absent", "1.14"]);
    let slow = [(3, 2000, 36), (237, 2000, 25), (230, 2000, 23), (242, 2000, 27), (152, 2000, 28)];
    let checks = [(193, 2000, 26), (0, 2000, 34)];
    assert_eq!(schedule(&bench), [&[(1, 250, 27), (235, 250, 32)][..], &slow, &checks].concat());
}

#[tokio::test]
async fn another_vendors_instrument_is_refused() {
    let mut bench = Bench::new(&FAMILIES[0], "address = 1").unwrap();
    let result = bench.identify(&short("#0 < 0000 FE 78 EE 02 05 01 01 01 00 123456")).await;
    assert!(matches!(result, Err(Error::Refused(text)) if text.contains("120")));
}

fn found_by_tag(label: &str) -> String {
    let find = framed(5, "8000000000", &format!("#11 3460EDC72CF4 < 0000 {IDENTITY}"));
    find + &framed(5, "8A5A123456", &format!("#13 < 0000 {label} {} 01017C", "820820".repeat(4)))
}

#[tokio::test]
async fn a_tag_name_leads_to_long_frames() {
    let mut bench = Bench::new(&FAMILIES[0], "tag_name = 'MFC-1234'").unwrap();
    let script = found_by_tag("3460EDC72CF4") + &framed(5, "8A5A123456", &after_identity("00"));
    bench.identify(&script).await.unwrap();
    let out = bench.poll(Flow, &framed(5, "8A5A123456", &format!("#1 < 0000 {FLOW}"))).await;
    assert_eq!(shown(&out.unwrap(), Flow), "0.8502 Nl/min");
    assert_eq!(schedule(&bench)[0], (1, 250, 35));
}

#[tokio::test]
async fn a_neighbours_late_reply_to_the_broadcast_is_found_out() {
    let mut bench = Bench::new(&FAMILIES[0], "tag_name = 'MFC-1234'").unwrap();
    let result = bench.identify(&found_by_tag("3460EDC72CF5")).await;
    assert!(matches!(result, Err(Error::Corrupt(_))));
    let again = framed(5, "8000000000", "#11 3460EDC72CF4");
    let step = bench.play(&again, async |d, line, out| d.identify(line, out).await.map(drop));
    assert_eq!(step.await, Err(Error::Silent));
}

#[tokio::test]
async fn before_the_long_address_is_known_the_fence_asks_as_the_other_master() {
    let mut bench = Bench::new(&FAMILIES[0], "tag_name = 'MFC-1234'").unwrap();
    bench.identify(&framed(5, "8000000000", "#11 3460EDC72CF4")).await.unwrap_err();
    let unanswered = bench.last.sent[0].kind;
    let fence = framed(5, "0000000000", &format!("#11 3460EDC72CF4 < 0000 {IDENTITY}"));
    bench.play(&fence, async |driver, line, _| driver.resync(line).await).await.unwrap();
    assert_eq!(bench.last.sent[0].effect, Effect::Fence);
    assert_ne!(bench.last.sent[0].kind, unanswered);
}

#[tokio::test]
async fn each_standard_tag_comes_from_its_command() {
    let mut bench = identified(&[]).await;
    for (tag, script, expected) in [
        (FullScale, "#152 01 < 0000 11 3F800000", "1 Nl/min"),
        (SetpointPercent, "#235 < 0000 39 42AA0000 11 3F59999A", "85"),
        (Setpoint, "#235 < 0000 39 42AA0000 11 3F59999A", "0.85 Nl/min"),
        (Temperature, "#3 < 0000 40800000 11 00000000 20 41AC0000", "21.5"),
        (Temperature, "#3 < 0000 40800000 11 00000000 21 429A0000", "25"),
        (Temperature, "#3 < 0000 40800000 11 00000000 23 43960000", "26.85"),
        (Temperature, "#3 < 0000 40800000 11 00000000 FA 7FA00000", "absent"),
        (ValvePercent, "#237 < 0000 007A12", "50"),
        (ValvePercent, "#237 < 0000 00F425", "bad: not_understood"),
        (ValveMode, "#230 < 0000 00", "0"),
        (ValveMode, "#230 < 0000 01", "2"),
        (ValveMode, "#230 < 0000 02", "1"),
        (ValveMode, "#230 < 0000 03", "4"),
        (Total, "#242 < 0000 AF 447A0000", "1000 Nml"),
        (Total, "#242 < 0000 3D 447A0000", "1000 kg"),
        (Total, "#242 < 0000 11 447A0000", "bad: not_understood"),
    ] {
        assert_eq!(shown(&poll(&mut bench, tag, script).await, tag), expected, "{script}");
    }
}

#[tokio::test]
async fn response_codes_are_sorted_by_what_happens_next() {
    let mut bench = identified(&[]).await;
    let mut total = async |reply| bench.poll(Total, &short(&format!("#242 < {reply}"))).await;
    assert!(matches!(total("88 00").await, Err(Error::Corrupt(_))));
    assert!(matches!(total("20 00").await, Err(Error::Corrupt(_))));
    assert!(matches!(total("00 00 29 447A").await, Err(Error::Corrupt(_))));
    assert!(matches!(total("10 00").await, Err(Error::Refused(_))));
    assert!(matches!(total("40 00").await, Err(Error::Unsupported(_))));
}

#[tokio::test]
async fn more_status_is_read_only_while_it_is_flagged() {
    let mut bench = identified(&[]).await;
    assert!(poll(&mut bench, Flow, &format!("#1 < 00 10 {FLOW}")).await.replan);
    assert_eq!(schedule(&bench)[1], (48, 250, 26));
    let raised = Value::from(tag::Alarms::DEVIATION | tag::Alarms::HIGH_FLOW);
    assert_eq!(run(&mut bench, 48, "#48 < 00 10 00400200").await.value(Alarms), Some(&raised));
    let out = poll(&mut bench, Flow, &format!("#1 < 00 10 {FLOW}")).await;
    assert_eq!((out.value(Alarms), out.replan), (Some(&raised), false));
    let out = poll(&mut bench, Flow, &format!("#1 < 00 88 {FLOW}")).await;
    assert_eq!((out.value(Alarms), out.replan), (Some(&tag::Alarms::FAILURE.into()), true));
    assert!(schedule(&bench).iter().all(|(command, ..)| *command != 48));
}

#[tokio::test]
async fn a_manual_override_is_a_function_check_from_the_reply_that_tells_of_it() {
    let mut bench = identified(&[]).await;
    let (raised, none) = (tag::Alarms::FUNCTION_CHECK, tag::Alarms::NONE);
    for (code, expected) in [("03", raised), ("02", none), ("01", none), ("03", raised)] {
        let out = poll(&mut bench, ValveMode, &format!("#230 < 0000 {code}")).await;
        assert_eq!(out.value(Alarms), Some(&expected.into()), "{code}");
        let out = poll(&mut bench, Flow, &format!("#1 < 0000 {FLOW}")).await;
        assert_eq!(out.value(Alarms), Some(&expected.into()), "{code}");
    }
    let control = Command::ValveMode(tag::ValveMode::Control);
    let out = bench.write(control, &short("#231 00 < 0000 00\n#230 < 0000 00")).await.unwrap();
    assert_eq!(out.value(Alarms), Some(&none.into()));
}

#[tokio::test]
async fn a_flag_that_stays_set_causes_one_identification() {
    for flags in ["20", "40"] {
        let mut bench = identified(&[]).await;
        let flagged = format!("#1 < 00 {flags} {FLOW}");
        let out = poll(&mut bench, Flow, &flagged).await;
        assert!(out.identify_again && out.updates.is_empty());
        bench.identify(&identification(flags)).await.unwrap();
        let out = poll(&mut bench, Flow, &flagged).await;
        assert!(!out.identify_again && out.value(Flow).is_some());
    }
}

#[tokio::test]
async fn a_cold_start_during_identification_starts_it_over() {
    let mut bench = Bench::new(&FAMILIES[0], "address = 1").unwrap();
    let broken_off = short(&format!("#0 < 0000 {IDENTITY}\n#193 < 00 20 02 01 AB 20"));
    bench.identify(&(broken_off + &identification("00"))).await.unwrap();
}

#[tokio::test]
async fn a_cold_start_that_only_a_fence_saw_is_not_lost() {
    let mut bench = identified(&[]).await;
    let fence = short("#16 < 00 20 000001");
    bench.play(&fence, async |driver, line, _| driver.resync(line).await).await.unwrap();
    assert!(poll(&mut bench, Flow, &format!("#1 < 0000 {FLOW}")).await.identify_again);
}

#[tokio::test]
async fn changes_are_noticed_without_a_flag() {
    for (id, script, changed) in [
        (1, "#1 < 0000 AB 44548CCD", true),
        (193, "#193 < 0000 01 00 11 21", false),
        (193, "#193 < 0000 02 00 11 20", true),
        (193, "#193 < 0000 01 01 11 20", true),
        (0, "#0 < 0000 FE 0A 5A 05 05 01 01 08 00 123456", false),
        (0, "#0 < 0000 FE 0A 5A 05 05 01 01 08 00 123457", true),
    ] {
        let out = run(&mut identified(&[]).await, id, script).await;
        assert_eq!((out.identify_again, out.updates.len()), (changed, 0), "{script}");
    }
}

#[tokio::test]
async fn a_setpoint_that_implies_another_range_causes_one_identification() {
    let mut bench = identified(&[]).await;
    for expected in [true, false] {
        poll(&mut bench, FullScale, "#152 01 < 0000 11 3F800000").await;
        let out = poll(&mut bench, Setpoint, "#235 < 0000 39 42480000 11 3F800000").await;
        assert_eq!(out.identify_again, expected);
        bench.identify(&identification("00")).await.unwrap();
    }
}

#[tokio::test]
async fn an_unlisted_unit_gives_no_flow() {
    let mut bench = Bench::new(&FAMILIES[0], "address = 1").unwrap();
    let script =
        format!("#0 < 0000 {IDENTITY}\n{}", after_identity("00").replace("00 11 20", "00 12 20"));
    bench.identify(&short(&script)).await.unwrap();
    let out = poll(&mut bench, Flow, "#1 < 0000 12 3F59A6B5").await;
    assert_eq!(out.get(Flow), Some(&Update::Bad(Reason::NOT_UNDERSTOOD)));
}

#[tokio::test]
async fn a_fast_temperature_comes_with_the_flow() {
    let mut bench = Bench::new(&FAMILIES[0], "address = 1").unwrap();
    let mut tags = bench.tags.clone();
    tags.get_mut(Temperature).unwrap().period = tags.period(Flow) * 2;
    bench.driver = crate::driver::Instrument::driver(&super::Target::Polling(1), &tags);
    bench.identify(&identification("00")).await.unwrap();
    let out = poll(&mut bench, Flow, &format!("#3 < 0000 40800000 {FLOW} 20 41AC0000")).await;
    assert_eq!([shown(&out, Flow), shown(&out, Temperature)], ["0.8502 Nl/min", "21.5"]);
    assert_eq!(schedule(&bench)[..3], [(3, 250, 36), (235, 250, 32), (237, 2000, 25)]);
}

#[tokio::test]
async fn a_setpoint_is_accepted_only_if_the_reply_shows_it() {
    let mut bench = identified(&[]).await;
    let taken = "< 0000 39 42AA0000 11 3F59999A";
    let out = bench.write(percent(85.0), &short(&format!("#236 39 42AA0000 {taken}"))).await;
    assert_eq!(shown(&out.unwrap(), Setpoint), "0.85 Nl/min");
    assert_eq!(bench.last.sent[0].effect, Effect::Write);

    let absolute = Command::Setpoint(tag::Setpoint { percent: None, absolute: Some(0.85) });
    bench.write(absolute, &short(&format!("#236 FA 3F59999A {taken}"))).await.unwrap();

    for (reply, reason) in [(taken, "is 85 %"), ("< 03 00", "range"), ("< 04 00", "range")] {
        let result = bench.write(percent(50.0), &short(&format!("#236 39 42480000 {reply}"))).await;
        assert!(matches!(result, Err(Error::Refused(text)) if text.contains(reason)), "{reply}");
    }
}

#[tokio::test]
async fn a_valve_mode_is_read_back_because_a_pin_outranks_it() {
    use tag::ValveMode::{Closed, Hold, Open};
    let mut bench = identified(&[]).await;
    let mut write =
        async |mode, script| bench.write(Command::ValveMode(mode), &short(script)).await;
    write(Closed, "#231 02 < 0000 02\n#230 < 0000 02").await.unwrap();
    let outranked = write(Open, "#231 01 < 0000 01\n#230 < 0000 02").await;
    assert!(matches!(outranked, Err(Error::NotShown(text)) if text.contains("pin")));
    assert!(matches!(write(Hold, "").await, Err(Error::Refused(_))));
    bench.write(Command::ResetTotal, &short("#241 02 < 0000 01")).await.unwrap();
}

#[tokio::test]
async fn writing_one_field_leaves_the_others_of_its_command() {
    let names = ["pid_ki", "enable_high_flow_alarm", "selected_flow_unit", "date"];
    let mut bench = identified(&names).await;
    let pid = "3FC00000 40000000 00000000";
    let script = format!("#220 < 0000 3FC00000 3F800000 00000000\n#221 {pid} < 0000 {pid}");
    set(&mut bench, "pid_ki", 2.0_f32.into(), &script).await.unwrap();

    let script = "#245 < 0000 2B400104\n#246 2B400304 < 0000 2B400304";
    set(&mut bench, "enable_high_flow_alarm", true.into(), script).await.unwrap();

    let label = "820820".repeat(6);
    let script = format!("#13 < 0000 {label} 010100\n#18 {label} 1F017E < 0000 {label} 1F017E");
    set(&mut bench, "date", Value::text("2026-01-31"), &script).await.unwrap();

    let script = "#193 < 0000 01 01 11 20\n#196 01 AB < 0000 01 AB";
    assert!(
        set(&mut bench, "selected_flow_unit", 171.into(), script).await.unwrap().identify_again
    );
}

#[tokio::test]
async fn a_setting_that_is_unfit_or_not_taken_is_refused() {
    let mut bench = identified(&["descriptor", "date", "softstart", "zero_sensor"]).await;
    for (name, value, script, reason) in [
        ("descriptor", Value::text("argon"), "", "capital"),
        ("date", Value::text("2026-02-30"), "", "a date"),
        ("softstart", 4.into(), "#218 04 < 0000 00", "softstart is off"),
        ("zero_sensor", true.into(), "#37 < 09 00", "too much flow"),
    ] {
        let result = set(&mut bench, name, value, script).await;
        assert!(matches!(result, Err(Error::Refused(text)) if text.contains(reason)), "{name}");
    }
    set(&mut bench, "zero_sensor", false.into(), "").await.unwrap();
}

#[tokio::test]
async fn catalogue_tags_share_their_commands_poll_and_bring_their_units() {
    let names = ["gas_density", "calibrated_range", "gas_2_full_scale", "hardware_revision"];
    let mut bench = identified(&names).await;
    assert_eq!(schedule(&bench).len(), 9 + 2);
    let page = "5C 3FA00000 20 00000000 0C 42C80000 11 3F800000";
    let out = bench.poll(bench.tag(names[0]), &short(&format!("#151 01 < 0000 01 {page}"))).await;
    let out = out.unwrap();
    assert_eq!([0, 1].map(|n| shown(&out, bench.tag(names[n]))), ["1.25 kg/m3", "1 l/min"]);
    let other_gas = short(&format!("#151 01 < 0000 02 {page}"));
    assert!(matches!(bench.poll(bench.tag(names[0]), &other_gas).await, Err(Error::Corrupt(_))));

    let out = bench.poll(bench.tag(names[2]), &short("#152 02 < 0000 11 40000000")).await.unwrap();
    assert_eq!(
        [shown(&out, bench.tag(names[2])), shown(&out, FullScale)],
        ["2 Nl/min", "not reported"]
    );
    let out = run(&mut bench, 0, &format!("#0 < 0000 {IDENTITY}")).await;
    assert_eq!(shown(&out, bench.tag(names[3])), "1");
}
