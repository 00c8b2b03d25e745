//! What is wrong with a file, where, and what to do about it.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};

use super::Source;
use crate::tag::printable;

/// In bytes. Beyond these, a file's own text would flood the log and the memory.
const LONGEST_LINE: usize = 4096;
const LONGEST_MESSAGE: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Debug, Clone)]
pub struct Problem {
    pub severity: Severity,
    pub message: String,
    pub help: Option<String>,
    place: Option<(Arc<Source>, Range<usize>)>,
}

impl Problem {
    pub fn error(message: impl Into<String>) -> Self {
        let message = shortened(&message.into()).into();
        Self { severity: Severity::Error, message, help: None, place: None }
    }

    /// The same place with another message.
    pub fn saying(&self, message: impl Into<String>) -> Self {
        Self { place: self.place.clone(), ..Self::error(message) }
    }

    /// Turns an error into a warning.
    pub fn warning(self) -> Self {
        Self { severity: Severity::Warning, ..self }
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(shortened(&help.into()).into()), ..self }
    }

    /// Adds the remedy that [`did_you_mean`] finds, if it finds one.
    pub fn suggest<'a>(self, word: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        Self { help: did_you_mean(word, known), ..self }
    }

    /// Points at a range of bytes in the source's text.
    pub fn at(self, source: &Arc<Source>, span: Range<usize>) -> Self {
        Self { place: Some((source.clone(), span)), ..self }
    }

    /// The problem on one line, for a log.
    pub fn summary(&self) -> String {
        let place = self.place.as_ref().map(|(source, span)| {
            format!("{}:{}: ", source.path.display(), source.line_number(span.start))
        });
        let help = self.help.as_ref().map(|help| format!(" ({help})"));
        let (place, help) = (place.unwrap_or_default(), help.unwrap_or_default());
        printable(&format!("{place}{}{help}", self.safe_message()))
    }

    /// The line's text and the span within it. `None` also if the line is too long to show.
    fn line(&self) -> Option<(&str, Range<usize>)> {
        let (source, span) = self.place.as_ref()?;
        let (before, after) = source.text.split_at_checked(span.start)?;
        let head = before.bytes().rev().take(LONGEST_LINE + 1).take_while(|b| *b != b'\n').count();
        let tail = after.bytes().take(LONGEST_LINE + 1).take_while(|b| *b != b'\n').count();
        let text = source.text.get(span.start - head..span.start + tail)?;
        let span = head..text.floor_char_boundary(head + span.len());
        (text.len() <= LONGEST_LINE).then_some((text, span))
    }

    /// A line that is too long to look through may hold one too.
    fn shows_secret(&self) -> bool {
        self.place.is_some() && self.line().is_none_or(|(text, _)| may_hold_secret(text))
    }

    /// A deserializer's message can quote the value: "invalid type: integer `1234`, expected …".
    fn safe_message(&self) -> String {
        match self.message.split_once(", expected ") {
            Some((found, expected)) if found.starts_with("invalid") && self.shows_secret() => {
                format!("expected {expected}")
            }
            _ => self.message.clone(),
        }
    }
}

/// Without its middle, if it is too long for a message.
pub fn shortened(text: &str) -> Cow<'_, str> {
    if text.len() <= LONGEST_MESSAGE {
        return text.into();
    }
    let kept = LONGEST_MESSAGE / 4;
    let (head, _) = text.split_at(text.floor_char_boundary(kept));
    let (_, tail) = text.split_at(text.ceil_char_boundary(text.len() - kept));
    format!("{head}…{tail}").into()
}

/// Judged by the line's text, misspelt keys included, since the line may not even parse.
fn may_hold_secret(line: &str) -> bool {
    let line = line.to_ascii_lowercase();
    let key = line.split('=').next().unwrap_or_default().trim();
    let is_secret =
        |secret: &&str| line.contains(*secret) || strsim::osa_distance(key, secret) <= 2;
    ["password", "passwd", "token", "access_code", "secret"].iter().any(is_secret)
        || (line.contains(':') && line.contains('@'))
        || key == "pwd"
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let level = if self.severity == Severity::Error { Level::ERROR } else { Level::WARNING };
        let mut group = Group::with_title(level.primary_title(self.safe_message()));
        if let Some((source, place)) = &self.place {
            let instead = |text: &'static str| (text, 0..text.len());
            let (text, span) = match self.line() {
                None => instead("(this line is too long to show)"),
                Some(_) if self.shows_secret() => instead("(this line may hold a secret)"),
                Some(line) => line,
            };
            let number = source.line_number(place.start);
            let snippet =
                Snippet::source(text).line_start(number).path(source.path.to_string_lossy());
            group = group.element(snippet.annotation(AnnotationKind::Primary.span(span)));
        }
        if let Some(help) = &self.help {
            group = group.element(Level::HELP.message(help));
        }
        f.write_str(&Renderer::plain().render(&[group]))
    }
}

impl std::error::Error for Problem {}

/// A remedy for an unknown word: the nearest known one, or else the choice, if that is short.
pub fn did_you_mean<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let known: Vec<_> = known.into_iter().collect();
    let word = shortened(word).to_lowercase();
    let likeness = |name: &str| strsim::jaro_winkler(&word, &shortened(name).to_lowercase());
    let rated = known.iter().rev().map(|name| (likeness(name), name));
    let (best, nearest) = rated.max_by(|a, b| a.0.total_cmp(&b.0))?;
    if best >= 0.8 {
        Some(format!("did you mean `{}`?", shortened(nearest)))
    } else {
        (known.len() <= 24).then(|| format!("use one of `{}`", known.join("`, `")))
    }
}
