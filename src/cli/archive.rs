//! `flowgate archive`

use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Map, Value};

use super::counted;
use super::operation::{Failed, Target};
use crate::control::{Operation, Reply};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// The logger to read, such as `events`; a wrong one lists those of the instrument
    kind: String,
    #[arg(long, value_enum, default_value_t = Format::Csv)]
    format: Format,
    /// The same as --format jsonl
    #[arg(long, conflicts_with = "format")]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Csv,
    /// JSON Lines: one object per record
    #[value(alias = "json")]
    Jsonl,
}

type Record = Map<String, Value>;

pub async fn run(args: Args) -> anyhow::Result<()> {
    let config = args.target.file.load_lines()?;
    let bus = args.target.find(&config, &[])?;
    let kinds = bus.devices.first().map_or(&[][..], |device| device.family.archives);
    if !kinds.contains(&args.kind.as_str()) {
        let message = match kinds {
            [] => "this instrument has no archive".into(),
            kinds => format!("this instrument's archives are: {}", kinds.join(", ")),
        };
        return Err(Failed::Usage(message).into());
    }
    let bar = if args.target.trace { ProgressBar::hidden() } else { ProgressBar::no_length() };
    bar.set_style(ProgressStyle::with_template("{bar:40} {pos}/{len} records, {eta} left")?);
    let as_json = args.json || args.format == Format::Jsonl;
    let (mut columns, mut damaged) = (Vec::new(), 0);
    let print = |reply| {
        let Reply::Records { records, total } = reply else { return Ok(()) };
        total.into_iter().for_each(|total| bar.set_length(total));
        bar.inc(records.len() as u64);
        damaged += records.iter().filter(|record| is_damaged(record)).count();
        let text = if as_json { json_lines(&records)? } else { csv_rows(&records, &mut columns)? };
        Ok(bar.suspend(|| io::stdout().write_all(&text))?)
    };
    let result =
        args.target.run(&config, Operation::Archive { kind: args.kind.clone() }, print).await;
    bar.finish_and_clear();
    result?;
    writeln!(io::stderr(), "{}", counted(bar.position(), "record"))?;
    if damaged > 0 {
        let damaged = counted(damaged as u64, "record");
        let message =
            format!("wrong checksum in {damaged}, marked `failed` and left without values");
        return Err(Failed::Absent(message).into());
    }
    Ok(())
}

fn is_damaged(record: &Record) -> bool {
    record.get("checksum").is_some_and(|verdict| verdict == "failed")
}

fn json_lines(records: &[Record]) -> anyhow::Result<Vec<u8>> {
    let mut text = Vec::new();
    for record in records {
        serde_json::to_writer(&mut text, record)?;
        text.push(b'\n');
    }
    Ok(text)
}

/// Writes a header first, and again wherever the columns change.
fn csv_rows(records: &[Record], columns: &mut Vec<String>) -> anyhow::Result<Vec<u8>> {
    let mut writer = csv::WriterBuilder::new().flexible(true).from_writer(Vec::new());
    for record in records {
        if !record.keys().all(|key| columns.contains(key)) {
            *columns = record.keys().cloned().collect();
            writer.write_record(&*columns)?;
        }
        writer.write_record(
            columns.iter().map(|column| record.get(column).map(cell).unwrap_or_default()),
        )?;
    }
    Ok(writer.into_inner()?)
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => super::spreadsheet_text(text),
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_and_a_negative_number_stays_a_number() {
        let record =
            serde_json::json!({ "event": "=1+1", "flow": -2.5, "note": null, "unit": "a,b" });
        let text = csv_rows(&[record.as_object().unwrap().clone()], &mut Vec::new()).unwrap();
        assert_eq!(String::from_utf8(text).unwrap(), "event,flow,note,unit\n'=1+1,-2.5,,\"a,b\"\n");
    }
}
