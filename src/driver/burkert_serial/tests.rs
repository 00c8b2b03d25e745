use super::FAMILIES;
use super::bits::BitFields;
use crate::driver::Error;
use crate::driver::hart::testing::{framed, percent, schedule, shown, with_tags};
use crate::driver::testing::Bench;
use crate::tag::Standard::*;
use crate::tag::{self, Command, Readings, Value};

const IDENTITY: &str = "00 < 0000 FE 78 EE 02 05 01 01 01 00 0003E8";
/// Type 8626, serial number 1000, firmware A.00.28.09.
const VERSION: &str = "80 < 0000 B221 01 40E20100 E8030000 01000000 41001C09";
const GAS_1: &str = "93 < 0000 0000 0500 0000 0000";
const GAS_2: &str = "93 < 0000 0000 0900 0000 0000";

fn short(script: &str) -> String {
    framed(2, "80", script)
}

/// Flow 25 %, setpoint 50 %, valve 40 %.
fn variables(status: &str, uptime: &str) -> String {
    short(&format!("03 < {status} 41000000 39 41C80000 39 42480000 39 42200000 33 {uptime}"))
}

async fn identify(config: &str, version: &str, bits: &str) -> (Bench, Readings) {
    let mut bench = Bench::new(&FAMILIES[0], config).unwrap();
    let out = bench.identify(&short(&[IDENTITY, version, bits].join("\n"))).await.unwrap();
    (bench, out)
}

async fn controller(tags: &[&str]) -> Bench {
    identify(&with_tags("", tags), VERSION, GAS_1).await.0
}

#[test]
fn the_config_is_checked() {
    for (config, expected) in [
        ("address = 33", "0 to 32"),
        ("full_scale_gas_2 = '5 kg'", "a flow"),
        ("full_scale_gas_2 = '0 l/s'", "above zero"),
        ("full_scale_gas_2 = '5'", "a number and a unit"),
    ] {
        let problem = Bench::new(&FAMILIES[0], config).err().unwrap();
        assert!(problem.message.contains(expected), "{config}: {}", problem.message);
    }
}

#[tokio::test]
async fn a_controller_gives_flow_setpoint_and_valve_in_one_exchange() {
    let (mut bench, out) = identify("", VERSION, GAS_1).await;
    let texts = [Model, SerialNumber, Firmware, Fluid].map(|tag| shown(&out, tag));
    assert_eq!(texts, ["8626", "1000", "A.00.28.09", "Gas 1"]);
    assert_eq!(schedule(&bench), [(3, 250, 40), (0x93, 250, 24), (0x96, 2000, 23), (0, 2000, 28)]);
    let out = bench.poll(FlowPercent, &variables("0000", "3F800000")).await.unwrap();
    let values = [FlowPercent, SetpointPercent, ValvePercent].map(|tag| shown(&out, tag));
    assert_eq!(values, ["25", "50", "40"]);
}

#[tokio::test]
async fn a_meter_is_read_as_in_the_manual_and_takes_no_setpoint() {
    let (mut bench, _) = identify("", &VERSION.replace("B221", "461F"), GAS_1).await;
    let manual = "> FF FF 02 80 01 00 83\n< FF FF 06 80 01 07 00 00 39 41 C8 00 00 30";
    assert_eq!(shown(&bench.poll(FlowPercent, manual).await.unwrap(), FlowPercent), "25");
    assert_eq!(schedule(&bench)[..2], [(1, 250, 21), (0x93, 250, 24)]);
    assert!(matches!(bench.write(percent(50.0), "").await, Err(Error::Refused(_))));
}

#[tokio::test]
async fn old_firmware_gives_the_flow_and_no_guess_at_its_other_variables() {
    let config = with_tags("", &["uptime"]);
    let (mut bench, _) = identify(&config, &VERSION.replace("1C09", "1C08"), "93 < 40 00").await;
    assert_eq!(schedule(&bench), [(1, 250, 21), (0, 2000, 28)]);
    let out = bench.poll(FlowPercent, &short("01 < 00 80 39 41C80000")).await.unwrap();
    assert_eq!(out.value(Alarms), Some(&tag::Alarms::FAILURE.into()));
}

#[tokio::test]
async fn the_preambles_that_the_instrument_asks_for_are_sent() {
    let mut bench = Bench::new(&FAMILIES[0], "").unwrap();
    let rest = framed(5, "80", &[VERSION, GAS_1].join("\n"));
    bench.identify(&(short(&IDENTITY.replace("EE 02", "EE 05")) + &rest)).await.unwrap();
}

#[tokio::test]
async fn the_total_and_its_reset_follow_the_active_gas() {
    let (mut bench, _) = identify("", VERSION, GAS_2).await;
    let out = bench.poll(Total, &short("96 01 < 0000 01 A7 447A0000")).await.unwrap();
    assert_eq!(shown(&out, Total), "1000 Nl");
    let other_gas = bench.poll(Total, &short("96 01 < 0000 00 A7 447A0000")).await;
    assert!(matches!(other_gas, Err(Error::Corrupt(_))));
    bench.write(Command::ResetTotal, &short(&format!("{GAS_2}\n97 01 < 0000 01"))).await.unwrap();
    let changed = bench.write(Command::ResetTotal, &short(GAS_1)).await;
    assert!(matches!(changed, Err(Error::Refused(_))));
}

#[tokio::test]
async fn the_range_of_gas_1_is_never_applied_to_gas_2() {
    let one = "full_scale = '20 Nl/min'";
    let both = &format!("{one}\nfull_scale_gas_2 = '30 Nl/min'");
    for (config, gas, expected) in [
        (one, GAS_1, "absent"),
        (one, GAS_2, "bad: no_range"),
        (both, GAS_1, "absent"),
        (both, GAS_2, "30 Nl/min"),
        ("", GAS_2, "absent"),
    ] {
        assert_eq!(shown(&identify(config, VERSION, gas).await.1, FullScale), expected);
    }
}

#[tokio::test]
async fn a_change_of_gas_a_restart_and_a_swap_are_noticed() {
    let mut bench = controller(&[]).await;
    assert!(!bench.poll(Alarms, &short(GAS_1)).await.unwrap().identify_again);
    assert!(bench.poll(Alarms, &short(GAS_2)).await.unwrap().identify_again);
    for (uptime, restarted) in [("42C80000", false), ("42C80000", false), ("3F800000", true)] {
        let out = bench.poll(FlowPercent, &variables("0000", uptime)).await.unwrap();
        assert_eq!((out.identify_again, out.updates.is_empty()), (restarted, restarted));
    }
    let swapped = short(&IDENTITY.replace("03E8", "03E9"));
    let out = bench.play(&swapped, async |driver, line, out| driver.poll(0, line, out).await).await;
    assert!(out.unwrap().identify_again);
}

#[tokio::test]
async fn bit_fields_put_the_low_byte_first_and_a_malfunction_does_not_wait_for_them() {
    let mut bench = controller(&["status_errors"]).await;
    let out = bench.poll(FlowPercent, &variables("0080", "3F800000")).await.unwrap();
    assert_eq!(out.value(Alarms), Some(&tag::Alarms::FAILURE.into()));
    let out = bench.poll(Alarms, &short("93 < 0000 0020 0510 0200 0000")).await.unwrap();
    let alarms = tag::Alarms::MAINTENANCE | tag::Alarms::LOW_FLOW;
    assert_eq!(out.value(Alarms), Some(&alarms.into()));
    assert_eq!(out.value(ValveMode), Some(&tag::ValveMode::Closed.into()));
    assert_eq!(shown(&out, bench.tag("status_errors")), "8192");
}

#[test]
fn each_override_has_its_valve_mode() {
    let mode = |bit: u8| BitFields { others: 1 << bit, ..BitFields::default() }.valve_mode().name();
    let expected = ["control", "other", "other", "closed", "open", "hold"];
    assert_eq!([0, 1, 9, 12, 13, 14].map(mode), expected);
}

#[tokio::test]
async fn a_state_that_sets_the_setpoint_aside_is_a_function_check() {
    let mut bench = controller(&[]).await;
    for (state, others, raised) in [
        ("autotune", "0700", true),
        ("safety value", "0502", true),
        ("profile", "0504", true),
        ("valve control", "0508", true),
        ("safety value, closed", "0512", true),
        ("closed and open", "0530", true),
        ("closed", "0510", false),
        ("open", "0520", false),
        ("hold", "0540", false),
        ("batch, binary inputs and outputs", "F501", false),
    ] {
        let out = bench.poll(Alarms, &short(&format!("93 < 0000 0000 {others} 0000 0000"))).await;
        let expected = if raised { tag::Alarms::FUNCTION_CHECK } else { tag::Alarms::NONE };
        assert_eq!(out.unwrap().value(Alarms), Some(&expected.into()), "{state}");
    }
}

#[tokio::test]
async fn setpoints_go_out_as_in_the_manual() {
    let mut bench = controller(&["use_analog_setpoint"]).await;
    let manual = "> FF FF 02 80 92 05 01 42 48 00 00 1E
                  < FF FF 06 80 92 07 00 00 01 42 48 00 00 18";
    assert_eq!(shown(&bench.write(percent(50.0), manual).await.unwrap(), SetpointPercent), "50");
    let analog = "> FF FF 02 80 92 05 00 00 00 00 00 15
                  < FF FF 06 80 92 07 00 00 00 00 00 00 00 13";
    bench.write(Command::Tag(bench.tag("use_analog_setpoint"), true.into()), analog).await.unwrap();
}

#[tokio::test]
async fn a_setpoint_that_is_not_taken_is_refused() {
    let mut bench = controller(&[]).await;
    for (reply, reason) in [
        ("0000 00 42480000", "analog input"),
        ("0000 01 42200000", "is 40 %"),
        ("03 00", "too large"),
        ("20 00", "busy"),
    ] {
        let result = bench.write(percent(50.0), &short(&format!("92 01 42480000 < {reply}"))).await;
        assert!(matches!(result, Err(Error::Refused(text)) if text.contains(reason)), "{reply}");
    }
    let absolute = Command::Setpoint(tag::Setpoint { percent: None, absolute: Some(5.0) });
    assert!(matches!(bench.write(absolute, "").await, Err(Error::Refused(_))));
}

#[tokio::test]
async fn a_setpoint_without_answer_is_confirmed_by_reading_it_back() {
    let mut bench = controller(&["setpoint_unanswered"]).await;
    let tag = bench.tag("setpoint_unanswered");
    for (value, bytes, taken) in [(50.0_f32, "42480000", true), (100.0, "42C80000", false)] {
        let script = short(&format!("98 01 {bytes}")) + &variables("0000", "3F800000");
        assert_eq!(bench.write(Command::Tag(tag, value.into()), &script).await.is_ok(), taken);
    }
}

#[tokio::test]
async fn catalogue_tags_use_their_commands() {
    let names = ["ident_number", "bios_version", "bus_address", "polling_address", "save_settings"];
    let mut bench = controller(&names).await;
    let out = bench.poll(bench.tag(names[0]), &short(VERSION)).await.unwrap();
    assert_eq!([0, 1].map(|n| shown(&out, bench.tag(names[n]))), ["123456", "absent"]);
    let no_fieldbus = bench.poll(bench.tag(names[2]), &short("94 < 10 00")).await;
    assert!(matches!(no_fieldbus, Err(Error::Refused(_))));
    for (name, value, script) in [
        (names[2], Value::from(126), "95 7E00 < 0000 7E00"),
        (names[3], 7.into(), "06 07 < 0000 07"),
        (names[4], true.into(), "27 00 < 0000 00"),
    ] {
        bench.write(Command::Tag(bench.tag(name), value), &short(script)).await.unwrap();
    }
}
