//! `flowgate read`

use std::io::{self, IsTerminal, Write};

use super::operation::{Failed, Target};
use super::table;
use crate::control::{Operation, Reply, TagValue};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// The tags to read; all when none is given
    tags: Vec<String>,
    /// Keep printing as values arrive, until Ctrl-C
    #[arg(short, long)]
    watch: bool,
    /// Print one JSON object per reading: each tag's name with its MQTT payload
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let config = args.target.file.load_lines()?;
    let operation = Operation::Read { tags: args.tags.clone(), watch: args.watch };
    let redraws = args.watch && !args.json && !args.target.trace && io::stdout().is_terminal();
    let print = |reply| {
        let Reply::Values { offline, tags } = reply else { return Ok(()) };
        let text = if args.json {
            let fields = tags.iter().map(|tag| (tag.name.clone(), tag.payload.clone()));
            fields.collect::<serde_json::Value>().to_string()
        } else {
            let note =
                offline.as_ref().filter(|_| args.watch).map(|why| format!("\noffline: {why}"));
            let table = table(&["TAG", "VALUE", "UNIT", "QUALITY", "TIME"], tags.iter().map(row));
            table + &note.unwrap_or_default() + if args.watch { "\n" } else { "" }
        };
        // A table without a single value would only bury the reason.
        if offline.is_none() || args.json || args.watch {
            writeln!(io::stdout(), "{}{text}", if redraws { "\x1b[H\x1b[J" } else { "" })?;
        }
        let bad = tags.iter().find(|tag| tag.text.is_none() && !args.tags.is_empty());
        match (offline, bad) {
            _ if args.watch => Ok(()),
            (Some(message), _) => {
                Err(Failed::Operation { error: "offline".into(), message }.into())
            }
            (None, Some(tag)) => {
                let message = format!("{} has no value: {}", tag.name, field(tag, "reason"));
                Err(Failed::Absent(message).into())
            }
            (None, None) => Ok(()),
        }
    };
    args.target.run(&config, operation, print).await
}

fn field<'a>(tag: &'a TagValue, key: &str) -> &'a str {
    tag.payload.get(key).and_then(serde_json::Value::as_str).unwrap_or_default()
}

fn row(tag: &TagValue) -> [String; 5] {
    let quality = match field(tag, "reason") {
        "" => field(tag, "quality").into(),
        reason => format!("{} ({reason})", field(tag, "quality")),
    };
    let value = match tag.text.as_deref() {
        None => "-",
        Some("") if tag.payload.get("value").is_some_and(serde_json::Value::is_array) => "none",
        Some(text) => text,
    };
    [tag.name.clone(), value.into(), field(tag, "unit").into(), quality, field(tag, "ts").into()]
}
