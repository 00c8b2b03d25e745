use Standard::*;

use super::*;
use crate::tag::{Alarms as Flags, Measures, ValveMode as Mode};

const SLOW: &str = "> 04 81 81 0104 C2 014D E3 01710A 64 017F07 A1 C5 2147 46 2156 \
                    E8 C7 6841 E8 686704 09 6808 F2 4A 7241 73 0B 7302";
const SLOW_REPLY: &str = "< 02 81 81 00 C2 40000000 E3 0A 4E322020202020202020 64 07 6C6E2F6D696E20 \
                          A1 C5 41FE4FBF 46 00000000 E8 C7 444A6E18 E8 04 6D6C6E20 09 01 \
                          F2 4A 009DDDDD 73 0B 07";

async fn slow(rig: &mut Rig, from: &str, to: &str) -> Readings {
    rig.poll(Total, &format!("{SLOW}\n{}", SLOW_REPLY.replace(from, to))).await.unwrap()
}

#[tokio::test]
async fn a_controller_fills_every_standard_tag_in_three_chains() {
    let mut rig = Rig::new("");
    let found = rig.identify(SURVEY).await;
    assert_eq!(found.value(Model), Some(&Value::text("F-201CV-5K0-AAD-33-V")));
    assert_eq!(found.value(Firmware), Some(&Value::text("V8.37")));
    assert_eq!(found.measures, Some(Measures::Flow));
    assert_eq!(rig.bench.driver.polls().len(), 3);

    let fast = rig.fast("02 01 A1 1F40 A2 3E80 C3 40000000 04 00").await;
    assert_eq!(fast.value(FlowPercent), Some(&Value::F32(25.0)));
    assert_eq!(fast.value(SetpointPercent), Some(&Value::F32(50.0)));
    assert_eq!(fast.value(Alarms), Some(&Value::Int(0)));
    assert_eq!((rig.bench.last.sent[0].bytes.len(), rig.bench.driver.polls()[0].bytes), (21, 43));

    let slow = slow(&mut rig, "", "").await;
    assert_eq!(slow.get(FullScale), Some(&quantity(2.0, "Nl/min")));
    assert_eq!(slow.get(Total), Some(&quantity(809.7202, "Nml")));
    assert_eq!(slow.value(Temperature), Some(&Value::F32(31.788_939)));
    assert_eq!(slow.value(ValvePercent), Some(&Value::F32(61.666_664)));
    assert_eq!(slow.value(ValveMode), Some(&Mode::Control.into()));
    assert_eq!(slow.value(Fluid), Some(&Value::text("N2")));

    let serial = "> 04 71 61 716300\n< 02 71 61 00 4D31353231303633344100";
    let same = rig.poll(SerialNumber, serial).await.unwrap();
    assert_eq!(same.value(SerialNumber), Some(&Value::text("M15210634A")));
    assert!(!fast.identify_again && !slow.identify_again && !same.identify_again);
    assert!(rig.poll(SerialNumber, &serial.replace("3441", "3541")).await.unwrap().identify_again);
}

#[tokio::test]
async fn a_flow_can_be_negative_and_is_doubted_at_the_end_of_the_scale() {
    let mut rig = Rig::controller().await;
    let backwards = rig.fast("02 01 A1 FEC0 A2 0000 C3 40000000 04 00").await;
    assert_eq!(backwards.value(FlowPercent), Some(&Value::F32(-1.0)));
    let beyond = rig.fast("02 01 A1 A3D6 A2 0000 C3 40000000 04 00").await;
    assert_eq!(beyond.value(FlowPercent), Some(&Value::F32(131.068_76)));
    assert_eq!(beyond.value(Alarms), Some(&Flags::OUT_OF_SPECIFICATION.into()));
}

#[tokio::test]
async fn alarm_bits_and_service_modes_become_alarms() {
    let mut rig = Rig::controller().await;
    for (bits, alarms) in [
        ("01", Flags::FAILURE),
        ("80", Flags::FAILURE),
        ("06", Flags::MAINTENANCE | Flags::LOW_FLOW),
        ("38", Flags::HIGH_FLOW | Flags::BATCH_DONE | Flags::DEVIATION),
        ("00", Flags::NONE),
    ] {
        let out = rig.fast(&format!("02 01 A1 0000 A2 0000 C3 40000000 04 {bits}")).await;
        assert_eq!(out.value(Alarms), Some(&alarms.into()), "{bits}");
    }
    for (from, to) in [("81 81 00", "81 81 09"), ("0B 07", "0B 02")] {
        let out = slow(&mut rig, from, to).await;
        assert_eq!(out.value(Alarms), Some(&Flags::FUNCTION_CHECK.into()), "{to}");
        assert_eq!(slow(&mut rig, "", "").await.value(Alarms), Some(&Flags::NONE.into()));
    }
}

#[tokio::test]
async fn a_flow_never_meets_the_range_of_another_gas_or_unit() {
    let mut rig = Rig::controller().await;
    let out = rig.fast("02 01 A1 1F40 A2 3E80 C3 40400000 04 00").await;
    assert!(out.identify_again);
    assert_eq!(out.get(FlowPercent), Some(&Update::Bad(Reason::NO_READING_YET)));
    for (from, to) in [("6C6E2F", "6C732F"), ("4E32", "4F32")] {
        let out = slow(&mut rig, from, to).await;
        assert!(out.identify_again && out.value(FullScale).is_none(), "{to}");
    }
}

#[tokio::test]
async fn the_total_of_a_counter_that_is_off_is_not_good() {
    let out = slow(&mut Rig::controller().await, "09 01", "09 00").await;
    assert_eq!(out.get(Total), Some(&Update::Bad(Reason("counter_off"))));
}

#[tokio::test]
async fn a_parameter_that_fails_a_chain_is_found_singly_and_costs_no_other() {
    let script = SURVEY.replace("02 A1 C1 41FE4FBF 42 00000000 73 83 07 04 00", "00 04 03");
    let singly = "
        > 04 21 41 2147
        < 02 21 41 41FE4FBF
        > 04 21 41 2156
        < 00 04 03
        > 04 73 01 7302
        < 02 73 01 07
        > 04 73 01 7317
        < 00 04 03";
    let mut rig = Rig::surveyed("", &(script + singly)).await;
    let request = "> 04 81 81 0104 C2 014D E3 01710A 64 017F07 A1 45 2147 \
                   E8 C6 6841 E7 686704 08 6808 F2 49 7241 73 0A 7302";
    let script = rig.framed(&format!("{request}\n< 00 04 03"));
    let steps = rig.bench.play(&script, async |driver, line, out| {
        assert!(matches!(driver.poll(1, line, out).await, Err(Error::Refused(_))));
        Ok(())
    });
    assert!(steps.await.unwrap().identify_again, "a chain that fails later needs a new survey");
    assert!(rig.polls(Temperature) && rig.polls(FullScale));
}

#[tokio::test]
async fn a_parameter_that_is_refused_is_polled_alone() {
    let asked = "> 04 72 41 7255\n< 00 0A 03";
    let mut rig = Rig::surveyed("[[tag]]\nname = 'pid_kp'", &format!("{SURVEY}\n{asked}")).await;
    let error = rig.poll(rig.bench.tag("pid_kp"), asked).await.unwrap_err();
    assert_eq!(error.to_string(), "the instrument answered with status 0x0A (memory fault)");
}

#[tokio::test]
async fn a_meter_without_a_thermometer_is_not_asked_for_what_it_lacks() {
    let script = SURVEY.replace("84 03", "84 83").replace("41FE4FBF", "00000000");
    let rig = Rig::surveyed("", &script).await;
    for tag in [SetpointPercent, ValveMode, ValvePercent, Temperature] {
        assert!(!rig.polls(tag), "{tag:?}");
    }
    assert_eq!(rig.bench.driver.polls()[0].bytes, 37);
}

#[tokio::test]
async fn a_pressure_range_that_starts_above_zero_is_read_in_floats() {
    let script = SURVEY.replace("84 03", "84 00").replace("6C6E2F6D696E20", "62617228612920");
    let floats = "
        > 04 81 A1 0120 22 0121 21 C3 2140 44 2143
        < 02 81 A1 3E80 22 3E80 21 C3 3FC00000 44 3FC00000";
    let mut rig = Rig::new("");
    let found = rig.identify(&(script.replace("42 00000000", "42 47C35000") + floats)).await;
    assert_eq!(found.measures, Some(Measures::Pressure));
    assert!(!rig.polls(Total) && !rig.polls(FlowPercent));
    let script = "
        > 04 81 C1 014D 82 0114 63 017F07 21 C4 2140 C5 2143 46 2156
        < 02 81 C1 40000000 82 00 63 07 62617228612920 21 C4 3FA00000 C5 3FC00000 46 47C35000";
    let out = rig.poll(Flow, script).await.unwrap();
    assert_eq!(out.get(Flow), Some(&quantity(1.25, "bar(a)")));
    assert_eq!(out.get(Setpoint), Some(&quantity(1.5, "bar(a)")));
}

#[test]
fn each_tag_keeps_its_period_unless_a_faster_chain_holds_it_anyway() {
    let mut tags = Tags::new(Duration::from_millis(100), Duration::from_secs(2));
    let alarm_info = tags.add(CATALOGUE.find("alarm_info").unwrap().def.clone());
    for tag in [Setpoint, SetpointPercent] {
        tags.get_mut(tag).unwrap().period = Duration::from_secs(5);
    }
    tags.get_mut(Flow).unwrap().period = Duration::from_secs(9);
    let polls = Node { node: 3, framing: propar::Framing::Binary }.driver(&tags).polls();
    assert_eq!(polls[0].tags, [FlowPercent.into(), Alarms.into(), alarm_info]);
    assert_eq!(polls[0].every, Duration::from_millis(100));
    let setpoint = polls.iter().find(|poll| poll.tags == [SetpointPercent.into()]).unwrap();
    assert_eq!(setpoint.every, Duration::from_secs(5));
}
