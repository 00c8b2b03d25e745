//! Ranges that do not run from zero upwards.

use super::simulated::Simulated;
use super::*;
use crate::tag::{Alarms, Setpoint};

/// A variant, its values at 0 and at 100 %, and their unit.
const RANGES: [(&str, f64, f64, &str); 5] = [
    ("pressure_offset", 2.0, 10.0, "bar(a)"),
    ("pressure_basic", 2.0, 10.0, "bar(a)"),
    ("pressure_compound", -1.0, 1.0, "bar(g)"),
    ("vacuum", -1.0, 0.0, "bar(g)"),
    ("vacuum_reversed", 0.0, -1.0, "bar(g)"),
];

/// As the gate spells it.
fn setpoint(value: f64, capacity: f64) -> Command {
    let percent = (capacity > 0.0).then(|| value / capacity * 100.0);
    Command::Setpoint(Setpoint { percent, absolute: Some(value) })
}

#[tokio::test]
async fn the_range_is_reported_unless_it_is_an_ordinary_one() {
    for (variant, zero, capacity, _) in RANGES {
        let found = Simulated::new(variant, "").identify().await;
        let expected = (zero.min(capacity), zero.max(capacity));
        assert_eq!(found.setpoint_range, Some(expected), "{variant}");
    }
    assert_eq!(Simulated::new("pressure", "").identify().await.setpoint_range, None);
}

#[tokio::test]
async fn the_whole_range_is_reached_and_shown() {
    for (variant, zero, capacity, unit) in RANGES {
        let mut rig = Simulated::online(variant).await;
        for percent in [100.0, 25.0, 0.0, 75.0] {
            let value = zero + (capacity - zero) * percent / 100.0;
            rig.write(setpoint(value, capacity)).await.unwrap();
            assert_eq!(rig.far.process.setpoint_percent, percent, "{variant}");
            rig.far.process.flow_percent = percent;
            let shown = rig.poll(1).await;
            for tag in [Standard::Flow, Standard::Setpoint] {
                assert_eq!(shown.get(tag), Some(&quantity(value as f32, unit)), "{variant}");
            }
        }
    }
}

#[tokio::test]
async fn a_setpoint_outside_is_never_sent() {
    for (variant, zero, capacity, _) in RANGES {
        let mut rig = Simulated::online(variant).await;
        let (least, greatest) = (zero.min(capacity), zero.max(capacity));
        for value in [least - 0.01, greatest + 0.01, f64::NAN] {
            rig.far.exchanges = 0;
            let result = rig.write(setpoint(value, capacity)).await;
            assert_refused(result, &format!("takes {least} to {greatest} bar"));
            assert_eq!(rig.far.exchanges, 1, "{variant}");
        }
        // What rounding puts beyond an end is that end.
        for (value, percent) in [(capacity, 100.0), (zero, 0.0)] {
            let beyond = value + if value == least { -1e-6 } else { 1e-6 };
            rig.write(setpoint(beyond, capacity)).await.unwrap();
            assert_eq!(rig.far.process.setpoint_percent, percent, "{variant}");
        }
    }
}

#[tokio::test]
async fn a_percentage_is_a_share_of_the_capacity() {
    let mut rig = Simulated::online("pressure_basic").await;
    rig.percent(60.0).await.unwrap();
    assert_eq!(rig.far.process.setpoint_percent, 50.0);

    let mut rig = Simulated::online("vacuum_reversed").await;
    rig.percent(60.0).await.unwrap();
    assert_eq!(rig.poll(1).await.value(Standard::SetpointPercent), Some(&Value::F32(60.0)));

    assert_refused(Simulated::online("vacuum").await.percent(60.0).await, "capacity is 0");
}

#[tokio::test]
async fn a_range_that_has_just_changed_is_neither_written_nor_read_by() {
    for (variant, zero, capacity, _) in RANGES {
        let mut rig = Simulated::online(variant).await;
        rig.far.process.other_unit = true;
        let result = rig.write(setpoint((zero + capacity) / 2.0, capacity)).await;
        assert_refused(result, "range has just changed");
        let shown = rig.poll(1).await;
        assert!(shown.identify_again && shown.value(Standard::Flow).is_none(), "{variant}");
    }
}

#[tokio::test]
async fn without_floats_a_start_whose_unit_is_in_doubt_gives_no_quantities() {
    let mut rig = Simulated::new("pressure_basic", "");
    rig.far.process.other_unit = true;
    assert_eq!(rig.identify().await.setpoint_range, None);
    let shown = rig.poll_all().await;
    assert!(shown.get(Standard::Flow).is_none() && shown.get(Standard::FullScale).is_none());
    rig.percent(50.0).await.unwrap();
    assert_eq!(rig.far.process.setpoint_percent, 50.0);
}

#[tokio::test]
async fn a_measure_that_was_beyond_its_scale_at_identification_is_not_doubted_for_ever() {
    let mut rig = Simulated::new("pressure_offset", "");
    rig.far.process.flow_percent = 140.0;
    rig.identify().await;
    rig.far.process.flow_percent = 50.0;
    assert_eq!(rig.poll_all().await.value(Standard::Alarms), Some(&Alarms::NONE.into()));
}

/// The survey of a controller for up to 2000 mbar(a), whose capacity 0 % is the float `zero`. Its
/// measure and setpoint stand at `counts`, which it converts to the float `value`.
fn survey(zero: &str, counts: &str, value: &str) -> String {
    let survey = SURVEY
        .replace("84 03", "84 00")
        .replace("C3 40000000", "C3 44FA0000")
        .replace("6C6E2F6D696E20", "6D626172286129")
        .replace("42 00000000", &format!("42 {zero}"));
    if zero == "00000000" { survey } else { survey + &spellings(counts, value) }
}

fn spellings(counts: &str, value: &str) -> String {
    format!(
        "\n> 04 81 A1 0120 22 0121 21 C3 2140 44 2143
           < 02 81 A1 {counts} 22 {counts} 21 C3 {value} 44 {value}"
    )
}

/// The read before a setpoint.
fn state(zero: &str) -> String {
    format!(
        "> 04 81 81 0104 C2 014D 83 0114 64 017F07 21 45 2156
         < 02 81 81 00 C2 44FA0000 83 00 64 07 6D626172286129 21 45 {zero}"
    )
}

const ONE: &str = "3F800000";

#[tokio::test]
async fn the_instruments_own_floats_tell_the_unit_of_the_start() {
    // 1 bar, 1000 mbar and 100000 Pa, where 50 % is 1500 mbar.
    for zero in [ONE, "447A0000", "47C35000"] {
        let found = Rig::new("").identify(&survey(zero, "3E80", "44BB8000")).await;
        assert_eq!(found.setpoint_range, Some((1000.0, 2000.0)), "{zero}");
    }
}

#[tokio::test]
async fn a_start_that_could_not_be_checked_at_full_scale_is_checked_later() {
    let mut rig = Simulated::new("vacuum", "");
    rig.far.process.other_unit = true;
    (rig.far.process.setpoint_percent, rig.far.process.flow_percent) = (100.0, 100.0);
    rig.identify().await;
    assert!(!rig.poll_all().await.identify_again);
    rig.far.process.setpoint_percent = 50.0;
    assert!(rig.poll_all().await.identify_again);
    assert_eq!(rig.identify().await.setpoint_range, Some((-1000.0, 0.0)));
    assert!(!rig.poll_all().await.identify_again);
}

#[tokio::test]
async fn a_setpoint_goes_as_a_float_but_the_start_as_no_counts() {
    let mut rig = Rig::surveyed("", &survey(ONE, "3E80", "44BB8000")).await;
    let float = "\n> 01 21 43 449C4000\n< 00 00 07\n> 04 21 41 2143\n< 02 21 41 ";
    rig.write(setpoint(1250.0, 2000.0), &(state(ONE) + float + "449C4000")).await.unwrap();
    let result = rig.write(setpoint(1250.0, 2000.0), &(state(ONE) + float + "44BB8000")).await;
    assert_not_shown(result, "reports 1500 mbar(a)");
    let counts = "\n> 01 01 21 0000\n< 00 00 05\n> 04 01 21 0121\n< 02 01 21 0000";
    rig.write(setpoint(1000.0, 2000.0), &(state(ONE) + counts)).await.unwrap();
}

#[tokio::test]
async fn a_pressure_range_that_has_just_left_zero_is_not_written_by() {
    let mut rig = Rig::surveyed("", &survey("00000000", "", "")).await;
    assert_refused(rig.write(setpoint(1250.0, 2000.0), &state(ONE)).await, "has just changed");
}
