//! Keeps the TOML parser's memory bounded. It holds every token of a file before it builds the
//! tables, which comes to 50 bytes for an empty line and to hundreds for `{},`.

use std::ops::Range;
use std::sync::Arc;

use toml_parser::lexer::TokenKind;

use super::{Problem, Source};

/// Room for some 50,000 devices.
const MOST_MEMORY: usize = 256 << 20;

const TOKEN_BYTES: usize = 48;
const VALUE_BYTES: usize = 200;
const BRACKET_BYTES: usize = 400;
/// A table within a table, which is copied with the table that holds it.
const NESTED_BYTES: usize = 800;

/// Fewer are not worth a copy of the text.
const MANY_EMPTY_LINES: usize = 10_000;

/// The text to parse. If it has many lines that say nothing, they are turned into spaces, which
/// make one token and leave every span where it is.
pub fn affordable(source: &Arc<Source>) -> Result<&str, Problem> {
    let text = if empty_lines(&source.text).nth(MANY_EMPTY_LINES).is_some() {
        source.without_empty_lines.get_or_init(|| blank(&source.text))
    } else {
        &source.text
    };
    let (mut memory, mut previous) = (0, TokenKind::Newline);
    for token in toml_parser::Source::new(text).lex() {
        memory += TOKEN_BYTES
            + match token.kind() {
                TokenKind::LeftSquareBracket if previous == token.kind() => 0,
                TokenKind::LeftSquareBracket => BRACKET_BYTES,
                TokenKind::LeftCurlyBracket | TokenKind::Dot => NESTED_BYTES,
                TokenKind::Equals | TokenKind::Comma => VALUE_BYTES,
                _ => 0,
            };
        previous = token.kind();
        if memory > MOST_MEMORY {
            let problem = Problem::error("this file has too many keys and values");
            let span = token.span().start()..token.span().end();
            return Err(problem.help("there is room for some 50,000 devices").at(source, span));
        }
    }
    Ok(text)
}

/// The lines with a comment at most, each with its line end. Those within a string are not lines.
fn empty_lines(text: &str) -> impl Iterator<Item = Range<usize>> {
    let mut start = Some(0);
    toml_parser::Source::new(text).lex().filter_map(move |token| match token.kind() {
        TokenKind::Newline => start.replace(token.span().end()).map(|at| at..token.span().end()),
        TokenKind::Whitespace | TokenKind::Comment => None,
        _ => {
            start = None;
            None
        }
    })
}

fn blank(text: &str) -> String {
    let mut blanked = String::with_capacity(text.len());
    for line in empty_lines(text) {
        blanked.push_str(text.get(blanked.len()..line.start).unwrap_or_default());
        blanked.extend(line.map(|_| ' '));
    }
    blanked.push_str(text.get(blanked.len()..).unwrap_or_default());
    blanked
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::Section;

    #[test]
    fn many_empty_lines_change_no_value_and_no_line_number() {
        let text = "a = '''\n\n# °\n''' # a\n\n # °\nb = [\n\n1, # c\n#\n2]\n\n[c]\n\nd = 1\n#";
        let source = Source::new("f", &("\n".repeat(20_000) + text));
        assert_ne!(affordable(&source).unwrap(), source.text);
        let section = Section::parse(&source).unwrap();
        assert_eq!(section.content(), text.parse::<toml::Table>().unwrap());
        assert_eq!(section.problem("b", "wrong").summary(), "f:20007: wrong");
    }
}
