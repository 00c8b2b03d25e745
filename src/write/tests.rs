//! What the gate lets through. How writes fare on a line is tested in `tests/plant`.

use std::sync::Arc;
use std::time::Duration;

use super::Rules;
use super::admit::admit;
use crate::tag::Standard::{self, *};
use crate::tag::{
    self, Command, Device, DeviceSpec, Failure, LinkState, Moment, Readings, Table, Tags, Unit,
    Value,
};

fn controller(range: Option<f32>, flow_unit: Option<&str>) -> Arc<Device> {
    let mut tags = Tags::new(Duration::ZERO, Duration::ZERO);
    for tag in [Setpoint, SetpointPercent, ValveMode, Keepalive] {
        tags.get_mut(tag).unwrap().writable = true;
    }
    let spec =
        DeviceSpec { flow_unit: flow_unit.map(Unit::named), ..DeviceSpec::new("argon", tags) };
    let device = Table::default().new_device(spec);
    let mut out = Readings::default();
    out.set(FlowPercent, 0.0);
    out.set(SetpointPercent, 0.0);
    range.into_iter().for_each(|range| out.set_in(FullScale, range, &Unit::named("Nl/min")));
    device.connect(vec![(out, Moment::now())], |_| None);
    device
}

fn commands(
    device: &Device,
    rules: &Rules,
    writes: &[(Standard, f64)],
) -> Result<Vec<Command>, Failure> {
    let writes: Vec<_> =
        writes.iter().map(|(tag, value)| ((*tag).into(), Value::F64(*value))).collect();
    let admitted = admit(device, rules, &writes).map_err(|error| error.failure)?;
    Ok(admitted.items.into_iter().filter_map(|(_, command)| command).collect())
}

fn setpoint(percent: f64, absolute: Option<f64>) -> Result<Vec<Command>, Failure> {
    Ok(vec![Command::Setpoint(tag::Setpoint { percent: Some(percent), absolute })])
}

#[test]
fn a_setpoint_reaches_the_driver_in_its_own_unit_and_in_percent() {
    let rules = Rules::default();
    let pinned = controller(Some(20.0), Some("Nml/min"));
    assert_eq!(commands(&pinned, &rules, &[(Setpoint, 5000.0)]), setpoint(25.0, Some(5.0)));
    assert_eq!(commands(&pinned, &rules, &[(SetpointPercent, 50.0)]), setpoint(50.0, Some(10.0)));
    assert_eq!(
        commands(&controller(None, None), &rules, &[(Setpoint, 30.0)]),
        setpoint(30.0, None)
    );
    for unreachable in [controller(Some(20.0), Some("kg/h")), controller(None, Some("Nl/min"))] {
        assert_eq!(commands(&unreachable, &rules, &[(Setpoint, 1.0)]), Err(Failure::Rejected));
    }
}

#[test]
fn limits_hold_in_both_spellings_and_forgive_only_rounding() {
    let rules = Rules {
        min_setpoint_percent: Some(10.0),
        max_setpoint_percent: Some(80.0),
        ..Rules::default()
    };
    let device = controller(Some(0.7), None);
    for write in
        [(Setpoint, 0.561), (Setpoint, 0.0), (SetpointPercent, 80.01), (SetpointPercent, 9.99)]
    {
        assert_eq!(commands(&device, &rules, &[write]), Err(Failure::OutOfRange), "{write:?}");
    }
    let at_limit = commands(&device, &rules, &[(Setpoint, 0.56)]).unwrap();
    assert!(matches!(at_limit[0], Command::Setpoint(tag::Setpoint { percent: Some(80.0), .. })));
    assert_eq!(
        commands(&device, &Rules::default(), &[(Setpoint, -1e-9)]),
        Err(Failure::OutOfRange)
    );
    assert_eq!(commands(&device, &rules, &[(Setpoint, f64::NAN)]), Err(Failure::BadValue));
}

#[test]
fn a_negative_zero_loses_its_sign() {
    let found = commands(&controller(Some(1.0), None), &Rules::default(), &[(Setpoint, -0.0)]);
    assert_eq!(format!("{found:?}"), format!("{:?}", setpoint(0.0, Some(0.0))));
}

#[test]
fn one_bad_part_refuses_the_whole_write() {
    let (device, rules) = (controller(Some(20.0), None), Rules::default());
    for (writes, failure) in [
        ([(Setpoint, 1.0), (SetpointPercent, 5.0)], Failure::NotWritable),
        ([(Setpoint, 1.0), (ValveMode, 4.0)], Failure::OutOfRange),
        ([(ValveMode, 1.0), (ResetTotal, 1.0)], Failure::NotWritable),
        ([(ValveMode, 1.0), (Flow, 1.0)], Failure::NotWritable),
    ] {
        assert_eq!(commands(&device, &rules, &writes), Err(failure), "{writes:?}");
    }
    let block = [(ValveMode, 1.0), (ResetTotal, 0.0), (Keepalive, 7.0)];
    assert_eq!(
        commands(&device, &rules, &block),
        Ok(vec![Command::ValveMode(tag::ValveMode::Closed)])
    );
}

#[test]
fn only_a_keepalive_passes_while_the_instrument_is_offline() {
    let (device, rules) = (controller(Some(20.0), None), Rules::default());
    device.set_link(LinkState::NoAnswer);
    for tag in [Setpoint, SetpointPercent, ValveMode] {
        assert_eq!(commands(&device, &rules, &[(tag, 1.0)]), Err(Failure::Offline));
    }
    assert_eq!(commands(&device, &rules, &[(Keepalive, 1.0)]), Ok(Vec::new()));
}
