//! Transcripts. Most show only a frame's data field: see [`Rig::framed`].

mod framing;
mod function;
mod ranges;
mod reading;
mod resuming;
mod simulated;
mod writing;

use super::*;
use crate::driver::testing::Bench;
use crate::protocol::testing::hex;
use crate::protocol::to_hex;
use crate::tag::{TagId, Unit, Update, Value};

/// A controller for 2 ln/min of N2 that takes its setpoint from the line.
const SURVEY: &str = "
    > 04 01 21 0120
    < 02 01 21 3E80
    > 04 01 A1 0121 82 0104 C3 014D 84 010E E5 01710A 86 0114 67 017F07
    < 02 01 A1 3E80 82 00 C3 40000000 84 03 E5 0A 4E322020202020202020 86 00 67 07 6C6E2F6D696E20
    > 04 F1 E1 716300 62 716506 72 43 7241
    < 02 F1 E1 00 4D31353231303633344100 62 06 56382E333700 72 43 009DDDDD
    > 04 71 61 716200
    < 02 71 61 00 462D32303143562D354B302D4141442D33332D5600
    > 04 68 C1 6841 E2 686704 03 6808
    < 02 68 C1 444A6E18 E2 04 6D6C6E20 03 01
    > 04 A1 C1 2147 42 2156 73 83 7302 04 7317
    < 02 A1 C1 41FE4FBF 42 00000000 73 83 07 04 00
    > 04 73 01 730A
    < 00 04 05";

/// Measure, setpoint, capacity and alarm info.
const FAST: &str = "> 04 01 A1 0120 A2 0121 C3 014D 04 0114";

/// A binary driver for node 3.
struct Rig {
    bench: Bench,
    sequence: u8,
}

impl Rig {
    fn new(config: &str) -> Self {
        let bench = Bench::new(&FAMILIES[0], &format!("address = 3\n{config}")).unwrap();
        Self { bench, sequence: 0 }
    }

    async fn surveyed(config: &str, script: &str) -> Self {
        let mut rig = Self::new(config);
        rig.identify(script).await;
        rig
    }

    async fn controller() -> Self {
        Self::surveyed("", SURVEY).await
    }

    /// Wraps each line's data field in a binary frame, counting sequence numbers.
    fn framed(&mut self, script: &str) -> String {
        let frame = |line: &str| {
            let (direction, data) = line.split_at(1);
            if direction == ">" {
                self.sequence += if self.sequence == 0x0F { 2 } else { 1 };
            }
            let data = hex(data);
            let body = to_hex(&[&[self.sequence, 3, data.len() as u8], &data[..]].concat());
            format!("{direction} 10 02 {} 10 03\n", body.replace("10", "10 10"))
        };
        script.lines().map(str::trim).filter(|line| !line.is_empty()).map(frame).collect()
    }

    async fn identify(&mut self, script: &str) -> Readings {
        let script = self.framed(script);
        self.bench.identify(&script).await.unwrap()
    }

    async fn poll(&mut self, tag: impl Into<TagId>, script: &str) -> Result<Readings, Error> {
        let script = self.framed(script);
        self.bench.poll(tag, &script).await
    }

    async fn fast(&mut self, reply: &str) -> Readings {
        self.poll(Standard::FlowPercent, &format!("{FAST}\n< {reply}")).await.unwrap()
    }

    async fn write(&mut self, command: Command, script: &str) -> Result<Readings, Error> {
        let script = self.framed(script);
        self.bench.write(command, &script).await
    }

    fn polls(&self, tag: impl Into<TagId>) -> bool {
        let tag = tag.into();
        self.bench.driver.polls().iter().any(|poll| poll.tags.contains(&tag))
    }
}

#[track_caller]
fn assert_refused(result: Result<Readings, Error>, reason: &str) {
    assert!(matches!(&result, Err(Error::Refused(why)) if why.contains(reason)), "{result:?}");
}

fn quantity(value: f32, unit: &str) -> Update {
    Update::Value(Value::F32(value), Some(Unit::named(unit)))
}

#[test]
fn the_address_is_checked_and_128_needs_its_own_line() {
    for wrong in ["address = 0", "address = 129", "address = -3", "framing = 'hex'"] {
        assert!(Bench::new(&FAMILIES[0], wrong).is_err(), "{wrong}");
    }
    let node = |node| Node { node, framing: propar::Framing::Binary };
    assert!(node(128).needs_own_line().is_some() && node(3).needs_own_line().is_none());
}

#[test]
fn the_catalogue_has_all_parameters_and_guards_the_secured_ones() {
    assert_eq!(CATALOGUE.entries().len(), 331);
    for entry in CATALOGUE.entries() {
        assert!(propar::Parameter::parse(&entry.source).is_some(), "{}", entry.source);
        assert!(entry.def.access.service || !entry.source.contains("secured"), "{}", entry.source);
    }
}

#[test]
fn whatever_is_configured_no_chain_outgrows_a_message() {
    let mut tags = Tags::new(Duration::ZERO, Duration::ZERO);
    for entry in CATALOGUE.entries() {
        tags.add(entry.def.clone());
    }
    let extras: Vec<_> = tags.extras().filter_map(Extra::of).collect();
    let steps = plan::steps(&tags, &extras, &Profile::default());
    for step in &steps {
        let queries = propar::Group::chain(step.chain.iter().map(|p| (p.process, p.query(0))));
        assert!(propar::Message::Read(queries).encode().len() <= 64, "{step:?}");
        assert!(step.chain.longest_reply_data() <= 64 || step.chain.iter().len() == 1, "{step:?}");
    }
    for extra in extras {
        let places = steps.iter().filter(|step| step.tags.contains(&extra.tag)).count();
        assert_eq!(places, usize::from(extra.readable), "{extra:?}");
    }
}

#[track_caller]
fn assert_not_shown(result: Result<Readings, Error>, words: &str) {
    assert!(matches!(&result, Err(Error::NotShown(why)) if why.contains(words)), "{result:?}");
}
