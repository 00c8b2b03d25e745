use super::*;
use crate::driver::Error;
use crate::driver::testing::Bench;
use crate::protocol::modbus::{ExceptionCode, Request, Response, pdu, rtu};
use crate::protocol::testing::{decode_bytewise, hex};
use crate::tag::Standard::*;
use crate::tag::{self, Command, Readings, Reason, Unit, Update, Value};

const IDENTIFY_0: &str = "
    > 01 04 0001 0001 600A # unit: Nl/min
    < 01 04 02 0802 3F31
    > 01 04 0017 0002 C1CF # serial number
    < 01 04 04 0001E240 E314
    > 01 03 0004 0001 C5CB # gas 1
    < 01 03 02 0000 B844
    > 01 04 0008 0002 F009 # full scale: 20
    < 01 04 04 41A00000 EF9A
    > 01 04 0014 0001 71CE # type 8713
    < 01 04 02 2209 6196
    > 01 04 0019 0004 200E # A.00.96.01
    < 01 04 08 0041 0000 0060 0001 B4D7
    > 01 03 000A 0001 A408 # timeout
    < 01 03 02 003C B855";

const IDENTIFY_1: &str = "
    > 01 03 0016 0004 A5CD # unit: Nl/min
    < 01 03 08 4E6C 2F6D 696E 0000 6A7A
    > 01 03 001E 0002 A40D # serial number
    < 01 03 04 0001E240 E2A3
    > 01 03 0022 0001 2400 # gas 1
    < 01 03 02 0000 B844
    > 01 03 0014 0002 840F # full scale: 20
    < 01 03 04 41A00000 EE2D
    > 01 03 0023 0002 35C1 # type 8713
    < 01 03 04 3837 3133 1318
    > 01 03 0021 0001 D400 # A.01
    < 01 03 02 4101 49D4
    > 01 03 0012 0001 240F # timeout
    < 01 03 02 003C B855";

const READ_FLOW_0: &str = "> 01 04 0001 0006 21C8\n";
const READ_SETPOINT_0: &str = "> 01 03 0003 0007 F408\n";

fn bench(config: &str) -> Result<Bench, Problem> {
    Bench::new(&FAMILIES[0], &format!("address = 1\n{config}"))
}

async fn list_0(config: &str) -> Bench {
    let mut bench = bench(config).unwrap();
    bench.identify(IDENTIFY_0).await.unwrap();
    bench
}

async fn list_1() -> Bench {
    let mut bench = bench("register_list = 1").unwrap();
    bench.identify(IDENTIFY_1).await.unwrap();
    bench
}

async fn flow_0(bench: &mut Bench, reply: &str) -> Readings {
    bench.poll(Flow, &format!("{READ_FLOW_0}{reply}")).await.unwrap()
}

async fn setpoint_0(bench: &mut Bench, reply: &str) -> Readings {
    bench.poll(Setpoint, &format!("{READ_SETPOINT_0}{reply}")).await.unwrap()
}

fn amount(number: f32, unit: &str) -> Update {
    Update::Value(number.into(), Some(Unit::named(unit)))
}

fn setpoint(percent: f64, absolute: Option<f64>) -> Command {
    Command::Setpoint(tag::Setpoint { percent: Some(percent), absolute })
}

#[test]
fn the_manuals_frames_decode_and_encode() {
    let rows = include_str!("../../../tests/frames/burkert-modbus.tsv").lines().skip(1);
    let frames: Vec<_> = rows.map(|row| hex(row.split('\t').nth(1).unwrap())).collect();
    let meanings = [
        (Request::ReadInputRegisters(10, 2), Ok(Response::ReadInputRegisters(vec![0, 0x0904]))),
        (Request::ReadInputRegisters(0x68, 1), Err(ExceptionCode::IllegalDataAddress)),
    ];
    assert_eq!(frames.len(), 2 * meanings.len());
    for (pair, (request, reply)) in frames.chunks(2).zip(meanings) {
        assert_eq!(rtu::encode_request(1, &request), pair[0]);
        let frame = decode_bytewise(&pair[0], rtu::decode_request);
        assert_eq!((frame.unit, pdu::decode_request(&frame.pdu)), (1, Ok(request.clone())));
        let frame = decode_bytewise(&pair[1], |bytes| rtu::decode_reply(bytes, 1, &request));
        assert_eq!((frame.unit, pdu::decode_reply(&frame.pdu)), (1, Some(reply)));
    }
}

#[tokio::test]
async fn both_lists_tell_model_and_firmware() {
    for (list, script, firmware) in [(0, IDENTIFY_0, "A.00.96.01"), (1, IDENTIFY_1, "A.01")] {
        let out =
            bench(&format!("register_list = {list}")).unwrap().identify(script).await.unwrap();
        assert_eq!(out.value(Model), Some(&Value::text("8713")));
        assert_eq!(out.value(Firmware), Some(&Value::text(firmware)));
    }
}

#[tokio::test]
async fn list_0_gives_every_standard_tag_in_three_reads() {
    let mut bench = list_0("").await;
    let bytes: Vec<_> = bench.driver.polls().iter().map(|poll| poll.bytes).collect();
    assert_eq!(bytes, [25, 27, 61]);

    let out = flow_0(&mut bench, "< 01 04 0C 0802 0139 40C80000 0000 0002 DC79").await;
    assert_eq!(out.get(Flow), Some(&amount(6.25, "Nl/min")));
    assert_eq!(out.value(FlowPercent), Some(&31.25f32.into()));
    assert_eq!(out.value(Alarms), Some(&tag::Alarms::LOW_FLOW.into()));

    let out = setpoint_0(&mut bench, "< 01 03 0E 01F4 0000 0001 0000 0001 41200000 8407").await;
    assert_eq!(out.get(Setpoint), Some(&amount(10.0, "Nl/min")));
    assert_eq!(out.value(SetpointPercent), Some(&50f32.into()));
    assert_eq!(out.value(ValveMode), Some(&tag::ValveMode::Closed.into()));

    let script = "
        > 01 04 0007 0018 41C1
        < 01 04 30 01C5 41A00000 42F70000 004C 0075 0066 0074 0000 0000 0000 0000 2209 00039A8E 0001E240 0041 0000 0060 0001 0005 00E7 2708";
    let out = bench.poll(Total, script).await.unwrap();
    assert_eq!(out.value(ValvePercent), Some(&45.3.into()));
    assert_eq!(out.get(FullScale), Some(&amount(20.0, "Nl/min")));
    assert_eq!(out.get(Total), Some(&amount(123.5, "Nl")));
    assert_eq!(out.value(Fluid), Some(&Value::text("Luft")));
    assert_eq!(out.value(SerialNumber), Some(&Value::text("123456")));
    assert_eq!(out.value(Temperature), Some(&23.1.into()));
}

#[tokio::test]
async fn list_1_gives_flow_unit_and_range_in_one_read() {
    let script = "
        > 01 03 0000 001A C401
        < 01 03 34 40C80000 41BC0000 42F70000 41200000 00000000 42340000 0004 1000 0017 0005 0000 0001 003C 0001 41A00000 4E6C 2F6D 696E 0000 3199";
    let mut bench = list_1().await;
    let bytes: Vec<_> = bench.driver.polls().iter().map(|poll| poll.bytes).collect();
    assert_eq!(bytes, [65, 31]);
    let out = bench.poll(Flow, script).await.unwrap();
    assert_eq!(out.get(Flow), Some(&amount(6.25, "Nl/min")));
    assert_eq!(out.value(FlowPercent), Some(&31.25f32.into()));
    assert_eq!(out.value(Temperature), Some(&23.5f32.into()));
    assert_eq!(out.get(Total), Some(&amount(123.5, "Nl")));
    assert_eq!(out.get(Setpoint), Some(&amount(10.0, "Nl/min")));
    assert_eq!(out.value(ValvePercent), Some(&45f32.into()));
    assert_eq!(out.value(Alarms), Some(&(tag::Alarms::FAILURE | tag::Alarms::HIGH_FLOW).into()));
    assert_eq!(out.value(ValveMode), Some(&tag::ValveMode::Open.into()));
}

#[tokio::test]
async fn a_changed_unit_or_gas_gives_no_value_but_a_new_identification() {
    let mut bench = list_0("").await;
    let expected = Readings { identify_again: true, ..Readings::default() };
    assert_eq!(flow_0(&mut bench, "< 01 04 0C 0820 0139 45C35000 0000 0000 8B6F").await, expected);
    let gas_2 = "< 01 03 0E 01F4 0001 0000 0000 0001 41700000 8D7A";
    assert_eq!(setpoint_0(&mut bench, gas_2).await, expected);
}

#[tokio::test]
async fn a_float_that_contradicts_its_per_mille_register_meets_no_old_unit_or_range() {
    let mut bench = list_0("").await;
    let out = flow_0(&mut bench, "< 01 04 0C 0802 01F4 41700000 0000 0000 ACEA").await;
    assert_eq!(out.get(Flow), Some(&amount(15.0, "Nl/min")));
    assert_eq!(out.value(FlowPercent), Some(&50f32.into()));
    let out = setpoint_0(&mut bench, "< 01 03 0E 01F4 0000 0000 0000 0001 461C4000 792F").await;
    assert_eq!(out.get(Setpoint), Some(&Update::Bad(Reason::NOT_UNDERSTOOD)));
    assert_eq!(out.value(SetpointPercent), Some(&50f32.into()));
}

#[tokio::test]
async fn a_flow_that_is_no_number_has_no_percentage_either() {
    let out = flow_0(&mut list_0("").await, "< 01 04 0C 0802 0000 7FC00000 0000 0000 F8B8").await;
    assert!(!out.value(Flow).unwrap().is_finite() && !out.value(FlowPercent).unwrap().is_finite());
}

#[tokio::test]
async fn list_0_shows_a_function_check_with_the_reply_that_tells_of_it() {
    let mut bench = list_0("").await;
    let low_flow = "< 01 04 0C 0802 0000 00000000 0000 0002 FE11";
    flow_0(&mut bench, low_flow).await;
    // Holding 5 goes through 64 to 68, with the four valve modes in between.
    for (reply, raised) in [
        ("01 03 0E 01F4 0000 0040 0000 0001 41200000 B854", true),
        ("01 03 0E 01F4 0000 0000 0000 0001 41200000 8997", false),
        ("01 03 0E 01F4 0000 0041 0000 0001 41200000 B5C4", true),
        ("01 03 0E 01F4 0000 0001 0000 0001 41200000 8407", false),
        ("01 03 0E 01F4 0000 0042 0000 0001 41200000 A134", true),
        ("01 03 0E 01F4 0000 0002 0000 0001 41200000 90F7", false),
        ("01 03 0E 01F4 0000 0043 0000 0001 41200000 ACA4", true),
        ("01 03 0E 01F4 0000 0003 0000 0001 41200000 9D67", false),
        ("01 03 0E 01F4 0000 0044 0000 0001 41200000 8A94", true),
    ] {
        let check = if raised { tag::Alarms::FUNCTION_CHECK } else { tag::Alarms::NONE };
        let expected = Value::from(tag::Alarms::LOW_FLOW | check);
        let reply = format!("< {reply}");
        assert_eq!(setpoint_0(&mut bench, &reply).await.value(Alarms), Some(&expected), "{reply}");
        let again = setpoint_0(&mut bench, &reply).await;
        assert_eq!(again.get(Alarms), None, "only the bit fields keep the alarms fresh");
        assert_eq!(flow_0(&mut bench, low_flow).await.value(Alarms), Some(&expected), "{reply}");
    }
}

#[tokio::test]
async fn a_change_of_function_does_not_revive_alarms_that_can_no_longer_be_read() {
    let mut bench = list_0("").await;
    let safety = "< 01 03 0E 01F4 0000 0044 0000 0001 41200000 8A94";
    flow_0(&mut bench, "< 01 04 0C 0802 0000 00000000 0000 0000 7FD0").await;
    bench.poll(Flow, &format!("{READ_FLOW_0}< 01 84 04 42C3")).await.unwrap_err();
    assert_eq!(setpoint_0(&mut bench, safety).await.get(Alarms), None);
}

#[tokio::test]
async fn list_1_shows_safety_mode_as_a_function_check() {
    let script = "
        > 01 03 0000 001A C401
        < 01 03 34 00000000 41BC0000 42F70000 41200000 00000000 00000000 0000 0000 0044 0005 0000 0001 003C 0001 41A00000 4E6C 2F6D 696E 0000 8662";
    let out = list_1().await.poll(Flow, script).await.unwrap();
    assert_eq!(out.value(Alarms), Some(&tag::Alarms::FUNCTION_CHECK.into()));
}

#[tokio::test]
async fn the_function_is_read_as_often_as_the_alarms_however_slow_the_setpoint() {
    let mut bench = bench("").unwrap();
    for slow in [Setpoint, SetpointPercent, ValveMode] {
        bench.tags.get_mut(slow).unwrap().period = Duration::from_secs(30);
    }
    bench.driver = Box::new(Burkert::new(1, &LISTS[0], &bench.tags));
    bench.identify(IDENTIFY_0).await.unwrap();
    let polls = bench.driver.polls();
    let function = polls.iter().find(|poll| poll.tags.contains(&ValveMode.into())).unwrap();
    assert_eq!(function.every, bench.tags.period(Alarms));
}

#[tokio::test]
async fn an_instrument_in_per_mille_reads_and_takes_percent() {
    let mut bench = bench("").unwrap();
    let per_mille = IDENTIFY_0.replace("< 01 04 02 0802 3F31", "< 01 04 02 0800 BEF0");
    bench.identify(&per_mille).await.unwrap();
    assert!(bench.driver.polls().iter().all(|poll| !poll.tags.contains(&FullScale.into())));
    let out = flow_0(&mut bench, "< 01 04 0C 0800 00FA 437A0000 0000 0000 912E").await;
    assert_eq!(out.get(Flow), Some(&amount(25.0, "%")));
    let script = "> 01 10 0008 0002 04 43FA0000 C7BC\n< 01 10 0008 0002 C00A";
    bench.write(setpoint(50.0, Some(7.0)), script).await.unwrap();
}

#[tokio::test]
async fn writes_go_to_each_lists_own_registers() {
    let mut benches = [list_0("").await, list_1().await];
    let mode = Command::ValveMode;
    for (list, command, request, reply) in [
        (0, setpoint(50.0, Some(10.0)), "01 10 0008 0002 04 41200000 E7FF", "01 10 0008 0002 C00A"),
        (0, mode(tag::ValveMode::Closed), "01 10 0005 0001 02 0001 67C5", "01 10 0005 0001 11C8"),
        (0, mode(tag::ValveMode::Open), "01 10 0005 0001 02 0002 27C4", "01 10 0005 0001 11C8"),
        (0, Command::ResetTotal, "01 10 0002 0001 02 0001 6672", "01 10 0002 0001 A009"),
        (1, setpoint(50.0, None), "01 10 0006 0002 04 41200000 6673", "01 10 0006 0002 A1C9"),
        (1, mode(tag::ValveMode::Closed), "01 10 000E 0001 02 0016 26B0", "01 10 000E 0001 600A"),
        (1, mode(tag::ValveMode::Open), "01 10 000E 0001 02 0017 E770", "01 10 000E 0001 600A"),
        (1, mode(tag::ValveMode::Hold), "01 10 000E 0001 02 0003 E77F", "01 10 000E 0001 600A"),
        (1, Command::ResetTotal, "01 10 0026 0001 02 0001 6096", "01 10 0026 0001 E002"),
    ] {
        benches[list].write(command, &format!("> {request}\n< {reply}")).await.unwrap();
    }
}

#[tokio::test]
async fn autotune_starts_only_from_the_normal_mode() {
    let mut bench = list_0("[[tag]]\nname = 'start_autotune'").await;
    let tag = bench.tag("start_autotune");
    bench.write(Command::Tag(tag, false.into()), "").await.unwrap();
    let script = "
        > 01 03 0006 0001 640B
        < 01 03 02 0000 B844
        > 01 10 0006 0001 02 0002 27F7
        < 01 10 0006 0001 E1C8";
    bench.write(Command::Tag(tag, true.into()), script).await.unwrap();
    let busy = "> 01 03 0006 0001 640B\n< 01 03 02 0002 3985";
    let result = bench.write(Command::Tag(tag, true.into()), busy).await;
    assert!(matches!(result, Err(Error::Refused(_))));
}

#[tokio::test]
async fn a_meter_is_sent_no_setpoint() {
    let mut bench = bench("").unwrap();
    let type_8703 = IDENTIFY_0.replace("< 01 04 02 2209 6196", "< 01 04 02 21FF E120");
    bench.identify(&type_8703).await.unwrap();
    assert!(bench.driver.polls().iter().all(|poll| !poll.tags.contains(&Setpoint.into())));
    assert!(matches!(bench.write(setpoint(50.0, None), "").await, Err(Error::Refused(_))));
}

#[tokio::test]
async fn the_wrong_list_is_named_with_its_remedy() {
    let script = "> 01 04 0001 0001 600A\n< 01 84 02 C2C1";
    let error = bench("").unwrap().identify(script).await.unwrap_err();
    assert!(error.to_string().contains("register_list = 1"), "{error}");
}

#[test]
fn options_are_checked() {
    for (config, message) in [
        ("register_list = 2", "0 or 1"),
        ("instrument_timeout = '61s'", "60 s at most"),
        ("[[tag]]\nname = 'analog_input'", "register list 0 has no `analog_input`"),
    ] {
        assert!(bench(config).err().unwrap().message.contains(message), "{config}");
    }
    assert!(Bench::new(&FAMILIES[0], "address = 33").is_err());
}

#[test]
fn every_catalogue_tag_is_in_the_lists_that_its_source_names() {
    for entry in CATALOGUE.entries() {
        let places = entry.source.split(" | ").map(|place| place != "-");
        let found = LISTS.iter().map(|list| list.extra(&entry.def.name).is_some());
        assert!(places.eq(found), "{}", entry.def.name);
    }
}
