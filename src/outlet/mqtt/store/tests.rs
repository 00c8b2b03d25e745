use std::fs;

use tempfile::TempDir;

use super::keeper::FILE_NAME;
use super::*;
use crate::outlet::mqtt::feed::{Sample, Scope};
use crate::tag::{DeviceSpec, Measures, Quality, Reading, Standard, Table, Tags, Value};

const SIZE: u64 = 200_000;

struct Store {
    keeper: Keeper,
    counters: Arc<Counters>,
}

impl Store {
    fn open(directory: &Path) -> Self {
        let counters = Arc::<Counters>::default();
        let mut keeper = Keeper::new(directory, SIZE, counters.clone());
        keeper.open();
        Self { keeper, counters }
    }

    /// Stores a total for each id, with the id as its value.
    fn add(&mut self, ids: std::ops::RangeInclusive<i64>) {
        let tags = Tags::new(Duration::ZERO, Duration::ZERO);
        let device = Table::default().new_device(DeviceSpec::new("argon", tags));
        let change = |id: i64| {
            let held = Some(Value::F64(id as f64));
            let reading = Reading { held, unit: None, quality: Quality::Good, timestamp: None };
            let samples = vec![Sample { tag: Standard::Total.into(), reading, is_news: true }];
            let (device, scope, measures) = (device.clone(), Scope::News, Measures::Flow);
            (id, Change { device, scope, online: true, known: true, measures, samples })
        };
        self.keeper.work(Job::Write { delivered: vec![], changes: ids.map(change).collect() });
    }

    fn rows(&mut self) -> Vec<Row> {
        let (reply, mut rows) = oneshot::channel();
        self.keeper.work(Job::Read { after: None, last: 1 << 40, wanted: usize::MAX, reply });
        rows.try_recv().unwrap()
    }

    fn values(&mut self) -> Vec<i64> {
        self.rows().iter().map(|row| row.records[0].value.as_f64().unwrap() as i64).collect()
    }

    /// Buffered, dropped, errors.
    fn counts(&self) -> [u64; 3] {
        let Counters { buffered, dropped, errors } = &*self.counters;
        [buffered, dropped, errors].map(|counter| counter.load(Relaxed))
    }

    fn execute(&self, sql: &str) {
        self.keeper.database.as_ref().unwrap().connection.execute_batch(sql).unwrap();
    }
}

fn holding(content: &[u8]) -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join(FILE_NAME), content).unwrap();
    directory
}

fn format_1() -> Vec<u8> {
    fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/store-format-1.db")).unwrap()
}

fn set_aside(directory: &TempDir) -> Vec<Vec<u8>> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let aside = paths.filter(|path| path.to_str().unwrap().contains(".aside-"));
    aside.map(|path| fs::read(path).unwrap()).collect()
}

#[test]
fn a_store_of_format_1_is_read() {
    let directory = holding(&format_1());
    let mut store = Store::open(directory.path());
    assert_eq!(store.counts(), [28, 0, 0]);
    let rows = store.rows();
    let payload = |row: usize, index: usize| rows[row].records[index].to_payload();
    assert_eq!(
        (rows[0].device.as_str(), rows[0].records[3].tag.as_str()),
        ("argon", "temperature")
    );
    assert_eq!(
        [payload(0, 3), payload(0, 8), payload(1, 0)],
        [
            r#"{"value":21.5,"unit":"°C","quality":"good","ts":"2026-12-20T02:00:36.716Z"}"#,
            r#"{"value":"control","quality":"good","ts":"2026-12-20T02:00:36.716Z"}"#,
            r#"{"value":null,"unit":"Nl/min","quality":"bad","reason":"port_closed","ts":"2026-12-20T02:00:38.070Z"}"#,
        ]
    );
}

#[test]
fn a_new_run_queues_behind_the_last_and_only_delivered_rows_leave() {
    let directory = tempfile::tempdir().unwrap();
    Store::open(directory.path()).add(1..=3);
    let mut store = Store::open(directory.path());
    store.add(1..=2);
    assert_eq!(store.values(), [1, 2, 3, 1, 2]);
    let delivered = vec![store.rows()[0].id, 2];
    store.keeper.work(Job::Write { delivered, changes: vec![] });
    assert_eq!((store.values(), store.counts()), (vec![2, 3, 1], [3, 0, 0]));
}

#[test]
fn a_full_store_drops_the_oldest_and_keeps_to_its_size() {
    let directory = tempfile::tempdir().unwrap();
    let mut store = Store::open(directory.path());
    for batch in 0..50 {
        store.add(batch * 100 + 1..=batch * 100 + 100);
        let sizes = fs::read_dir(&directory).unwrap().map(|f| f.unwrap().metadata().unwrap().len());
        let size: u64 = sizes.sum();
        assert!(size <= SIZE * 11 / 10, "{size} bytes after batch {batch}");
    }
    let [buffered, dropped, errors] = store.counts();
    assert!(buffered > 1000 && dropped > 0, "{buffered} kept, {dropped} dropped");
    assert_eq!((buffered + dropped, errors), (5000, 0));
    assert_eq!(store.values(), Vec::from_iter(dropped as i64 + 1..=5000));
}

#[test]
fn a_damaged_or_newer_file_is_set_aside_as_it_is() {
    let patched = |at: usize, byte: u8| {
        let mut file = format_1();
        file[at] = byte;
        file
    };
    // In SQLite's file format, bytes 60 to 63 are the user version, and a page starts with its kind.
    let (newer, bad_page) = (patched(63, 2), patched(2 * 4096, 0xEE));
    for content in [newer, bad_page, format_1()[..5000].to_vec(), b"no database".repeat(100)] {
        let directory = holding(&content);
        let mut store = Store::open(directory.path());
        store.add(1..=2);
        assert_eq!((store.values(), store.counts()), (vec![1, 2], [2, 0, 1]));
        assert!(set_aside(&directory) == [content]);
    }
}

#[test]
fn damage_that_shows_during_the_replay_sets_the_file_aside_too() {
    for damage in ["samples = '[[1'", "device = 'a/#'"] {
        let directory = tempfile::tempdir().unwrap();
        let mut store = Store::open(directory.path());
        store.add(1..=2);
        store.execute(&format!("UPDATE backlog SET {damage} WHERE id = 2"));
        assert_eq!(store.rows(), []);
        store.add(3..=3);
        assert_eq!((store.values(), store.counts()), (vec![3], [1, 2, 1]));
        assert_eq!(set_aside(&directory).len(), 1);
    }
}

#[test]
fn a_full_or_read_only_disk_costs_only_the_new_samples() {
    for (fail, mend) in
        [("max_page_count = 1", "max_page_count = 9999"), ("query_only = 1", "query_only = 0")]
    {
        let directory = tempfile::tempdir().unwrap();
        let mut store = Store::open(directory.path());
        store.add(1..=2);
        store.execute(&format!("PRAGMA {fail}"));
        store.add(3..=502);
        assert_eq!((store.values(), store.counts()), (vec![1, 2], [2, 500, 1]), "{fail}");
        store.execute(&format!("PRAGMA {mend}"));
        store.add(503..=503);
        assert_eq!(store.values(), [1, 2, 503]);
        assert!(set_aside(&directory).is_empty());
    }
}

#[test]
fn a_second_gateway_leaves_the_file_to_the_first() {
    let directory = tempfile::tempdir().unwrap();
    let mut first = Store::open(directory.path());
    first.add(1..=1);
    assert_eq!(Store::open(directory.path()).counts(), [0, 0, 1]);
    assert_eq!(first.values(), [1]);
    assert!(set_aside(&directory).is_empty());
}
