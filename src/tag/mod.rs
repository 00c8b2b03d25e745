//! The normalised tag table: what drivers fill and outlets serve.

mod command;
mod definition;
mod deviation;
mod device;
mod identity;
mod quality;
mod readings;
mod scale;
mod standard;
mod table;
mod tags;
#[cfg(test)]
mod tests;
mod unit;
mod value;
mod view;

pub use command::{Command, Failure, Setpoint, WriteError};
pub use definition::{Access, Names, Rate, TagDef, Type, Unfit};
pub use deviation::Deviation;
pub use device::{Device, DeviceSpec, Exposure, LinkState, Moment};
pub use identity::Identity;
pub use quality::{Quality, Reason};
pub use readings::{Readings, Update};
pub use scale::Scale;
pub use standard::{Alarms, Measures, Standard, ValveMode};
pub use table::{Observation, Roster, Table};
pub use tags::{Tag, TagId, Tags};
pub use unit::{Quantity, Unit};
pub use value::{Value, printable};
pub use view::{Condition, Reading, View};
