//! A controller that sets its setpoint aside, for a reason that `valve_mode` cannot name, says so.

use flowgate::tag::Standard::{Flow, SetpointPercent, ValveMode};
use flowgate::tag::{Alarms, Quality, Reason, ValveMode as Mode};

use crate::kinds::{self, Kind};
use crate::plant::{Plant, SECOND};

const RAISED: (Alarms, Option<Quality>) =
    (Alarms::FUNCTION_CHECK, Some(Quality::Uncertain(Reason::FUNCTION_CHECK)));

fn state(plant: &Plant) -> (Alarms, Option<Quality>) {
    let view = plant.devices[0].view();
    (view.alarms(), view.reading(Flow).map(|flow| flow.quality))
}

async fn switched_on_as(kind: &Kind, variant: &str) -> Plant {
    let config = kind.config(1, "", "");
    let config: Vec<_> = config.lines().filter(|line| !line.starts_with("simulate")).collect();
    let plant = Plant::new(&format!("{}\nsimulate.variant = '{variant}'", config.join("\n")));
    let what = format!("{kind:?} as {variant} raises the alarm");
    plant
        .within(SECOND * 5, &what, || {
            assert_eq!(plant.good(0, Flow), None, "{what} before it shows a flow");
            state(&plant) == RAISED
        })
        .await;
    plant
}

#[tokio::test(start_paused = true)]
async fn the_flow_is_never_good_in_such_a_state() {
    for (kind, variant) in [
        (&kinds::BROOKS, "manual"),
        (&kinds::BURKERT_SERIAL, "safety_value"),
        (&kinds::BURKERT_SERIAL, "profile"),
        (&kinds::BURKERT_LIST_0, "calibration"),
        (&kinds::BURKERT_LIST_1, "calibration"),
        (&kinds::MILLENNIUM_DPP, "ml212-manual"),
        (&kinds::MILLENNIUM_DPP, "ml212-safety"),
        (&kinds::MILLENNIUM_MODBUS, "ml212-manual"),
        (&kinds::MILLENNIUM_MODBUS, "ml212-safety"),
    ] {
        let plant = switched_on_as(kind, variant).await;
        plant.throughout(SECOND * 3, variant, || state(&plant) == RAISED).await;
        assert_eq!(plant.good(0, ValveMode), Some(f64::from(Mode::Other as u8)), "{variant}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_burkert_in_safety_mode_takes_a_setpoint_but_gives_no_flow_until_control() {
    for kind in [&kinds::BURKERT_LIST_0, &kinds::BURKERT_LIST_1] {
        let plant = switched_on_as(kind, "safety").await;
        assert_eq!(plant.write(SetpointPercent, 50.0).await, Ok(()));
        plant.throughout(SECOND * 3, "the alarm stands", || state(&plant) == RAISED).await;
        assert_eq!(plant.process(0, |process| process.flow_percent), 0.0);

        assert_eq!(plant.write(ValveMode, Mode::Control).await, Ok(()));
        plant.within(SECOND / 4, "the alarm ends", || plant.all_good()).await;
        plant.shows(Flow, 10.0).await;
    }
}
