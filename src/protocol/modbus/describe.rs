//! Frames and exceptions in words.

use super::rtu::Frame;
use super::{ETP_COMMAND, ExceptionCode, Request, Response, Span, Table, pdu};

/// `exception 02 (illegal data address)`.
pub fn describe_exception(code: ExceptionCode) -> String {
    let number = u8::from(code);
    match code {
        ExceptionCode::Custom(_) => format!("exception {number:02X}"),
        _ => format!("exception {number:02X} ({})", code.to_string().to_lowercase()),
    }
}

/// A whole RTU frame, for traces.
pub fn describe(bytes: &[u8], is_request: bool) -> String {
    describe_frame(Frame::whole(bytes), is_request)
}

/// A whole Modbus TCP frame, for traces.
pub fn describe_tcp(bytes: &[u8], is_request: bool) -> String {
    describe_frame(bytes.get(super::tcp::HEADER..).and_then(Frame::bare), is_request)
}

fn describe_frame(frame: Option<Frame>, is_request: bool) -> String {
    let Some(frame) = frame else {
        return "not a Modbus frame".into();
    };
    let meaning = if is_request {
        pdu::decode_request(&frame.pdu).ok().and_then(|request| describe_request(&request))
    } else {
        pdu::decode_reply(&frame.pdu).and_then(|reply| match reply {
            Ok(response) => describe_response(&response),
            Err(code) => Some(describe_exception(code)),
        })
    };
    let meaning = meaning.unwrap_or_else(|| format!("function {}", frame.function()));
    format!("unit {}: {meaning}", frame.unit)
}

fn describe_request(request: &Request<'_>) -> Option<String> {
    let write = |table: Table, address: u16, count: usize, content: String| {
        format!("write {} = {content}", table.span(address, count as u16))
    };
    Some(match request {
        Request::WriteSingleCoil(at, on) => write(Table::Coil, *at, 1, bits(&[*on])),
        Request::WriteMultipleCoils(at, all) => write(Table::Coil, *at, all.len(), bits(all)),
        Request::WriteSingleRegister(at, word) => write(Table::Holding, *at, 1, words(&[*word])),
        Request::WriteMultipleRegisters(at, all) => {
            write(Table::Holding, *at, all.len(), words(all))
        }
        Request::ReadDeviceIdentification(..) => "read identification".into(),
        Request::Custom(ETP_COMMAND, data) => text(data),
        _ => format!("read {}", Span::read_by(request)?),
    })
}

fn describe_response(response: &Response) -> Option<String> {
    let wrote = |table: Table, address, count| format!("wrote {}", table.span(address, count));
    Some(match response {
        Response::ReadCoils(all) | Response::ReadDiscreteInputs(all) => {
            format!("bits {}", bits(all))
        }
        Response::ReadHoldingRegisters(all) | Response::ReadInputRegisters(all) => {
            format!("registers {}", words(all))
        }
        Response::WriteSingleCoil(at, _) => wrote(Table::Coil, *at, 1),
        Response::WriteMultipleCoils(at, count) => wrote(Table::Coil, *at, *count),
        Response::WriteSingleRegister(at, _) => wrote(Table::Holding, *at, 1),
        Response::WriteMultipleRegisters(at, count) => wrote(Table::Holding, *at, *count),
        Response::ReadDeviceIdentification(identity) => {
            let objects = identity.device_id_objects.iter().map(|object| text(&object.value));
            objects.collect::<Vec<_>>().join(" ")
        }
        Response::Custom(ETP_COMMAND, data) => text(data),
        _ => return None,
    })
}

fn words(words: &[u16]) -> String {
    words.iter().map(|word| format!("{word:04X}")).collect::<Vec<_>>().join(" ")
}

fn bits(bits: &[bool]) -> String {
    bits.iter().map(|on| if *on { '1' } else { '0' }).collect()
}

fn text(bytes: &[u8]) -> String {
    format!("\"{}\"", bytes.escape_ascii())
}
