//! The JSON that MQTT and HTTP share: a reading, a write, and a write's result.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};

use crate::tag::{Failure, Reading, TagDef, Type, Value, WriteError};

/// An `id` is sent back and remembered, so its size is bounded.
const LONGEST_ID: usize = 256;

/// `{"value":12.5,"unit":"Nml/min","quality":"good","ts":"2026-01-05T08:00:00.123Z"}`
#[derive(Serialize)]
pub struct Sample<'a> {
    pub value: Json,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<&'a str>,
    pub quality: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<&'a str>,
    pub ts: Option<String>,
}

impl<'a> Sample<'a> {
    pub fn of(def: &TagDef, reading: &'a Reading) -> Self {
        Self {
            value: reading.value().map(|value| def.to_json(value)).into(),
            unit: reading.unit.as_ref().map(|unit| unit.name()),
            quality: reading.quality.name(),
            reason: reading.quality.reason().map(|reason| reason.0),
            ts: reading.timestamp.and_then(timestamp),
        }
    }

    /// Without the tree that [`reading`] builds, which costs more than the text.
    pub fn to_text(&self) -> String {
        // Only a map with keys that are not text can fail.
        serde_json::to_string(self).unwrap_or_default()
    }
}

/// A [`Sample`] as part of a larger document.
pub fn reading(def: &TagDef, reading: &Reading) -> Json {
    json!(Sample::of(def, reading))
}

/// RFC 3339 in UTC, to the millisecond. `None` if the clock shows no such date.
pub fn timestamp(at: SystemTime) -> Option<String> {
    jiff::Timestamp::try_from(at).ok().map(|at| format!("{at:.3}"))
}

/// What a client asks to write.
#[derive(Debug, Clone, PartialEq)]
pub struct Set {
    /// The errors never repeat the payload, which may be a secret.
    pub value: Result<Value, WriteError>,
    /// To be sent back with the result.
    pub id: Option<Json>,
}

/// Serde refuses a key that is given twice.
#[derive(Deserialize)]
struct Envelope {
    value: Option<Json>,
    id: Option<Json>,
    expires: Option<Json>,
    unit: Option<Json>,
}

impl Set {
    /// Reads `12.5`, `closed`, `"closed"` or `{"value":12.5,"id":"any"}`. `kind` is the tag's type,
    /// if there is such a tag: to a text tag, a bare `007` is text.
    pub fn parse(payload: &[u8], kind: Option<Type>) -> Self {
        let Ok(text) = str::from_utf8(payload) else {
            return Self::refused("the payload is not text in UTF-8");
        };
        let text = text.trim_start_matches('\u{feff}').trim();
        let value = match text.chars().next() {
            None => Err(bad("the payload is empty")),
            Some('{') => return Self::from_object(text),
            Some(first) if kind == Some(Type::Text) && first != '"' => Ok(Value::Text(text.into())),
            Some(_) => serde_json::from_str(text).map_or_else(|_| bare(text), scalar),
        };
        Self { value, id: None }
    }

    pub fn refused(message: impl Into<String>) -> Self {
        Self { value: Err(bad(message)), id: None }
    }

    fn from_object(text: &str) -> Self {
        let Ok(Envelope { value, id, expires, unit }) = serde_json::from_str(text) else {
            return Self::refused(r#"the payload is not valid JSON like {"value":12.5}"#);
        };
        if id.as_ref().is_some_and(|id| id.to_string().len() > LONGEST_ID) {
            return Self::refused(format!("`id` is longer than {LONGEST_ID} bytes"));
        }
        let value = match (value, unit) {
            (None, _) => Err(bad("the object has no `value`")),
            // Passing over it would write 5 l/min as 5 ml/min.
            (_, Some(_)) => {
                Err(bad("`unit` is not converted: leave it out and use the tag's unit"))
            }
            (Some(value), None) => check_expiry(expires).and_then(|()| scalar(value)),
        };
        Self { value, id }
    }
}

fn check_expiry(expires: Option<Json>) -> Result<(), WriteError> {
    let Some(expires) = expires else { return Ok(()) };
    match expires.as_str().and_then(|text| text.parse::<jiff::Timestamp>().ok()) {
        None => Err(bad("`expires` must be a time like 2026-01-05T08:00:00Z")),
        Some(time) if time > jiff::Timestamp::now() => Ok(()),
        Some(_) => Err(Failure::Expired.because("the command arrived after its `expires`")),
    }
}

/// What is not JSON: a word, or a number such as `+5` or `.5`. The tag decides whether it will do.
fn bare(text: &str) -> Result<Value, WriteError> {
    let number = text.parse().ok().filter(|number: &f64| number.is_finite());
    Ok(number.map_or_else(|| Value::Text(text.into()), Value::F64))
}

fn scalar(json: Json) -> Result<Value, WriteError> {
    let value = match json {
        Json::Bool(value) => Some(Value::Bool(value)),
        Json::String(text) => Some(Value::Text(text.into())),
        Json::Number(number) => {
            number.as_i128().map(Value::Int).or(number.as_f64().map(Value::F64))
        }
        Json::Null | Json::Array(_) | Json::Object(_) => None,
    };
    value.ok_or_else(|| bad("the value must be a number, a word, true or false"))
}

fn bad(message: impl Into<String>) -> WriteError {
    Failure::BadValue.because(message)
}

/// `{"ok":true,"value":12.5,"id":"any"}` or `{"ok":false,"error":"busy","message":"…","id":"any"}`
pub fn result(outcome: &Result<Json, WriteError>, id: Option<&Json>) -> Json {
    let mut result = match outcome {
        Ok(value) => json!({ "ok": true, "value": value }),
        Err(error) => {
            json!({ "ok": false, "error": error.failure.name(), "message": error.message })
        }
    };
    if let (Some(fields), Some(id)) = (result.as_object_mut(), id) {
        fields.insert("id".into(), id.clone());
    }
    result
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;
    use crate::tag::{Quality, Reason, Standard, Unit};

    fn setpoint(payload: &str) -> Result<Value, Failure> {
        let value = Set::parse(payload.as_bytes(), Some(Type::F32)).value;
        let admitted = value.and_then(|value| Ok(Standard::Setpoint.def().admit(&value)?));
        admitted.map_err(|error| error.failure)
    }

    #[test]
    fn a_bad_reading_has_a_reason_and_no_value() {
        let mut flow = Reading {
            held: Some(Value::F32(0.8502)),
            unit: Some(Unit::named("Nml/min")),
            quality: Quality::Good,
            timestamp: Some(SystemTime::UNIX_EPOCH + Duration::from_micros(1_767_600_000_120_900)),
        };
        assert_eq!(
            Sample::of(Standard::Flow.def(), &flow).to_text(),
            r#"{"value":0.8502,"unit":"Nml/min","quality":"good","ts":"2026-01-05T08:00:00.120Z"}"#
        );
        (flow.quality, flow.unit) = (Quality::Bad(Reason::STALE), None);
        assert_eq!(
            reading(Standard::Flow.def(), &flow).to_string(),
            r#"{"value":null,"quality":"bad","reason":"stale","ts":"2026-01-05T08:00:00.120Z"}"#
        );
    }

    #[test]
    fn a_number_may_be_bare_or_in_an_object() {
        for payload in ["12.5", " 12.5\n", "+12.5", "1.25e1", r#"{"value":12.5,"by":"me"}"#] {
            assert_eq!(setpoint(payload), Ok(Value::F32(12.5)), "{payload}");
        }
        let largest = Set::parse(b"18446744073709551615", Some(Type::U64));
        assert_eq!(largest.value, Ok(u64::MAX.into()));
    }

    #[test]
    fn what_is_not_plainly_one_number_is_refused() {
        let twice = r#"{"value":1,"value":2}"#;
        let with_unit = r#"{"value":1,"unit":"l/s"}"#;
        for payload in [
            "{}", "1e999", "NaN", "inf", "12,5", "", "null", "[1]", "true", "1 2", twice, with_unit,
        ] {
            assert_eq!(setpoint(payload), Err(Failure::BadValue), "{payload}");
        }
    }

    #[test]
    fn a_text_tag_takes_the_payload_as_it_is() {
        for payload in ["007", "\"007\"", r#"{"value":"007"}"#] {
            let set = Set::parse(payload.as_bytes(), Some(Type::Text));
            assert_eq!(set.value, Ok(Value::text("007")), "{payload}");
        }
        assert!(Set::parse(b"", Some(Type::Text)).value.is_err());
    }

    #[test]
    fn a_command_can_name_its_own_deadline() {
        let until = |time| setpoint(&format!(r#"{{"value":1,"expires":"{time}"}}"#));
        assert_eq!(until("2999-01-01T00:00:00+01:00"), Ok(Value::F32(1.0)));
        assert_eq!(until("2001-01-01T00:00:00Z"), Err(Failure::Expired));
        assert_eq!(until("soon"), Err(Failure::BadValue));
    }

    #[test]
    fn the_id_comes_back_even_with_an_error() {
        let set = Set::parse(br#"{"id":7}"#, None);
        assert_eq!(
            result(&set.value.map(|_| Json::Null), set.id.as_ref()).to_string(),
            r#"{"ok":false,"error":"bad_value","message":"the object has no `value`","id":7}"#
        );
        assert_eq!(result(&Ok(json!(12.5)), None).to_string(), r#"{"ok":true,"value":12.5}"#);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn every_finite_number_arrives_as_it_was_sent(number in proptest::num::f32::NORMAL) {
            prop_assert_eq!(setpoint(&format!("{number:e}")), Ok(Value::F32(number)));
        }
    }
}
