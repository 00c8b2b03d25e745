//! Requests and, where it prints them, replies are the manual's.

use super::*;
use crate::protocol::testing::hex;
use crate::sim::Valve;

struct Rig {
    instrument: Box<dyn Instrument>,
    process: Process,
}

impl Rig {
    fn new(config: &str) -> Result<Self, String> {
        let instrument = build(&Blueprint { device: &config.parse().unwrap(), files: &[] })?;
        Ok(Self { process: instrument.process(), instrument })
    }

    fn reply(&mut self, request: &[u8]) -> Option<Vec<u8>> {
        match self.instrument.receive(request, &mut self.process) {
            Decoded::Complete { frame, len } if len == request.len() => frame,
            other => panic!("{other:?}"),
        }
    }

    #[track_caller]
    fn answers(&mut self, request: &str, expected: &str) {
        let reply = self.reply(format!("{request}\r\n").as_bytes()).unwrap_or_default();
        assert_eq!(String::from_utf8(reply).unwrap().trim_end(), expected);
    }
}

#[test]
fn it_answers_in_the_framing_of_the_request() {
    let mut rig = Rig::new("address = 3").unwrap();
    rig.answers(":06030101213E80", ":0403000005");
    rig.answers(":06030401210121", ":06030201213E80");
    assert_eq!(rig.process.setpoint_percent, 50.0);
    let reply = rig.reply(&hex("10020180070121433F8000001003"));
    assert_eq!(reply, Some(hex("10020180030000071003")));
    assert_eq!(rig.process.setpoint_percent, 5.0);
}

#[test]
fn it_answers_its_own_node_and_128_only() {
    let mut rig = Rig::new("address = 5").unwrap();
    rig.answers(":06030401210120", "");
    rig.answers(":06800401210120", ":06800201210000");
    Rig::new("address = 128").unwrap().answers(":06800472417241", ":080302724100000000");
}

#[test]
fn texts_are_padded_or_terminated_as_asked() {
    let mut rig = Rig::new("address = 3").unwrap();
    (rig.process.gas, rig.process.serial_number, rig.process.other_unit) = (3, 10_634, true);
    rig.answers(":078004017101710A", ":0F800201710A41695220202020202020");
    rig.answers(":0780047163716300", ":1080027163004D31353231303633344100");
    rig.answers(":0780047165716506", ":0B800271650656382E333700");
    rig.answers(":0780046867686704", ":0980026867046D6C6E20");
}

#[test]
fn a_secured_parameter_needs_unlocking() {
    let mut rig = Rig::new("address = 3").unwrap();
    rig.answers(":058001720B4F", ":0480000D04");
    rig.answers(":058001000A40", ":0480000004");
    rig.answers(":058001720B4F", ":0480000004");
    rig.answers(":068004720B720B", ":058002720B4F");
    rig.instrument.restart(&mut rig.process);
    rig.answers(":068004000A000A", ":058002000A52");
}

#[test]
fn on_its_analog_input_it_acknowledges_a_setpoint_and_ignores_it() {
    let mut rig = Rig::new("address = 3\nsimulate.variant = 'analog'").unwrap();
    rig.answers(":06800401040104", ":058002010401");
    rig.answers(":06800101217D00", ":0480000005");
    assert_eq!(rig.process.setpoint_percent, 25.0);
    rig.answers(":058001010403", ":0480000004");
    assert_eq!(rig.process.valve, Valve::Closed);
}

#[test]
fn a_float_setpoint_outside_the_range_is_refused() {
    // 1, −0.5 and −2 as floats.
    let [one, minus_half, minus_two] = ["3F800000", "BF000000", "C0000000"];
    for (variant, value, percent) in [
        ("pressure_offset", one, None),
        ("pressure_compound", minus_half, Some(25.0)),
        ("pressure_compound", minus_two, None),
        ("vacuum", minus_half, Some(50.0)),
        ("vacuum", one, None),
        ("vacuum_reversed", one, None),
    ] {
        let mut rig = Rig::new(&format!("address = 3\nsimulate.variant = '{variant}'")).unwrap();
        let status = if percent.is_some() { ":0480000007" } else { ":0480000607" };
        rig.answers(&format!(":0880012143{value}"), status);
        assert_eq!(rig.process.setpoint_percent, percent.unwrap_or(0.0), "{variant}");
    }
}

#[test]
fn while_it_controls_a_pressure_it_keeps_the_flow_setpoint_and_ignores_it() {
    let mut rig = Rig::new("address = 3\nsimulate.variant = 'flexi_flow'").unwrap();
    rig.answers(":06030101213E80", ":0403000005");
    rig.answers(":06030401210121", ":06030201213E80");
    assert_eq!(rig.process.setpoint_percent, 25.0);
    rig.answers(":058001730A00", ":0480000004");
    assert_eq!(rig.process.setpoint_percent, 50.0);
}

#[test]
fn faults_in_a_request_draw_their_status() {
    let mut rig = Rig::new("address = 3\nsimulate.variant = 'basic'").unwrap();
    rig.answers(":0A80048121012021472147", ":0480000409");
    rig.answers(":06800468416841", ":0480000305");
    rig.answers(":06800473087308", ":0480001105");
    rig.answers(":06800101218000", ":0480000605");
    rig.answers(":058001011400", ":0480000D04");
    rig.answers(":0780047162716240", ":0480001D06");
}

#[test]
fn unknown_settings_are_errors() {
    assert!(Rig::new("simulate.variant = 'turbine'").err().unwrap().contains("`meter`"));
    assert!(Rig::new("simulate.kind = 'meter'").err().unwrap().contains("`variant`"));
}
