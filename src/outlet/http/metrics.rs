//! `/metrics`, collected at each scrape from the table and the status.

use std::fmt;

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge, Histogram};
use prometheus_client::registry::Registry;

use super::State;
use super::json::Snapshot;
use crate::outlet::Services;
use crate::status::{BusFigures, RESPONSE_BOUNDS};
use crate::tag::{Alarms, Condition, Failure, Names, Quality, Reading, Standard, Value};

/// Each is listed from the start: a counter that first appears at 1 shows no increase.
const FAILURES: [Failure; 10] = {
    use Failure::*;
    [
        UnknownTag,
        NotWritable,
        BadValue,
        OutOfRange,
        Offline,
        Rejected,
        Unconfirmed,
        Superseded,
        Expired,
        Busy,
    ]
};

pub async fn scrape(shared: State) -> Result<impl IntoResponse, StatusCode> {
    let mut registry = Registry::with_prefix("flowgate");
    registry.register_collector(Box::new(Metrics(shared.services.clone())));
    // A thousand instruments take long enough to delay the Modbus clients of this thread.
    let text = tokio::task::spawn_blocking(move || {
        let mut text = String::new();
        prometheus_text::encode(&mut text, &registry).ok().map(|()| text)
    });
    let text = text.await.ok().flatten().ok_or(StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}

struct Metrics(Services);

impl fmt::Debug for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Metrics")
    }
}

impl Collector for Metrics {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let out = &mut Families(encoder);
        let version = [([("version", env!("CARGO_PKG_VERSION"))], 1.0)];
        out.add(Gauge, "build_info", "The gateway's version.", version)?;
        self.devices(out)?;
        self.buses(out)?;
        self.clients(out)?;
        self.broker(out)
    }
}

struct Families<'a>(DescriptorEncoder<'a>);

impl Families<'_> {
    fn add<'l, const N: usize>(
        &mut self,
        kind: MetricType,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = ([(&'l str, &'l str); N], f64)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, kind)?;
        for (labels, value) in samples {
            let mut sample = family.encode_family(&labels)?;
            match kind {
                Counter => sample.encode_counter::<NoLabelSet, _, u64>(&(value as u64), None)?,
                _ => sample.encode_gauge(&value)?,
            }
        }
        Ok(())
    }
}

impl Metrics {
    fn devices(&self, out: &mut Families<'_>) -> fmt::Result {
        let roster = self.0.table.roster();
        let all: Vec<_> = roster.devices().iter().map(|d| (&d.spec, Snapshot::of(d))).collect();
        let up = all.iter().map(|(spec, now)| {
            ([("device", &*spec.name), ("bus", &*spec.bus)], now.condition.is_online().into())
        });
        out.add(Gauge, "device_up", "1 while the instrument answers.", up)?;
        let wrong = all.iter().map(|(spec, now)| {
            ([("device", &*spec.name)], (now.condition == Condition::WrongInstrument).into())
        });
        out.add(Gauge, "device_wrong_instrument", "1 while it does not match `expect`.", wrong)?;
        let identities = all.iter().map(|(spec, now)| {
            let text = |tag: Standard| {
                let found = now.readings.iter().find(|(known, ..)| known.id == tag.into());
                (tag.name(), found.and_then(|(.., r)| r.held.as_ref()?.as_text()).unwrap_or(""))
            };
            let (model, serial) = (text(Standard::Model), text(Standard::SerialNumber));
            ([("device", &*spec.name), ("driver", spec.driver), model, serial], 1.0)
        });
        out.add(Gauge, "device_info", "The instrument's identity, as last read.", identities)?;
        let ages = roster.devices().iter().filter_map(|device| {
            Some(([("device", &*device.spec.name)], device.view().reply_age()?.as_secs_f64()))
        });
        out.add(Gauge, "device_reply_age_seconds", "Time since the last reply.", ages)?;
        if let Names::Flags(flags) = &Standard::Alarms.def().names {
            let alarms = all.iter().flat_map(|(spec, now)| {
                flags.iter().map(|(bit, name)| {
                    let is_raised = now.alarms.has(Alarms(1 << bit));
                    ([("device", &*spec.name), ("alarm", name.as_str())], is_raised.into())
                })
            });
            out.add(Gauge, "device_alarm", "1 while the alarm is raised.", alarms)?;
        }
        let tags = all.iter().flat_map(|(spec, now)| {
            now.readings.iter().map(|(_, tag, r)| (("device", &*spec.name), ("tag", *tag), r))
        });
        let values = tags.clone().filter_map(|(device, tag, reading)| {
            let unit = reading.unit.as_ref().map_or("", |unit| unit.name());
            Some(([device, tag, ("unit", unit)], number(reading)?))
        });
        out.add(Gauge, "tag_value", "A numeric tag's value; absent while it is bad.", values)?;
        let qualities = tags.map(|(device, tag, reading)| match reading.quality {
            Quality::Good => ([device, tag], 2.0),
            Quality::Uncertain(_) => ([device, tag], 1.0),
            Quality::Bad(_) => ([device, tag], 0.0),
        });
        out.add(Gauge, "tag_quality", "2 good, 1 uncertain, 0 bad.", qualities)
    }

    fn buses(&self, out: &mut Families<'_>) -> fmt::Result {
        type Figure = (MetricType, &'static str, &'static str, fn(&BusFigures) -> f64);
        #[rustfmt::skip]
        const FIGURES: [Figure; 7] = [
            (Gauge, "bus_open", "1 while the port is open.", |f| f.open.into()),
            (Gauge, "bus_load_ratio", "The share of recent time spent in exchanges.", |f| f.load),
            (Counter, "bus_refusals", "Answers that were refusals.", |f| f.refused as f64),
            (Counter, "bus_dropped_frames", "Late, foreign or unasked frames.", |f| f.dropped_frames as f64),
            (Counter, "bus_missed_polls", "Polls skipped for lack of time.", |f| f.missed_polls as f64),
            (Counter, "bus_port_losses", "Times that the port was lost.", |f| f.port_losses as f64),
            (Counter, "bus_panics", "Times that the line's task was restarted.", |f| f.panics as f64),
        ];
        let buses = self.0.status.buses.load_full();
        let all: Vec<_> =
            buses.iter().map(|b| (("bus", &*b.name), b.figures.lock().clone())).collect();
        for (kind, name, help, figure) in FIGURES {
            out.add(kind, name, help, all.iter().map(|(bus, figures)| ([*bus], figure(figures))))?;
        }
        let exchanges = all.iter().flat_map(|(bus, f)| {
            [("answered", f.answered), ("silent", f.silent), ("corrupt", f.corrupt)]
                .map(|(outcome, count)| ([*bus, ("outcome", outcome)], count as f64))
        });
        out.add(Counter, "bus_exchanges", "Requests to instruments.", exchanges)?;
        let help = "From a request's first byte to its reply's last.";
        let mut family = out.0.encode_descriptor("bus_response_seconds", help, None, Histogram)?;
        for (bus, figures) in &all {
            let (counts, sum) = (figures.response_counts, figures.response_sum.as_secs_f64());
            let buckets: Vec<_> =
                RESPONSE_BOUNDS.into_iter().chain([f64::MAX]).zip(counts).collect();
            let (labels, count) = ([*bus], counts.iter().sum());
            family
                .encode_family(&labels)?
                .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
        }
        Ok(())
    }

    fn clients(&self, out: &mut Families<'_>) -> fmt::Result {
        let status = &self.0.status;
        let counts = status.writes.lock().by_outcome.clone();
        let writes = FAILURES.map(Failure::name).into_iter().chain(["ok"]).map(|outcome| {
            ([("outcome", outcome)], counts.get(outcome).copied().unwrap_or(0) as f64)
        });
        out.add(Counter, "writes", "Tags written, or refused.", writes)?;
        let (clients, tallies) = (status.clients.list(), status.clients.tallies.lock().clone());
        let connected = tallies.keys().map(|outlet| {
            ([("outlet", *outlet)], clients.iter().filter(|c| c.outlet == *outlet).count() as f64)
        });
        out.add(Gauge, "clients", "Open connections.", connected)?;
        let connections = tallies.iter().flat_map(|(outlet, t)| {
            [("accepted", t.accepted), ("refused", t.refused), ("evicted", t.evicted)]
                .map(|(outcome, count)| ([("outlet", *outlet), ("outcome", outcome)], count as f64))
        });
        out.add(Counter, "connections", "What became of clients' connections.", connections)
    }

    fn broker(&self, out: &mut Families<'_>) -> fmt::Result {
        let Some(broker) = self.0.status.broker.lock().clone() else { return Ok(()) };
        #[rustfmt::skip]
        let figures = [
            (Gauge, "broker_connected", "1 while the MQTT broker is connected.", broker.connected.into()),
            (Counter, "broker_connections", "Connections made to the broker.", broker.connections),
            (Counter, "broker_published", "Messages published.", broker.published),
            (Gauge, "broker_buffered_samples", "Samples that wait on disk.", broker.buffered),
            (Counter, "broker_dropped_samples", "Samples that the buffer lost.", broker.dropped),
            (Counter, "broker_store_errors", "Failed reads and writes of the buffer.", broker.store_errors),
        ];
        figures.into_iter().try_for_each(|(kind, name, help, value)| {
            out.add(kind, name, help, [([("broker", &*broker.address)], value as f64)])
        })
    }
}

/// Widens by way of the shortest decimal, so that 0.8502 does not become 0.8501999974.
fn number(reading: &Reading) -> Option<f64> {
    match reading.value()? {
        Value::F32(narrow) => narrow.to_string().parse().ok(),
        value => value.as_f64(),
    }
}
