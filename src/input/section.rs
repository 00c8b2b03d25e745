//! One table of a TOML file, read strictly.
//!
//! The parsed tree is kept, with its spans, rather than deserialized whole: that lets the config
//! and a driver each read their own keys of one table, and lets any later check point at a key.

use std::fmt::Display;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::{self, DeserializeOwned, Visitor};
use serde::{Deserialize, Deserializer};
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue, ValueDeserializer};

use super::{NamedFiles, Problem, Source, did_you_mean, toml_size};

#[derive(Clone)]
pub struct Section<'a> {
    source: &'a Arc<Source>,
    /// The file's tree, and the way through it to this table. A copy would double it at each level.
    root: Arc<DeTable<'a>>,
    path: Vec<Step>,
    span: Range<usize>,
    named_files: Arc<NamedFiles>,
}

#[derive(Clone)]
struct Step {
    key: String,
    /// In a list of tables.
    index: Option<usize>,
}

impl<'a> Section<'a> {
    /// The top level of a file.
    pub fn parse(source: &'a Arc<Source>) -> Result<Self, Problem> {
        match DeTable::parse(toml_size::affordable(source)?) {
            Ok(table) => Ok(Self {
                source,
                root: Arc::new(table.into_inner()),
                path: Vec::new(),
                span: 0..0,
                named_files: Arc::default(),
            }),
            Err(error) => Err(syntax_problem(source, &error)),
        }
    }

    pub fn source(&self) -> &'a Arc<Source> {
        self.source
    }

    /// The same for all tables of a file.
    pub fn named_files(&self) -> &NamedFiles {
        &self.named_files
    }

    pub fn has(&self, key: &str) -> bool {
        self.get(key).is_some()
    }

    /// For the top level.
    pub fn without(mut self, keys: &[&str]) -> Self {
        for key in keys {
            Arc::make_mut(&mut self.root).remove(*key);
        }
        self
    }

    /// Refuses the first key that is not among `known`.
    pub fn allow_only(&self, known: &[&[&str]]) -> Result<(), Problem> {
        let known = known.concat();
        let Some(key) =
            self.entries().map(|(key, _)| key).find(|key| !known.contains(&key.get_ref().as_ref()))
        else {
            return Ok(());
        };
        let mut problem = Problem::error(format!("unknown key `{}`", key.get_ref()));
        problem.help = did_you_mean(key.get_ref(), known);
        Err(problem.at(self.source, key.span()))
    }

    /// Reads the keys that are fields of the struct `T`, and leaves the others alone.
    pub fn read<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        let fields = fields_of::<T>();
        let own = self.entries().filter(|(key, _)| fields.contains(&key.get_ref().as_ref()));
        let table = own.map(|(key, value)| (key.clone(), value.clone())).collect();
        let value = Spanned::new(self.span.clone(), DeValue::Table(table));
        T::deserialize(ValueDeserializer::from(value)).map_err(|error| {
            let span = error.span().unwrap_or(self.span.clone());
            explain(error.message()).at(self.source, span)
        })
    }

    /// Reads a table that holds nothing but the fields of `T`.
    pub fn read_all<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        self.allow_only(&[fields_of::<T>()])?;
        self.read()
    }

    /// The table `[key]`.
    pub fn section(&self, key: &str) -> Result<Option<Self>, Problem> {
        let wrong =
            || self.problem(key, format!("`{key}` must be a table")).help(format!("write [{key}]"));
        self.get(key).map(|value| self.child(key, None, value).ok_or_else(wrong)).transpose()
    }

    /// The tables `[[key]]`.
    pub fn sections(&self, key: &str) -> Result<Vec<Self>, Problem> {
        let wrong = || {
            self.problem(key, format!("`{key}` must be a list of tables"))
                .help("write its header in double brackets: [[…]]")
        };
        match self.get(key).map(Spanned::get_ref) {
            None => Ok(Vec::new()),
            Some(DeValue::Array(items)) => items
                .iter()
                .enumerate()
                .map(|(at, item)| self.child(key, Some(at), item).ok_or_else(wrong))
                .collect(),
            Some(_) => Err(wrong()),
        }
    }

    /// An error at the value of `key`, or at the table's header where the key is missing.
    pub fn problem(&self, key: &str, message: impl Into<String>) -> Problem {
        let span = self.get(key).map_or(self.span.clone(), Spanned::span);
        Problem::error(message).at(self.source, span)
    }

    /// Points an error that has no place of its own at `key`.
    pub fn caused_by(&self, key: &str, cause: Problem) -> Problem {
        let mut problem = self.problem(key, cause.message);
        problem.help = cause.help;
        problem
    }

    /// The table's content without its layout, for comparing two configs.
    pub fn content(&self) -> toml::Table {
        let value = Spanned::new(
            self.span.clone(),
            DeValue::Table(self.table().cloned().unwrap_or_default()),
        );
        toml::Table::deserialize(ValueDeserializer::from(value)).unwrap_or_default()
    }

    fn table(&self) -> Option<&DeTable<'a>> {
        self.path.iter().try_fold(&*self.root, |table, Step { key, index }| {
            let value = table.get(key.as_str())?.get_ref();
            match index {
                Some(index) => value.as_array()?.get(*index)?.get_ref().as_table(),
                None => value.as_table(),
            }
        })
    }

    fn get(&self, key: &str) -> Option<&Spanned<DeValue<'a>>> {
        self.table()?.get(key)
    }

    fn entries(&self) -> impl Iterator<Item = (&Spanned<DeString<'a>>, &Spanned<DeValue<'a>>)> {
        self.table().into_iter().flatten()
    }

    fn child(&self, key: &str, index: Option<usize>, value: &Spanned<DeValue<'a>>) -> Option<Self> {
        value.get_ref().as_table()?;
        let mut child = Self { span: value.span(), ..self.clone() };
        child.path.push(Step { key: key.into(), index });
        Some(child)
    }
}

fn syntax_problem(source: &Arc<Source>, error: &toml::de::Error) -> Problem {
    let span = error.span().unwrap_or_default();
    let before = source.text.get(..span.start).unwrap_or_default();
    let from_line_start = source.text.get(before.rfind('\n').map_or(0, |at| at + 1)..);
    let line = from_line_start.and_then(|text| text.lines().next()).unwrap_or_default();
    let decimal_comma = |w: &[u8]| matches!(w, [b'0'..=b'9', b',', b'0'..=b'9']);
    let help = if line.contains(['“', '”', '„', '‘', '’']) {
        Some("use straight quotes: \"")
    } else if line.trim_start().starts_with("```") {
        Some("remove the ``` lines: they belong to the page that this was copied from")
    } else if line.contains('\u{a0}') {
        Some("this line holds a no-break space; type a plain one")
    } else if line.as_bytes().windows(3).any(decimal_comma) {
        Some("write a decimal point, not a comma")
    } else {
        None
    };
    let mut problem = Problem::error(error.message()).at(source, span);
    problem.help = help.map(String::from);
    problem
}

/// Rewords serde's messages for people who write configs.
fn explain(message: &str) -> Problem {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let first = quoted.next().unwrap_or_default();
    let noun = match message.split(' ').take(2).collect::<Vec<_>>().as_slice() {
        ["unknown", "variant"] => "value",
        ["unknown", "field"] => "key",
        ["missing", "field"] => {
            return Problem::error(format!("`{first}` is missing"))
                .help(format!("add `{first} = …`"));
        }
        _ => {
            let plain = [
                ("expected u8", "expected a whole number from 0 to 255"),
                ("expected u16", "expected a whole number from 0 to 65535"),
                ("expected u32", "expected a whole number, 0 or more"),
                ("expected usize", "expected a whole number, 0 or more"),
                ("expected f64", "expected a number"),
                (
                    "expected a duration",
                    "expected a duration with its unit, like \"250ms\" or \"2s\"",
                ),
                ("expected a sequence", "expected a list in brackets: […]"),
            ];
            let reworded = plain.iter().find(|(ending, _)| message.ends_with(ending));
            let text = reworded.map_or(message.into(), |(a, b)| message.replace(a, b));
            let mut problem = Problem::error(text);
            problem.help = is_needlessly_quoted(message).then(|| "remove the quotes".into());
            return problem;
        }
    };
    let mut problem = Problem::error(format!("unknown {noun} `{first}`"));
    problem.help = did_you_mean(first, quoted);
    problem
}

/// Whether serde complains of a number or a truth value that was written as text.
fn is_needlessly_quoted(message: &str) -> bool {
    let parts = message.strip_prefix("invalid type: string \"");
    match parts.and_then(|rest| rest.split_once("\", expected ")) {
        Some((text, "a boolean")) => text.parse::<bool>().is_ok(),
        Some((text, kind)) => kind.starts_with(['u', 'i', 'f']) && text.parse::<f64>().is_ok(),
        None => false,
    }
}

/// For `#[serde(default, deserialize_with = "parsed")]` on an optional value written as text.
pub fn parsed<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: Display>,
{
    String::deserialize(deserializer)?.parse().map(Some).map_err(de::Error::custom)
}

/// The keys that a struct adds to a table, for the strictness check and for the JSON Schema.
#[derive(Clone, Copy)]
pub struct Keys {
    pub names: fn() -> &'static [&'static str],
    pub schema: fn(&mut SchemaGenerator) -> Schema,
}

impl Keys {
    pub const NONE: Self = Self::of::<NoKeys>();

    pub const fn of<T: DeserializeOwned + JsonSchema>() -> Self {
        Self { names: fields_of::<T>, schema: T::json_schema }
    }
}

#[derive(Deserialize, JsonSchema)]
struct NoKeys {}

/// A derived `Deserialize` names its fields before it reads anything.
fn fields_of<T: DeserializeOwned>() -> &'static [&'static str] {
    struct Spy<'a>(&'a mut &'static [&'static str]);

    impl<'de> Deserializer<'de> for Spy<'_> {
        type Error = de::value::Error;

        fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
            Err(de::Error::custom("only the field names are wanted"))
        }

        fn deserialize_struct<V: Visitor<'de>>(
            self,
            _: &'static str,
            fields: &'static [&'static str],
            visitor: V,
        ) -> Result<V::Value, Self::Error> {
            *self.0 = fields;
            self.deserialize_any(visitor)
        }

        serde::forward_to_deserialize_any! {
            bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
            unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
        }
    }

    let mut fields: &[&str] = &[];
    let _ = T::deserialize(Spy(&mut fields));
    fields
}
