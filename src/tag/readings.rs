//! What one step of a driver learned.

use super::{Measures, Reason, TagId, Unit, Value};

#[derive(Debug, Clone, PartialEq)]
pub enum Update {
    Value(Value, Option<Unit>),
    Bad(Reason),
    /// The instrument has no such tag.
    Absent,
}

/// A driver reports the flow and the setpoint in the spelling that the instrument sends, absolute
/// or percent. The table computes the other from `full_scale`, and applies pinned units.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Readings {
    pub updates: Vec<(TagId, Update)>,
    /// Set during identification by an instrument that does not measure flow.
    pub measures: Option<Measures>,
    /// Set during identification where the range does not start at zero: the least and the
    /// greatest setpoint, in the unit that the driver takes an absolute setpoint in.
    pub setpoint_range: Option<(f64, f64)>,
    /// Set during identification where the reported setpoint moves in coarse steps: one step.
    pub setpoint_step: Option<f64>,
    /// The instrument was restarted, reconfigured or swapped: identify it anew.
    pub identify_again: bool,
    /// The driver's list of polls has changed.
    pub replan: bool,
}

impl Readings {
    /// A value without a unit, or in the fixed unit of its tag's definition.
    pub fn set(&mut self, tag: impl Into<TagId>, value: impl Into<Value>) {
        self.updates.push((tag.into(), Update::Value(value.into(), None)));
    }

    pub fn set_in(&mut self, tag: impl Into<TagId>, value: impl Into<Value>, unit: &Unit) {
        self.updates.push((tag.into(), Update::Value(value.into(), Some(unit.clone()))));
    }

    pub fn bad(&mut self, tag: impl Into<TagId>, reason: Reason) {
        self.updates.push((tag.into(), Update::Bad(reason)));
    }

    pub fn absent(&mut self, tag: impl Into<TagId>) {
        self.updates.push((tag.into(), Update::Absent));
    }

    /// The last update of a tag.
    pub fn get(&self, tag: impl Into<TagId>) -> Option<&Update> {
        let tag = tag.into();
        self.updates.iter().rev().find(|(id, _)| *id == tag).map(|(_, update)| update)
    }

    pub fn value(&self, tag: impl Into<TagId>) -> Option<&Value> {
        match self.get(tag)? {
            Update::Value(value, _) => Some(value),
            Update::Bad(_) | Update::Absent => None,
        }
    }
}
