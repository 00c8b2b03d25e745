//! The rows of a CSV file, one at a time, and without their empty cells.

use std::ops::Range;
use std::sync::Arc;

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use crate::input::{Problem, Source};

/// More than a spreadsheet has.
pub const MOST_COLUMNS: usize = 20_000;

pub struct Row {
    /// Those that are not empty, each with its column. One more than [`MOST_COLUMNS`] at most.
    pub cells: Vec<(usize, String)>,
    /// The count of all cells.
    pub width: usize,
    pub span: Range<usize>,
}

pub struct Rows<'a> {
    source: &'a Arc<Source>,
    reader: Reader,
    position: usize,
    cell: Vec<u8>,
    piece: [u8; 256],
}

impl<'a> Rows<'a> {
    pub fn new(source: &'a Arc<Source>, start: usize, delimiter: char) -> Self {
        let reader = ReaderBuilder::new().delimiter(delimiter as u8).build();
        Self { source, reader, position: start, cell: Vec::new(), piece: [0; _] }
    }

    /// Fills `self.cell`, and tells whether it ends its row. `None` at the end of the file.
    fn read_cell(&mut self) -> Option<bool> {
        self.cell.clear();
        loop {
            let rest = self.source.text.as_bytes().get(self.position..)?;
            let (result, taken, given) = self.reader.read_field(rest, &mut self.piece);
            self.position += taken;
            self.cell.extend_from_slice(self.piece.get(..given)?);
            match result {
                ReadFieldResult::InputEmpty | ReadFieldResult::OutputFull => {}
                ReadFieldResult::Field { record_end } => return Some(record_end),
                ReadFieldResult::End => return None,
            }
        }
    }
}

impl Iterator for Rows<'_> {
    type Item = Result<Row, Problem>;

    fn next(&mut self) -> Option<Self::Item> {
        let (from, mut cells, mut width, mut is_last) = (self.position, Vec::new(), 0, false);
        while !is_last {
            is_last = self.read_cell()?;
            if !self.cell.is_empty() && cells.len() <= MOST_COLUMNS {
                let text = String::from_utf8_lossy(&self.cell);
                let cell = Some(clean(&text)).filter(|cell| !cell.is_empty());
                cells.extend(cell.map(|cell| (width, cell.to_owned())));
            }
            width += 1;
        }
        let raw = self.source.text.get(from..self.position).unwrap_or_default();
        let raw = raw.trim_start_matches('\n');
        let (begins, raw) = (self.position - raw.len(), raw.trim_end());
        let span = begins..begins + raw.len();
        if raw.contains('\n') && !raw.matches('"').count().is_multiple_of(2) {
            let problem = Problem::error("a quote in this row is never closed");
            return Some(Err(problem.help("close it, or remove it").at(self.source, span)));
        }
        Some(Ok(Row { cells, width, span }))
    }
}

/// A cell without the spaces around it, or the quotes that those spaces hid from the parser.
pub fn clean(cell: &str) -> &str {
    let cell = cell.trim();
    let quoted = cell.strip_prefix('=').unwrap_or(cell).strip_prefix('"');
    quoted.and_then(|rest| rest.strip_suffix('"')).unwrap_or(cell).trim()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn the_cells_are_those_that_the_csv_crate_finds(text in "([,\n\" =a°]|b{250}){0,30}") {
            let mut builder = csv::ReaderBuilder::new();
            let reader = builder.has_headers(false).flexible(true).from_reader(text.as_bytes());
            let source = Source::new("f", &text);
            let mut rows = Rows::new(&source, 0, ',');
            for record in reader.into_records().map(Result::unwrap) {
                let Ok(row) = rows.next().unwrap() else { continue };
                let cells = record.iter().map(|cell| clean(cell).to_owned()).enumerate();
                let cells: Vec<_> = cells.filter(|(_, cell)| !cell.is_empty()).collect();
                prop_assert_eq!((row.cells, row.width), (cells, record.len()));
            }
            prop_assert!(rows.next().is_none());
        }
    }
}
