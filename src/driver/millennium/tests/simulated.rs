//! Each driver against each variant of the simulator, with its whole catalogue.

use std::collections::BTreeSet;
use std::time::Duration;

use async_trait::async_trait;

use super::{bench, set, shown};
use crate::driver::testing::Bench;
use crate::driver::{Error, Line, Progress, Request, Scan, Wire, family};
use crate::protocol::Decoded;
use crate::sim::{self, Blueprint, Condition, Process};
use crate::tag::{Alarms, Command, Readings, Setpoint, Standard, Type, Value, ValveMode};

const DRIVERS: [&str; 3] = ["millennium-dpp", "millennium-htp", "millennium-modbus"];
const VARIANTS: [&str; 6] = ["ml210", "ml210-batch", "ml211", "ml211-short", "ml212", "ml3f1"];

struct Simulated {
    instrument: Box<dyn sim::Instrument>,
    process: Process,
    bytes: usize,
}

#[async_trait]
impl Wire for Simulated {
    async fn transact(
        &mut self,
        request: &Request,
        scan: Option<&mut Scan<'_>>,
    ) -> Result<(), Error> {
        let Decoded::Complete { frame: Some(reply), .. } =
            self.instrument.receive(&request.bytes, &mut self.process)
        else {
            return Err(Error::Silent);
        };
        assert!(reply.len() <= request.reply_len, "{} bytes", reply.len());
        self.bytes += request.bytes.len() + reply.len();
        let (scan, mut rest) = (scan.unwrap(), reply.as_slice());
        loop {
            match scan(rest) {
                Decoded::Complete { frame: true, .. } => return Ok(()),
                Decoded::Complete { len, .. } => rest = &rest[len..],
                other => panic!("{other:?} for {}", rest.escape_ascii()),
            }
        }
    }

    fn unanswered(&self, _: u64) -> Option<usize> {
        None
    }
}

struct Rig {
    bench: Bench,
    wire: Simulated,
}

impl Rig {
    async fn new(driver: &str, variant: &str, tags: &[&str]) -> Self {
        let keys =
            format!("address = 3\naccess_code = 4711\nsimulate = {{ variant = \"{variant}\" }}");
        let blueprint = Blueprint { device: &keys.parse().unwrap(), files: &[] };
        let instrument = (sim::model(driver).unwrap().build)(&blueprint).unwrap();
        let mut wire = Simulated { process: instrument.process(), instrument, bytes: 0 };
        let mut bench = bench(driver, &keys, tags);
        while bench.driver.identify(&mut Line(&mut wire), &mut Readings::default()).await.unwrap()
            == Progress::More
        {}
        Self { bench, wire }
    }

    async fn with_catalogue(driver: &str, variant: &str) -> Self {
        let entries = family(driver).unwrap().catalogue.entries();
        Self::new(
            driver,
            variant,
            &entries.iter().map(|entry| entry.def.name.as_str()).collect::<Vec<_>>(),
        )
        .await
    }

    /// Runs all polls, as after an identification. A refused one reports nothing.
    async fn read(&mut self) -> Readings {
        let mut out = Readings::default();
        for poll in self.bench.driver.polls().into_iter().rev() {
            let result = self.bench.driver.poll(poll.id, &mut Line(&mut self.wire), &mut out).await;
            assert!(matches!(result, Ok(()) | Err(Error::Refused(_))), "{result:?} for {poll:?}");
        }
        if out.replan { Box::pin(self.read()).await } else { out }
    }

    async fn write(&mut self, command: Command) -> Result<(), Error> {
        let (line, out) = (&mut Line(&mut self.wire), &mut Readings::default());
        match self.bench.driver.write(&command, line, out).await {
            Err(Error::NotShown(_)) => self.bench.driver.confirm(&command, line, out).await,
            result => result,
        }
    }

    async fn shown(&mut self, tag: &str) -> String {
        shown(&self.read().await, self.bench.tag(tag))
    }

    fn pass(&mut self, seconds: u64) {
        let Simulated { instrument, process, .. } = &mut self.wire;
        process.advance(Duration::from_secs(seconds));
        instrument.advance(Duration::from_secs(seconds), process);
    }
}

#[tokio::test]
async fn every_readable_tag_comes_from_some_variant_in_its_own_type() {
    for driver in DRIVERS {
        let entries = family(driver).unwrap().catalogue.entries().iter();
        let mut missing: BTreeSet<_> = entries
            .filter(|entry| entry.def.access.read)
            .map(|entry| entry.def.name.as_str())
            .collect();
        for variant in VARIANTS {
            let mut rig = Rig::with_catalogue(driver, variant).await;
            let out = rig.read().await;
            for tag in rig.bench.tags.extras() {
                let Some(value) = out.value(tag.id) else { continue };
                assert_eq!(tag.def.admit(value).as_ref(), Ok(value), "{driver} {}", tag.def.name);
                assert!(!value.to_string().contains("4711"), "{}", tag.def.name);
                missing.remove(tag.def.name.as_str());
            }
        }
        // These are longer than a Modbus reply.
        let too_long = if driver == "millennium-modbus" {
            vec!["command_list", "configuration"]
        } else {
            vec![]
        };
        assert_eq!(Vec::from_iter(missing), too_long, "{driver}");
    }
}

#[tokio::test]
async fn every_writable_tag_is_accepted_and_reads_back() {
    for driver in DRIVERS {
        for entry in family(driver)
            .unwrap()
            .catalogue
            .entries()
            .iter()
            .filter(|entry| entry.def.access.write)
        {
            let (def, name) = (&entry.def, entry.def.name.as_str());
            let mut rig = Rig::new(
                driver,
                "ml210-batch",
                &[name, "simulation"][..1 + usize::from(name != "simulation")],
            )
            .await;
            rig.write(set(&rig.bench, "simulation", true)).await.unwrap();
            let value = match def.kind {
                Type::Text if name == "clock" => Value::text("2030-02-03T04:05"),
                Type::Text if entry.source.ends_with("date") => Value::text("03/02/30 04:05"),
                Type::Text => Value::text("Ab"),
                Type::F32 | Type::F64 => def.admit(&Value::F64(12.5)).unwrap(),
                _ => def.admit(&Value::Int(1)).unwrap(),
            };
            assert_eq!(
                rig.write(set(&rig.bench, name, value.clone())).await,
                Ok(()),
                "{driver} {name}"
            );
            if def.access.read && !def.access.unrepeatable {
                assert_eq!(
                    rig.read().await.value(rig.bench.tag(name)),
                    Some(&value),
                    "{driver} {name}"
                );
            }
        }
    }
}

#[tokio::test]
async fn the_standard_tags_follow_the_process() {
    for (driver, variant) in
        DRIVERS.into_iter().flat_map(|driver| VARIANTS.map(|variant| (driver, variant)))
    {
        let mut rig = Rig::new(driver, variant, &[]).await;
        rig.wire.process = Process { total: 123_452.222, ..rig.wire.process.flowing(25.0) };
        let tags = [Standard::Flow, Standard::FullScale, Standard::Total];
        let out = rig.read().await;
        assert_eq!(
            tags.map(|tag| shown(&out, tag)),
            ["2.5 l/s", "10 l/s", "123452.222 l"],
            "{driver} {variant}"
        );
        rig.wire.process.other_unit = true;
        let out = rig.read().await;
        assert_eq!(
            tags.map(|tag| shown(&out, tag)),
            ["9 m3/h", "36 m3/h", "123.452222 m3"],
            "{driver} {variant}"
        );
        for (condition, alarms) in [
            (Condition::Failure, Alarms::FAILURE),
            (Condition::LowFlow, Alarms::LOW_FLOW),
            (Condition::HighFlow, Alarms::HIGH_FLOW),
            (Condition::EmptyPipe, Alarms::EMPTY_PIPE),
        ] {
            rig.wire.process.condition = condition;
            assert_eq!(rig.read().await.value(Standard::Alarms), Some(&alarms.into()));
        }
        rig.wire.process.not_a_number = true;
        assert!(!rig.read().await.value(Standard::Flow).unwrap().is_finite());
        rig.write(Command::ResetTotal).await.unwrap();
        assert_eq!((rig.wire.process.total, rig.wire.process.resets), (0.0, 1));
        assert!(!rig.read().await.identify_again);
        rig.wire.process.serial_number += 1;
        assert!(rig.read().await.identify_again);
    }
}

#[tokio::test]
async fn a_setpoint_lasts_while_it_is_refreshed_and_is_not_revived() {
    let mut rig = Rig::new("millennium-dpp", "ml212", &[]).await;
    let command = Command::Setpoint(Setpoint { percent: Some(40.0), absolute: Some(4.0) });
    rig.write(command.clone()).await.unwrap();
    for _ in 0..5 {
        rig.pass(8);
        assert_eq!(rig.shown("flow").await, "4 l/s");
    }
    rig.pass(11);
    assert_eq!(rig.read().await.value(Standard::ValveMode), Some(&ValveMode::Other.into()));
    rig.pass(8);
    assert_eq!(rig.shown("flow").await, "0 l/s");
    rig.write(command).await.unwrap();
    rig.pass(8);
    assert_eq!(rig.shown("flow").await, "4 l/s");
}

#[tokio::test]
async fn a_batch_runs_once_however_often_it_is_started() {
    for driver in ["millennium-dpp", "millennium-modbus"] {
        let tags = ["batch_start", "batch_stop", "batch_state", "batch_0_count"];
        let mut rig = Rig::new(driver, "ml3f1", &tags).await;
        for (tag, state) in [
            ("batch_start", "1"),
            ("batch_start", "1"),
            ("batch_stop", "2"),
            ("batch_stop", "2"),
            ("batch_start", "1"),
        ] {
            rig.write(set(&rig.bench, tag, true)).await.unwrap();
            assert_eq!(rig.shown("batch_state").await, state, "{driver} {tag}");
        }
        rig.pass(500);
        assert_eq!(
            [rig.shown("batch_state").await, rig.shown("batch_0_count").await],
            ["0", "101"]
        );
    }
}

#[tokio::test]
async fn every_logger_is_read_to_its_end() {
    for driver in DRIVERS {
        let Rig { mut bench, mut wire } = Rig::new(driver, "ml211", &[]).await;
        for (kind, expected) in [("data", 5), ("events", 3), ("min_max", 1), ("dynamic", 2)] {
            let (mut cursor, mut records) = (Some(0), Vec::new());
            while let Some(at) = cursor {
                let page = bench.driver.archive(kind, at, &mut Line(&mut wire)).await.unwrap();
                records.extend(page.records);
                cursor = page.next;
            }
            assert_eq!(records.len(), expected, "{driver} {kind}");
            assert!(records.iter().flatten().all(|(_, value)| value.is_some()), "{records:?}");
        }
    }
}

#[tokio::test]
async fn a_flow_sample_takes_the_documented_bytes() {
    for (driver, variant, expected) in [
        ("millennium-dpp", "ml210", 52),
        ("millennium-dpp", "ml212", 67),
        ("millennium-modbus", "ml210", 36),
        ("millennium-modbus", "ml212", 54),
        ("millennium-htp", "ml210", 109),
    ] {
        let mut rig = Rig::new(driver, variant, &[]).await;
        rig.read().await;
        let Rig { mut bench, mut wire } = rig;
        wire.bytes = 0;
        let polls = bench.driver.polls();
        for poll in polls.iter().filter(|poll| poll.every == polls[0].every) {
            bench
                .driver
                .poll(poll.id, &mut Line(&mut wire), &mut Readings::default())
                .await
                .unwrap();
        }
        assert_eq!(wire.bytes, expected, "{driver} {variant}");
    }
}
