//! A text file, in whichever encoding an editor or a spreadsheet saved it.

use std::fs::File;
use std::hash::{DefaultHasher, Hasher};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::Problem;

/// Room for some 50,000 devices; a larger file is not a config.
pub const MAX_FILE_SIZE: u64 = 16 << 20;

/// The lines are counted once, in blocks of this many bytes.
const BLOCK: usize = 4096;

#[derive(Debug)]
pub struct Source {
    pub path: PathBuf,
    /// Decoded, with `\n` for every line end.
    pub text: String,
    /// Here so that what is parsed from it can borrow from the source.
    pub(super) without_empty_lines: OnceLock<String>,
    /// How many lines end before each block.
    lines_before: OnceLock<Vec<usize>>,
    digest: OnceLock<u64>,
}

/// By a digest, since a reload compares a profile once for each of its devices.
impl PartialEq for Source {
    fn eq(&self, other: &Self) -> bool {
        self.path == other.path && self.digest() == other.digest()
    }
}

impl Source {
    pub fn new(path: impl Into<PathBuf>, text: &str) -> Arc<Self> {
        let mut plain = String::with_capacity(text.len());
        let mut pieces = text.split('\r');
        plain.extend(pieces.next());
        plain.extend(pieces.flat_map(|piece| ["\n", piece.strip_prefix('\n').unwrap_or(piece)]));
        let (without_empty_lines, lines_before, digest) = Default::default();
        Arc::new(Self { path: path.into(), text: plain, without_empty_lines, lines_before, digest })
    }

    pub fn read(path: &Path) -> Result<Arc<Self>, Problem> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes))
            .map_err(|error| Problem::error(format!("cannot read {}: {error}", path.display())))?;
        Self::decode(path, &bytes)
    }

    pub fn decode(path: &Path, bytes: &[u8]) -> Result<Arc<Self>, Problem> {
        let refuse = |why: &str| Problem::error(format!("{} {why}", path.display()));
        if bytes.len() as u64 > MAX_FILE_SIZE {
            return Err(refuse(&format!("is larger than {} MiB", MAX_FILE_SIZE >> 20)));
        }
        let (text, encoding, damaged) = guess_encoding(bytes).decode(bytes);
        if damaged || text.contains('\0') {
            let why = format!("is not text in {}", encoding.name());
            return Err(refuse(&why).help("save it as plain text or CSV, in UTF-8"));
        }
        Ok(Self::new(path, text.trim_start_matches('\u{feff}')))
    }

    /// A path that this file names, which counts from the file's own directory.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        let joined = self.path.parent().unwrap_or(Path::new("")).join(path);
        std::path::absolute(&joined).unwrap_or(joined)
    }

    /// The line, from 1, that holds this byte of the text.
    pub(super) fn line_number(&self, offset: usize) -> usize {
        let count = |bytes: &[u8]| bytes.iter().filter(|byte| **byte == b'\n').count();
        let bytes = self.text.as_bytes();
        let lines_before = self.lines_before.get_or_init(|| {
            let sums = bytes.chunks(BLOCK).scan(0, |sum, block| {
                *sum += count(block);
                Some(*sum)
            });
            [0].into_iter().chain(sums).collect()
        });
        let within = bytes.get(offset - offset % BLOCK..offset).unwrap_or_default();
        1 + lines_before.get(offset / BLOCK).unwrap_or(&0) + count(within)
    }

    fn digest(&self) -> u64 {
        *self.digest.get_or_init(|| {
            let mut hasher = DefaultHasher::new();
            hasher.write(self.text.as_bytes());
            hasher.finish()
        })
    }
}

/// For files without a byte-order mark; `Encoding::decode` lets a mark overrule this.
fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, ..] => UTF_16BE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_encoding_gives_the_same_text() {
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(order).collect()
        };
        for bytes in [
            "t = °C\n".as_bytes().to_vec(),
            "\u{feff}t = °C\r\n".as_bytes().to_vec(),
            b"t = \xb0C\r".to_vec(),
            utf16("\u{feff}t = °C\r\n", u16::to_le_bytes),
            utf16("\u{feff}t = °C\n", u16::to_be_bytes),
            utf16("t = °C\n", u16::to_le_bytes),
        ] {
            assert_eq!(Source::decode(Path::new("f"), &bytes).unwrap().text, "t = °C\n");
        }
    }

    #[test]
    fn a_workbook_is_not_mistaken_for_text() {
        let problem = Source::decode(Path::new("f.xlsx"), b"PK\x03\x04\x14\0\0\0").unwrap_err();
        assert!(problem.to_string().contains("f.xlsx is not text"), "{problem}");
    }
}
