//! `flowgate write`

use std::io::{self, Write};

use serde_json::json;

use super::operation::{Failed, Target};
use crate::control::{Operation, Reply};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// A tag that the device's `writable` list allows
    tag: String,
    /// A number, the name of a choice such as `closed`, or a text
    #[arg(allow_negative_numbers = true)]
    value: String,
    /// Print the result as on MQTT
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let config = args.target.file.load_lines()?;
    let operation = Operation::Write { tag: args.tag.clone(), value: args.value.clone() };
    let print = |reply| {
        let Reply::Written { value } = reply else { return Ok(()) };
        let (device, tag) = (&args.target.device, &args.tag);
        let text = match &value {
            _ if args.json => json!({ "ok": true, "value": value }).to_string(),
            serde_json::Value::Null => format!("{device} accepted {tag}"),
            serde_json::Value::String(text) => format!("{device} accepted {tag} = {text}"),
            value => format!("{device} accepted {tag} = {value}"),
        };
        Ok(writeln!(io::stdout(), "{text}")?)
    };
    let mut result = args.target.run(&config, operation, print).await;
    if let Err(error) = &mut result
        && let Some(Failed::Operation { error, message }) = error.downcast_mut()
        && error == "bad_value"
        && args.value.contains(',')
        && args.value.replace(',', ".").parse::<f64>().is_ok()
    {
        *message += "; write a decimal point, and no comma";
    }
    let failed = result.as_ref().err().and_then(|error| error.downcast_ref::<Failed>());
    if let Some((error, message)) = failed.filter(|_| args.json).map(Failed::parts) {
        let _ = writeln!(
            io::stdout(),
            "{}",
            json!({ "ok": false, "error": error, "message": message })
        );
    }
    result
}
