use super::*;
use crate::driver::Effect;
use crate::tag::{Setpoint, ValveMode};

pub const HALF: Command = Command::Setpoint(Setpoint { percent: Some(50.0), absolute: Some(1.0) });
pub const WRITE_HALF: &str = "
    > 01 01 21 3E80
    < 00 00 05
    > 04 01 21 0121
    < 02 01 21 3E80";

/// The read that comes before a setpoint.
pub fn state(mode: u8, alarm_info: u8) -> String {
    format!(
        "> 04 01 81 0104 C2 014D 03 0114\n< 02 01 81 {mode:02X} C2 40000000 03 {alarm_info:02X}"
    )
}

fn mode_is(mode: u8) -> String {
    format!("> 04 01 01 0104\n< 02 01 01 {mode:02X}\n")
}

fn mode_written(mode: u8) -> String {
    format!("> 01 01 04 {mode:02X}\n< 00 00 04\n{}", mode_is(mode))
}

fn mode_change(from: u8, to: u8) -> String {
    mode_is(from) + &mode_written(to)
}

#[tokio::test]
async fn a_setpoint_is_written_where_it_counts_now_or_after_the_override() {
    let mut rig = Rig::controller().await;
    for mode in [0, 11, 18, 3, 4, 8] {
        rig.write(HALF, &(state(mode, 0) + WRITE_HALF)).await.unwrap();
        let effects: Vec<_> = rig.bench.last.sent.iter().map(|sent| sent.effect).collect();
        assert_eq!(effects, [Effect::Read, Effect::Write, Effect::Read]);
    }
}

#[tokio::test]
async fn a_setpoint_that_would_be_ignored_is_never_sent() {
    let mut rig = Rig::controller().await;
    for (mode, reason) in
        [(22, "safe state"), (20, "steers"), (2, "slave"), (1, "analog input"), (3, "analog input")]
    {
        assert_refused(rig.write(HALF, &state(mode, 0)).await, reason);
    }
    let alarm = state(0, 0x08) + "\n> 04 61 01 6105\n< 02 61 01 01";
    assert_refused(rig.write(HALF, &alarm).await, "an alarm forces");
    let batch = state(0, 0x10) + "\n> 04 68 01 6805\n< 02 68 01 0";
    assert_refused(rig.write(HALF, &format!("{batch}1")).await, "batch forces");
    rig.write(HALF, &format!("{batch}0{WRITE_HALF}")).await.unwrap();
}

#[tokio::test]
async fn a_setpoint_worked_out_from_an_old_range_is_never_sent() {
    let script = state(0, 0).replace("40000000", "40400000");
    assert_refused(Rig::controller().await.write(HALF, &script).await, "range has just changed");
}

#[tokio::test]
async fn a_setpoint_that_reads_back_differently_is_not_acknowledged() {
    let mut rig = Rig::controller().await;
    let damaged = state(0, 0) + &WRITE_HALF.replace("< 02 01 21 3E80", "< 02 01 21 7E80");
    assert_not_shown(rig.write(HALF, &damaged).await, "reports 101.20 %");
    let unread = state(0, 0) + &WRITE_HALF.replace("< 02 01 21 3E80", "");
    assert!(rig.write(HALF, &unread).await.is_ok());
}

#[tokio::test]
async fn control_goes_back_to_the_source_that_this_instrument_had() {
    let mut rig = Rig::controller().await;
    let control = || Command::ValveMode(ValveMode::Control);
    for (mode, from, to) in
        [(ValveMode::Open, 18, 8), (ValveMode::Hold, 8, 4), (ValveMode::Closed, 4, 3)]
    {
        let out = rig.write(Command::ValveMode(mode), &mode_change(from, to)).await.unwrap();
        assert_eq!(out.value(Standard::ValveMode), Some(&mode.into()));
    }
    let closed = SURVEY.replace("82 00", "82 03");
    rig.identify(&closed).await;
    // Setpoint, mode, alarm info and serial number.
    let before = |mode: u8, serial_end: &str| {
        format!(
            "> 04 81 A1 0121 82 0104 03 0114 71 64 716300
             < 02 81 A1 0000 82 {mode:02X} 03 00 71 64 00 4D313532313036{serial_end}4100\n"
        )
    };
    rig.write(control(), &(before(3, "3334") + &mode_written(18))).await.unwrap();
    rig.write(control(), &before(1, "3334")).await.unwrap();
    rig.identify(&closed.replace("33344100", "33354100")).await;
    rig.write(control(), &(before(3, "3335") + &mode_written(0))).await.unwrap();
}

#[tokio::test]
async fn a_valve_mode_that_does_not_take_is_not_acknowledged() {
    let script = format!("{}> 01 01 04 03\n< 00 00 04\n{}", mode_is(22), mode_is(22));
    let result =
        Rig::controller().await.write(Command::ValveMode(ValveMode::Closed), &script).await;
    assert_not_shown(result, "control mode 22");
}

#[tokio::test]
async fn the_total_is_reset_only_where_the_instrument_allows_it() {
    let mut rig = Rig::controller().await;
    let allowed = "> 04 68 01 6809\n< 02 68 01 07\n> 01 73 08 01\n< 00 00 04";
    rig.write(Command::ResetTotal, allowed).await.unwrap();
    let forbidden = "> 04 68 01 6809\n< 02 68 01 03";
    assert_refused(rig.write(Command::ResetTotal, forbidden).await, "reset_counter_enable");
}

const SECURED: &str = "> 01 80 0A 40 F2 55 41200000 00 0A 52";
const LOCK: &str = "> 01 00 0A 52";
const IDLE: &str = "02 01 A1 0000 A2 0000 C3 40000000 04 00";

async fn with_gain() -> (Rig, Command, String) {
    let survey = format!("{SURVEY}\n> 04 72 41 7255\n< 02 72 41 3F800000");
    let rig = Rig::surveyed("[[tag]]\nname = 'pid_kp'", &survey).await;
    let command = Command::Tag(rig.bench.tag("pid_kp"), Value::F32(10.0));
    (rig, command, survey)
}

#[tokio::test]
async fn a_secured_write_unlocks_and_locks_in_one_frame_and_locks_after_a_refusal() {
    let (mut rig, command, _) = with_gain().await;
    rig.write(command.clone(), &format!("{SECURED}\n< 00 00 0D")).await.unwrap();
    rig.fast(IDLE).await;
    let script = format!("{SECURED}\n< 00 06 07\n{LOCK}\n< 00 00 04");
    assert_refused(rig.write(command, &script).await, "value not allowed");
    assert_eq!(rig.bench.last.sent[1].effect, Effect::Upkeep);
    rig.fast(IDLE).await;
}

#[tokio::test]
async fn after_a_lost_reply_the_lock_is_owed_until_it_is_confirmed() {
    let (mut rig, command, survey) = with_gain().await;
    assert_eq!(rig.write(command, SECURED).await, Err(Error::Silent));
    assert_eq!(rig.poll(Standard::FlowPercent, LOCK).await, Err(Error::Silent));
    rig.identify(&survey).await;
    let script = format!("{LOCK}\n< 00 00 04\n{FAST}\n< {IDLE}");
    rig.poll(Standard::FlowPercent, &script).await.unwrap();
    rig.fast(IDLE).await;
}

#[tokio::test]
async fn a_lock_that_is_owed_outlasts_a_reload() {
    let (mut rig, command, survey) = with_gain().await;
    assert_eq!(rig.write(command, SECURED).await, Err(Error::Silent));
    let mut next = Rig::new("[[tag]]\nname = 'pid_kp'");
    next.bench.driver.take_over(rig.bench.driver.hand_over().unwrap());
    next.identify(&survey).await;
    let script = format!("{LOCK}\n< 00 00 04\n{FAST}\n< {IDLE}");
    next.poll(Standard::FlowPercent, &script).await.unwrap();
}

#[tokio::test]
async fn texts_are_written_as_the_manual_shows_and_factory_data_never() {
    let names = ["counter_unit", "identification_string", "user_tag", "bht10"];
    let mut rig = Rig::new(&names.map(|name| format!("[[tag]]\nname = '{name}'\n")).concat());
    let [unit, wink, user_tag, factory] = names.map(|name| rig.bench.tag(name));
    for (tag, text, data) in [
        (unit, "mln", "68 67 04 6D6C6E20"),
        (wink, "9", "00 60 01 39"),
        (user_tag, "A1", "71 66 00 413100"),
    ] {
        let script = format!("> 01 {data}\n< 00 00 05");
        rig.write(Command::Tag(tag, Value::text(text)), &script).await.unwrap();
    }
    assert_refused(rig.write(Command::Tag(user_tag, Value::text("Bühne")), "").await, "ASCII");
    assert_refused(rig.write(Command::Tag(factory, Value::Int(1)), "").await, "factory");
}
