//! Modbus: protocol data units, RTU framing, and values in registers.
//!
//! Clauses refer to the Modbus Application Protocol Specification V1.1b3.

mod describe;
pub mod order;
pub mod pdu;
pub mod rtu;
mod span;
pub mod tcp;
#[cfg(test)]
mod tests;

pub use describe::{describe, describe_exception, describe_tcp};
pub use order::Order;
pub use span::{Span, Table};
pub use tokio_modbus::{ExceptionCode, Request, Response};

/// A server's answer to a request.
pub type Reply = Result<Response, ExceptionCode>;

/// Function 8. Its requests and responses are `Custom`: a sub-function and a word of data.
pub const DIAGNOSTICS: u8 = 8;
/// The Millennium's function 110. Its requests and responses are `Custom`: ETP text.
pub const ETP_COMMAND: u8 = 110;
