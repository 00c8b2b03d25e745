//! Books how a client's write ended: in the audit log, in the table and with the failsafe.

use std::sync::Arc;

use super::Route;
use crate::failsafe::ClientWrite;
use crate::status::{AuditLine, Status};
use crate::tag::{Command, Failure, WriteError};

pub struct Record {
    pub route: Arc<Route>,
    pub status: Arc<Status>,
    /// For each tag written, its line, and its command if it needs the instrument.
    pub lines: Vec<(AuditLine, Option<Command>)>,
}

impl Record {
    /// The first `accepted` commands were applied. The error that it gives back says so.
    pub fn conclude(
        self,
        accepted: usize,
        result: Result<(), WriteError>,
    ) -> Result<(), WriteError> {
        let named =
            self.lines.iter().filter_map(|(line, command)| Some((line.tag(), command.clone()?)));
        let (mut names, commands): (Vec<_>, Vec<_>) = named.unzip();
        let stopped_at = names.get(accepted).copied();
        names.truncate(accepted);
        let result = result.map_err(|error| match names.join(", ") {
            applied if applied.is_empty() => error,
            applied => {
                error.failure.because(format!("{}; applied before it: {applied}", error.message))
            }
        });
        let error = result.as_ref().err();
        if let Some(failsafe) = &self.route.failsafe {
            failsafe.client_wrote(&ClientWrite {
                commands: &commands,
                accepted,
                failure: error.map(|error| error.failure),
            });
        }
        self.route.device.set_last_write(error.map_or(0, |error| error.failure.code()));
        // What follows a command that failed was never sent, so it is not in doubt.
        let skipped = error.zip(stopped_at).map(|(error, name)| {
            let is_unsure = error.failure == Failure::Unconfirmed;
            let failure = if is_unsure { Failure::Offline } else { error.failure };
            failure.because(format!("not sent, since {name} failed before it"))
        });
        let mut passed = 0;
        for (line, command) in self.lines {
            let error = match command {
                _ if passed > accepted => skipped.as_ref(),
                Some(_) if passed == accepted => error,
                _ => error.filter(|_| accepted == 0),
            };
            passed += usize::from(command.is_some());
            line.record(&self.status, error);
        }
        result
    }
}
