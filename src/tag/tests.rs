use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::Standard::*;
use super::{
    Alarms as Alarm, Condition, Device, DeviceSpec, LinkState, Measures, Moment, Quality, Readings,
    Reason, Standard, Table, Tags, Unit, Value,
};

const LIFETIME: Duration = Duration::from_secs(1);

fn spec() -> DeviceSpec {
    DeviceSpec::new("argon", Tags::new(Duration::ZERO, Duration::ZERO))
}

fn store(device: &Arc<Device>, fill: impl FnOnce(&mut Readings)) {
    let mut readings = Readings::default();
    fill(&mut readings);
    device.store(readings, Moment::now(), |_| Some(LIFETIME));
}

/// An online device that has the tags that `fill` reports, and no others.
fn online_in(table: &Table, spec: DeviceSpec, fill: impl FnOnce(&mut Readings)) -> Arc<Device> {
    let device = table.new_device(spec);
    let mut readings = Readings::default();
    fill(&mut readings);
    device.connect(vec![(readings, Moment::now())], |_| Some(LIFETIME));
    device
}

fn online(spec: DeviceSpec, fill: impl FnOnce(&mut Readings)) -> Arc<Device> {
    online_in(&Table::default(), spec, fill)
}

/// A reading in one string: `5 Nl/min`, `bad stale` or `absent`.
fn shown(device: &Device, tag: Standard) -> String {
    let Some(reading) = device.view().reading(tag) else { return "absent".into() };
    match (reading.value(), reading.quality) {
        (Some(value), Quality::Good) => {
            format!("{value} {}", reading.unit.as_ref().map_or("", Unit::name))
        }
        (_, quality) => format!("{} {}", quality.name(), quality.reason().unwrap().0),
    }
}

fn quarter_of_twenty(out: &mut Readings) {
    out.set(FlowPercent, 25.0);
    out.set(SetpointPercent, 50.0);
    out.set_in(FullScale, 20.0f32, &Unit::named("Nl/min"));
    out.set_in(Total, 1.5, &Unit::named("Nl"));
}

#[test]
fn the_missing_spelling_comes_from_the_range() {
    let device = online(spec(), quarter_of_twenty);
    assert_eq!([Flow, Setpoint].map(|tag| shown(&device, tag)), ["5 Nl/min", "10 Nl/min"]);
    let device = online(spec(), |out| {
        out.set_in(Flow, 500.0f32, &Unit::named("Nml/min"));
        out.set_in(FullScale, 2.0f32, &Unit::named("Nl/min"));
    });
    let expected = ["25 %", "2000 Nml/min", "absent"];
    assert_eq!([FlowPercent, FullScale, Setpoint].map(|tag| shown(&device, tag)), expected);
}

#[test]
fn without_a_range_the_flow_is_in_percent_unless_the_config_gives_one() {
    let device = online(spec(), |out| out.set(FlowPercent, 25.0));
    assert_eq!([Flow, FullScale].map(|tag| shown(&device, tag)), ["25 %", "absent"]);
    let ranged = DeviceSpec { full_scale: "8 kg/h".parse().ok(), ..spec() };
    let device = online(ranged, |out| out.set(FlowPercent, 25.0));
    assert_eq!([Flow, FullScale].map(|tag| shown(&device, tag)), ["2 kg/h", "8 kg/h"]);
}

#[test]
fn a_pinned_unit_is_reached_or_the_tag_is_bad() {
    let pinned = |flow, total| DeviceSpec {
        flow_unit: Some(Unit::named(flow)),
        total_unit: Some(Unit::named(total)),
        ..spec()
    };
    let tags = [Flow, Setpoint, FullScale, Total, FlowPercent];
    let device = online(pinned("Nml/min", "Nml"), quarter_of_twenty);
    let expected = ["5000 Nml/min", "10000 Nml/min", "20000 Nml/min", "1500 Nml", "25 %"];
    assert_eq!(tags.map(|tag| shown(&device, tag)), expected);
    let device = online(pinned("Sml/min", "kg"), quarter_of_twenty);
    let bad = "bad unit_mismatch";
    assert_eq!(tags.map(|tag| shown(&device, tag)), [bad, bad, bad, bad, "25 %"]);
    assert_eq!(device.view().reading(Flow).unwrap().held, None);
}

#[test]
fn a_range_that_is_bad_or_zero_gives_no_flow() {
    let device = online(spec(), quarter_of_twenty);
    store(&device, |out| out.bad(FullScale, Reason::REFUSED));
    assert_eq!([Flow, FlowPercent].map(|tag| shown(&device, tag)), ["bad no_range", "25 %"]);
    store(&device, |out| out.set_in(FullScale, 0.0, &Unit::named("Nl/min")));
    assert_eq!(shown(&device, Flow), "bad no_range");
}

#[test]
fn alarms_decide_the_flow_s_quality() {
    let device = online(spec(), quarter_of_twenty);
    for (alarms, flow, condition) in [
        (Alarm::FAILURE | Alarm::EMPTY_PIPE, "bad instrument_failure", Condition::Failure),
        (Alarm::FUNCTION_CHECK, "uncertain function_check", Condition::Uncertain),
        (Alarm::OUT_OF_SPECIFICATION, "uncertain out_of_specification", Condition::Uncertain),
        (Alarm::EMPTY_PIPE, "uncertain empty_pipe", Condition::Uncertain),
        (Alarm::MAINTENANCE | Alarm::LOW_FLOW, "5 Nl/min", Condition::Good),
    ] {
        store(&device, |out| out.set(Alarms, alarms));
        assert_eq!((shown(&device, Flow).as_str(), device.view().condition()), (flow, condition));
        assert_eq!(shown(&device, Total), "1.5 Nl");
    }
}

#[test]
fn what_is_not_a_number_is_bad_and_so_is_what_overflows() {
    let device = online(spec(), quarter_of_twenty);
    for percent in [f64::NAN, f64::NEG_INFINITY, 1e300] {
        store(&device, |out| out.set(FlowPercent, percent));
        assert_eq!(shown(&device, Flow), "bad not_a_number");
    }
}

#[test]
fn nothing_from_before_an_outage_turns_good_again() {
    let device = online(spec(), quarter_of_twenty);
    device.set_link(LinkState::NoAnswer);
    assert_eq!(shown(&device, Total), "bad no_answer");
    assert_eq!(device.view().reading(Total).unwrap().held, Some(Value::F64(1.5)));
    device.set_link(LinkState::Online);
    assert_eq!(shown(&device, Total), "bad no_reading_yet");
}

#[tokio::test(start_paused = true)]
async fn a_value_goes_stale_and_observers_hear_of_it_once() {
    let table = Table::default();
    let device = online_in(&table, spec(), quarter_of_twenty);
    table.set_devices(vec![device.clone()]);
    let calls = Arc::new(AtomicUsize::new(0));
    let counter = calls.clone();
    let _observation = table.observe(move |_| {
        counter.fetch_add(1, Ordering::Relaxed);
    });
    let _ = tokio::time::timeout(LIFETIME * 9 / 10, table.watch_freshness()).await;
    assert_eq!((shown(&device, Flow).as_str(), calls.load(Ordering::Relaxed)), ("5 Nl/min", 0));
    let _ = tokio::time::timeout(LIFETIME * 5, table.watch_freshness()).await;
    assert_eq!((shown(&device, Flow).as_str(), calls.load(Ordering::Relaxed)), ("bad stale", 1));
    assert_eq!(device.view().condition(), Condition::NoAnswer);
}

#[tokio::test(start_paused = true)]
async fn a_step_of_the_wall_clock_moves_timestamps_and_nothing_else() {
    let hour = Duration::from_secs(3600);
    for wall in [Moment::now().wall + hour, Moment::now().wall - hour] {
        let device = online(spec(), |_| {});
        let mut readings = Readings::default();
        quarter_of_twenty(&mut readings);
        device.store(readings, Moment { wall, ..Moment::now() }, |_| Some(LIFETIME));
        tokio::time::advance(LIFETIME / 2).await;
        assert_eq!(device.view().reply_age(), Some(LIFETIME / 2));
        assert_eq!(device.view().reading(Flow).unwrap().timestamp, Some(wall));
        assert_eq!(shown(&device, Flow), "5 Nl/min");
        tokio::time::advance(LIFETIME).await;
        assert_eq!(shown(&device, Flow), "bad stale");
    }
}

#[test]
fn a_pressure_instrument_renames_the_flow_tags() {
    let device = online(spec(), |out| {
        out.measures = Some(Measures::Pressure);
        out.set(FlowPercent, 10.0);
    });
    let names: Vec<_> = device.view().readings().map(|(_, name, _)| name.to_owned()).collect();
    assert_eq!(names, ["pressure", "pressure_percent"]);
}

fn any_unit() -> impl Strategy<Value = Unit> {
    let amount = "([NS]?(ul|ml|cm3|l|m3|ft3|gal|impgal|bbl)|mg|g|kg|t|oz|lb)";
    proptest::string::string_regex(&format!("{amount}(/(s|min|h|d))?"))
        .unwrap()
        .prop_map(|text| text.parse().unwrap())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 2000, ..ProptestConfig::default() })]

    #[test]
    fn conversions_agree_with_each_other(a in any_unit(), b in any_unit(), c in any_unit()) {
        let near = |x: f64, y: f64| (x / y - 1.0).abs() < 1e-12;
        prop_assert_eq!(&Unit::named(a.name()), &a);
        prop_assert_eq!(a.factor_to(&b).is_some(), b.factor_to(&a).is_some());
        if let Some(there) = a.factor_to(&b) {
            prop_assert!(near(there * b.factor_to(&a).unwrap(), 1.0));
            prop_assert_eq!(a.is_rate(), b.is_rate());
            prop_assert_eq!(a.name().starts_with('N'), b.name().starts_with('N'));
            prop_assert_eq!(a.name().starts_with('S'), b.name().starts_with('S'));
            if let Some(onward) = b.factor_to(&c) {
                prop_assert!(near(there * onward, a.factor_to(&c).unwrap()));
            }
        }
    }
}
