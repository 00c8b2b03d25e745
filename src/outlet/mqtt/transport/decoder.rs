//! Bytes from a broker to packets. A message over the limit is passed over without being held.

use bytes::{Buf, Bytes, BytesMut};
use rumqttc::mqttbytes::{Error, check};
use rumqttc::{Packet, PacketType, Publish, qos};

/// A topic with its length, and a packet id.
const LONGEST_PREAMBLE: usize = 2 + u16::MAX as usize + 2;

#[derive(Debug, PartialEq)]
pub enum Decoded {
    Packet(Packet),
    /// A message without its payload, which was too large.
    Oversize(Publish),
}

pub struct Decoder {
    pub input: BytesMut,
    max_payload: usize,
    /// How much of an oversize payload is still to come.
    skipping: usize,
}

impl Decoder {
    pub fn new(max_payload: usize) -> Self {
        Self { input: BytesMut::new(), max_payload, skipping: 0 }
    }

    pub fn is_between_packets(&self) -> bool {
        self.input.is_empty() && self.skipping == 0
    }

    /// `None` while the input is incomplete.
    pub fn decode(&mut self) -> Result<Option<Decoded>, Error> {
        let skipped = self.skipping.min(self.input.len());
        self.input.advance(skipped);
        self.skipping -= skipped;
        let limit = self.max_payload + LONGEST_PREAMBLE;
        match check(self.input.iter(), limit) {
            Ok(_) => Packet::read(&mut self.input, limit).map(|p| Some(Decoded::Packet(p))),
            Err(Error::InsufficientBytes(_)) => Ok(None),
            Err(Error::PayloadSizeLimitExceeded(length)) => self.skip(length),
            Err(error) => Err(error),
        }
    }

    fn skip(&mut self, length: usize) -> Result<Option<Decoded>, Error> {
        let Some((&first, rest)) = self.input.split_first() else { return Ok(None) };
        if first >> 4 != PacketType::Publish as u8 {
            return Err(Error::PayloadSizeLimitExceeded(length));
        }
        let qos = qos(first >> 1 & 3)?;
        let length_bytes = rest.iter().take_while(|byte| **byte >= 0x80).count() + 1;
        let mut rest = rest.get(length_bytes..).unwrap_or_default();
        let topic = rest.try_get_u16().ok().and_then(|size| rest.split_at_checked(size.into()));
        let Some((topic, mut rest)) = topic else { return Ok(None) };
        let pkid = if qos as u8 == 0 { Ok(0) } else { rest.try_get_u16() };
        let Ok(pkid) = pkid else { return Ok(None) };
        let topic = str::from_utf8(topic).map_err(|_| Error::TopicNotUtf8)?.to_owned();
        self.skipping = 1 + length_bytes + length;
        let (dup, retain) = (first & 8 != 0, first & 1 != 0);
        Ok(Some(Decoded::Oversize(Publish {
            dup,
            qos,
            retain,
            topic,
            pkid,
            payload: Bytes::new(),
        })))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_oversize_message_is_named_and_passed_over_in_small_memory() {
        // A retained message at QoS 1 with a remaining length of 2^21, then a PINGRESP.
        let mut bytes = b"\x33\x80\x80\x80\x01\x00\x03a/b\x00\x0a".to_vec();
        bytes.resize(5 + (1 << 21), b'9');
        bytes.extend(b"\xd0\x00");
        let (mut decoder, mut found) = (Decoder::new(100), Vec::new());
        for piece in bytes[..20].chunks(1).chain(bytes[20..].chunks(4096)) {
            decoder.input.extend(piece);
            while let Some(decoded) = decoder.decode().unwrap() {
                found.push(decoded);
            }
            assert!(decoder.input.len() < 20);
        }
        let [Decoded::Oversize(message), Decoded::Packet(Packet::PingResp)] = &found[..] else {
            panic!("{found:?}");
        };
        assert_eq!((message.topic.as_str(), message.pkid, message.retain), ("a/b", 10, true));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn every_packet_uses_up_input(bytes in prop::collection::vec(
            prop_oneof![0..8u8, any::<u8>()], 0..64,
        )) {
            let mut decoder = Decoder::new(100);
            decoder.input.extend(&bytes);
            let packets = std::iter::from_fn(|| decoder.decode().ok()?).take(64).count();
            prop_assert!(packets <= bytes.len() / 2);
        }
    }
}
