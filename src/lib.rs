//! Flowgate polls flow meters and controllers on serial lines and serves them as Modbus TCP
//! registers and MQTT topics.
//!
//! The product is the `flowgate` binary. This library exists for its tests and is not an API.
#![doc(hidden)]

pub mod bus;
pub mod cli;
pub mod config;
pub mod control;
pub mod daemon;
pub mod driver;
pub mod failsafe;
pub mod input;
pub mod outlet;
pub mod protocol;
pub mod scan;
pub mod sim;
pub mod status;
pub mod tag;
pub mod write;
