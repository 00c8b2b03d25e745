//! What outlasts a reload or a restart of the gateway.

use std::time::Duration;

use flowgate::tag::Standard::*;
use tokio::time::sleep;

use crate::kinds::MODBUS;
use crate::plant::{Plant, SECOND};
use crate::support::{Fault, When, is_near};

fn two_floats(bus_keys: &str, poll: &str) -> String {
    let tags = "{ name = 'flow', address = 0, type = 'f32' }, \
                { name = 'temperature', address = 100, type = 'f32' }";
    let device =
        format!("name = 'd0'\ndriver = 'modbus'\naddress = 1\npoll = '{poll}'\ntag = [{tags}]");
    format!("{}[[bus.device]]\n{device}", MODBUS.bus(bus_keys))
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_is_still_on_its_way_is_never_taken_for_another() {
    for (change, delay) in (0..3).flat_map(|change| (0..20).map(move |step| (change, step * 40))) {
        let plant = Plant::new(&two_floats("", "100ms"));
        let flow = plant.process(0, |process| {
            (process.frozen, process.flow_percent) = (true, 40.0);
            process.flow()
        });
        sleep(SECOND * 15).await;
        plant.line.with(|line| line.set_lateness("d0", SECOND / 2));
        plant.inject("d0", Fault::Late, When::ONCE);
        sleep(Duration::from_millis(delay)).await;
        let plant = match change {
            0 => plant.reload(&two_floats("", "0ms")).await,
            1 => plant.reload(&two_floats("retries = 3", "0ms")).await,
            _ => plant.restart(&two_floats("", "0ms")).await,
        };
        let is_own = |tag, own| plant.good(0, tag).is_none_or(|value| is_near(value, own));
        let what = format!("change {change} after {delay} ms");
        plant
            .throughout(SECOND * 2, &what, || is_own(Flow, flow) && is_own(Temperature, 21.5))
            .await;
        assert!(plant.all_good(), "{what}");
        plant.lines.stop().await;
    }
}
