//! Reading the files that users write, with errors that point at the line.

mod named_files;
mod problem;
mod section;
mod source;
mod toml_size;

pub use named_files::NamedFiles;
pub use problem::{Problem, Severity, did_you_mean, shortened};
pub use section::{Keys, Section, parsed};
pub use source::{MAX_FILE_SIZE, Source};
