//! The catalog while its pages, its log and its replicas fail.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::fixture::{Fixture, member_at};
use super::injection::Injection;
use crate::backend::simulated::Unplug;
use crate::backend::{BLOCK_BYTES, Limits};
use crate::catalog::{Catalog, Rows, Table};
use crate::pool::{Change, FAST_RESPONSE, Fault, Member, Pool, Role};

const PAGES: &str = "catalog/pages";
const ROWS: u64 = 40;

/// Rows that each take about a page.
struct Texts;

impl Table for Texts {
    const TAG: u8 = 200;
    type Key = u64;
    type Value = String;
}

fn text(number: u64) -> String {
    format!("<row {number:04}>").repeat(250)
}

fn has_row(page: &[u8], number: u64) -> bool {
    String::from_utf8_lossy(page).contains(&text(number)[..10])
}

fn log_rows(catalog: &Arc<Catalog>, numbers: Range<u64>) -> Result<(), Fault> {
    let (mut commit, mut rows) = (catalog.start_commit(), catalog.begin());
    numbers.for_each(|number| rows.put::<Texts>(&number, &text(number)));
    commit.cut(rows, || ());
    commit.finish()
}

fn checkpoint(catalog: &Arc<Catalog>) -> Result<(), Fault> {
    catalog.start_commit().checkpoint()
}

/// Panics if the rows can be read and are not the first `count`.
fn verify_rows(catalog: &Catalog, count: u64) -> Result<(), Fault> {
    let rows = catalog.scan::<Texts>(.., usize::MAX)?;
    assert!(rows.into_iter().eq((0..count).map(|number| (number, text(number)))));
    Ok(())
}

impl Fixture {
    /// A pool with one parity, whose catalog has `rows` in its pages.
    fn create_catalog(&self, rows: u64) -> (Arc<Pool>, Arc<Catalog>) {
        let pool = self.create_pool(1);
        let catalog = Catalog::open(Arc::clone(&pool)).unwrap();
        log_rows(&catalog, 0..rows).unwrap();
        checkpoint(&catalog).unwrap();
        (pool, catalog)
    }

    fn open_catalog(&self) -> Result<(Arc<Pool>, Arc<Catalog>), Fault> {
        let pool = self.open_pool().unwrap();
        Catalog::open(Arc::clone(&pool)).map(|catalog| (pool, catalog))
    }

    /// Requires that a power cut now would leave the first `count` rows, and no wrong page.
    #[track_caller]
    fn assert_rows(&self, count: u64) {
        let copy = Self { is_threaded: false, ..self.fork() };
        copy.machine.cut_power();
        let (_, catalog) = copy.open_catalog().unwrap();
        verify_rows(&catalog, count).unwrap();
        assert_eq!(catalog.verify(false).unwrap().found, 0);
    }

    /// Zeroes the pages with a row on all disks.
    fn lose_row(&self, number: u64) {
        for disk in &self.disks {
            self.edit(disk, PAGES, |bytes| {
                let pages = bytes.chunks_mut(BLOCK_BYTES).filter(|page| has_row(page, number));
                pages.for_each(|page| page.fill(0));
            });
        }
    }
}

fn set_role(pool: &Pool, member: &Member, role: Role) {
    pool.reconfigure(Change { roles: vec![(member.id(), role)], ..Change::default() }).unwrap();
}

#[test]
fn pages_that_become_unreadable_at_any_point_give_errors_and_lose_nothing() {
    let limits = Limits { catalog_cached_nodes: 1, ..Limits::default() };
    let original = Fixture { limits, ..Fixture::new(2) };
    original.create_catalog(3);
    let mut failures = 0;
    for first in 0.. {
        let fixture = original.fork();
        let injection = fixture.on_all("read", PAGES).numbered(first..usize::MAX).fail(Errno::IO);
        let mut logged_rows = 3;
        let outcome = fixture.open_catalog().and_then(|(_, catalog)| {
            log_rows(&catalog, 3..5)?;
            logged_rows = 5;
            checkpoint(&catalog).and_then(|()| verify_rows(&catalog, 5))
        });
        if !injection.has_struck() {
            outcome.unwrap();
            break;
        }
        failures += usize::from(outcome.is_err());
        fixture.assert_rows(logged_rows);
    }
    assert!(failures > 10);
}

#[test]
fn a_page_that_no_backend_has_fails_its_own_rows_only() {
    let fixture = Fixture::uncached(3);
    let (_, catalog) = fixture.create_catalog(ROWS);
    fixture.lose_row(20);
    assert!(matches!(catalog.get::<Texts>(&20), Err(Fault::Damaged { .. })));
    assert_eq!(catalog.get::<Texts>(&30).unwrap(), Some(text(30)));
    log_rows(&catalog, 20..21).unwrap();
    assert!(matches!(checkpoint(&catalog), Err(Fault::Damaged { .. })));
    assert_eq!(catalog.get::<Texts>(&20).unwrap(), Some(text(20)));
}

/// Has another thread read row 0 once a checkpoint has begun to write, and holds the checkpoint
/// up until `has_failed`.
fn checkpoint_beside_a_reader(
    fixture: &Fixture,
    catalog: &Arc<Catalog>,
    has_failed: impl Fn() -> bool + Send + Sync + 'static,
) -> (Result<(), Fault>, Result<Option<String>, Fault>) {
    let reader = Arc::new(Mutex::new(None));
    let (slot, shared) = (Arc::clone(&reader), Arc::clone(catalog));
    let injection = fixture.on_all("write", PAGES).once().run(move || {
        let catalog = Arc::clone(&shared);
        let reader = thread::Builder::new().name("reader".into());
        *slot.lock() = Some(reader.spawn(move || catalog.get::<Texts>(&0)).unwrap());
        while !has_failed() {
            thread::sleep(Duration::from_millis(1));
        }
        // The error has yet to travel up to redb.
        thread::sleep(Duration::from_millis(200));
    });
    let outcome = injection.during(|| checkpoint(catalog));
    (outcome, reader.lock().take().unwrap().join().unwrap())
}

fn with_small_batches() -> Fixture {
    let fixture = Fixture::uncached(3);
    let limits = Limits { catalog_dirty_pages: 1, checkpoint_batch_rows: 2, ..fixture.limits };
    Fixture { limits, ..fixture }
}

#[test]
fn a_checkpoint_starts_over_if_a_readers_error_disables_redb() {
    let fixture = with_small_batches();
    let (_, catalog) = fixture.create_catalog(ROWS);
    log_rows(&catalog, ROWS..ROWS + 8).unwrap();
    let failed_reads = Arc::new(AtomicUsize::new(0));
    let count = Arc::clone(&failed_reads);
    let _injection = fixture.on_all("read", PAGES).inject(move || {
        let fails = thread::current().name() == Some("reader") && count.fetch_add(1, SeqCst) < 3;
        if fails { Err(Errno::IO.into()) } else { Ok(()) }
    });
    let (outcome, row) =
        checkpoint_beside_a_reader(&fixture, &catalog, move || failed_reads.load(SeqCst) >= 3);
    outcome.unwrap();
    assert_eq!(row.unwrap(), Some(text(0)));
    fixture.assert_rows(ROWS + 8);
}

#[test]
fn a_checkpoint_is_not_published_over_corruption_that_a_reader_has_just_found() {
    let fixture = with_small_batches();
    let (_, catalog) = fixture.create_catalog(ROWS);
    let pages = catalog.stored_pages();
    for index in (0..pages.len()).filter(|index| has_row(&pages[*index], 0)) {
        catalog.overwrite_page(index, &[0; BLOCK_BYTES]);
    }
    let fixture = fixture.fork();
    let (pool, catalog) = fixture.open_catalog().unwrap();
    log_rows(&catalog, ROWS..ROWS + 8).unwrap();
    let (anchor, shared) = (pool.anchor(), Arc::clone(&catalog));
    let (outcome, row) =
        checkpoint_beside_a_reader(&fixture, &catalog, move || shared.has_been_corrupt());
    assert!(matches!(outcome, Err(Fault::CorruptCatalog)), "{outcome:?}");
    assert!(row.is_err() && pool.anchor() == anchor);
}

#[test]
fn a_header_that_only_redb_refuses_is_a_flaw() {
    let fixture = Fixture::new(2);
    let (_, catalog) = fixture.create_catalog(3);
    let mut header = catalog.stored_pages().remove(0);
    // The format version in the slot of the commit before last.
    let secondary_slot = 64 + 128 * usize::from(!header[9] & 1);
    header[secondary_slot] = 99;
    catalog.overwrite_page(0, &header);
    let flaws = catalog.find_corruption().unwrap();
    assert_eq!((flaws.lost_ranges, flaws.has_corrupt_allocator), (0, true));
}

#[test]
fn the_log_is_replayed_past_read_errors_and_does_not_end_at_one() {
    let original = Fixture::new(3);
    let (_, catalog) = original.create_catalog(3);
    log_rows(&catalog, 3..5).unwrap();
    for (failures, is_readable) in [(1, true), (4, true), (usize::MAX, false)] {
        let fixture = original.fork();
        let pool = fixture.open_pool().unwrap();
        let injection = fixture.on_all("read", "catalog/log").numbered(0..failures).fail(Errno::IO);
        let outcome = injection.during(|| verify_rows(&*Catalog::open(pool)?, 5));
        assert_eq!(outcome.is_ok(), is_readable, "{outcome:?}");
        fixture.assert_rows(5);
    }
}

#[test]
fn a_read_repairs_a_wrong_page_if_the_disk_has_space() {
    let fixture = Fixture::uncached(3);
    let (_, catalog) = fixture.create_catalog(ROWS);
    fixture.edit(&fixture.disks[0], PAGES, |bytes| bytes.fill(0));
    let wrong_pages = || catalog.verify(false).unwrap().found;
    let before = wrong_pages();
    let full = fixture.on(&fixture.disks[0], "write", PAGES).fail(Errno::NOSPC);
    full.during(|| verify_rows(&catalog, ROWS)).unwrap();
    assert_eq!(wrong_pages(), before);
    verify_rows(&catalog, ROWS).unwrap();
    assert!(wrong_pages() < before);
}

#[test]
fn verifying_tells_read_errors_from_corruption_and_forgives_those_that_pass() {
    let original = Fixture::new(3);
    original.create_catalog(3);
    let disk = &original.disks[2];
    let verify = |inject: &dyn Fn(&Fixture) -> Injection| {
        let fixture = original.fork();
        let (pool, catalog) = fixture.open_catalog().unwrap();
        let bad = inject(&fixture).during(|| catalog.verify(false)).unwrap();
        assert_eq!(bad.beyond_repair, 0);
        (bad.found > 0, member_at(&pool, disk).counters().checksum_errors > 0)
    };
    let reads = |fixture: &Fixture| fixture.on(disk, "read", PAGES);
    assert_eq!(verify(&|it| reads(it).fail(Errno::IO)), (true, false));
    assert_eq!(verify(&|it| reads(it).fail(Errno::NOENT)), (true, true));
    assert_eq!(verify(&|it| reads(it).once().fail(Errno::IO)), (false, false));
    assert_eq!(verify(&|it| reads(it).numbered(0..2).fail(Errno::IO)), (false, false));
    let pull_cable = |fixture: &Fixture| {
        let (machine, disk) = (Arc::clone(&fixture.machine), disk.clone());
        reads(fixture).run(move || machine.unplug(&disk, Unplug::Cable))
    };
    assert_eq!(verify(&pull_cable), (false, false));
}

#[test]
fn a_replica_that_has_lost_a_file_is_named_and_given_it_again_in_steps() {
    let limits = Limits { replica_step_pages: 256, ..Limits::default() };
    let fixture = Fixture { limits, ..Fixture::new(2) };
    let (pool, catalog) = fixture.create_catalog(400);
    fixture.machine.remove_file(&fixture.disks[1], PAGES);
    assert_eq!(catalog.members_lacking_files(), [member_at(&pool, &fixture.disks[1]).id()]);
    fixture.assert_rows(400);
}

#[test]
fn a_replica_with_no_space_for_what_it_lacks_stays_in_the_pool_without_a_replica() {
    let original = Fixture::new(3);
    original.create_catalog(3);
    let (fixture, disk) = (original.fork(), &original.disks[2]);
    fixture.machine.remove_file(disk, PAGES);
    let full = fixture.on(disk, "write", PAGES).fail(Errno::NOSPC);
    let (pool, _) = full.during(|| fixture.open_catalog()).unwrap();
    let member = member_at(&pool, disk);
    assert!(member.is_online() && !pool.has_replica(&member));
    fixture.assert_rows(3);
}

#[test]
fn a_replica_is_left_out_if_a_repair_finds_it_full_during_a_checkpoint() {
    let fixture = Fixture::new(3);
    let (pool, catalog) = fixture.create_catalog(3);
    log_rows(&catalog, 3..5).unwrap();
    let member = member_at(&pool, &fixture.disks[2]);
    let link = member.link().unwrap();
    let repair = move || _ = link.write_catalog::<()>(|_| Err(Errno::NOSPC.into())).wait();
    fixture.on_all("sync", PAGES).once().run(repair).during(|| checkpoint(&catalog)).unwrap();
    assert!(!pool.has_replica(&member));
    fixture.assert_rows(5);
}

#[test]
fn a_replica_that_fails_or_is_abandoned_is_begun_again_only_after_a_pause() {
    for is_abandoned in [false, true] {
        let mut fixture = Fixture::new(2);
        // Too many pages for a checkpoint to copy them in passing.
        let (pool, catalog) = fixture.create_catalog(2 * ROWS);
        let member = fixture.add_member(&pool, Role::Spare);
        assert_eq!(catalog.place_replicas().unwrap(), Some(0));
        assert!(member.is_online() && catalog.lacks_replica());
        if is_abandoned {
            set_role(&pool, &member, Role::Leaving);
            checkpoint(&catalog).unwrap();
            set_role(&pool, &member, Role::Spare);
        } else {
            let full = fixture.on(&member.path(), "write", PAGES).fail(Errno::NOSPC);
            full.during(|| catalog.place_replicas()).unwrap();
        }
        assert!(!catalog.lacks_replica());
        fixture.machine.pass_time(Duration::from_secs(31));
        while catalog.place_replicas().unwrap().is_some() {}
        assert!(pool.has_replica(&member));
        fixture.assert_rows(2 * ROWS);
    }
}

#[test]
fn a_new_replica_goes_without_a_lost_page_only_if_no_absent_replica_may_have_it() {
    for is_one_absent in [false, true] {
        let mut fixture = Fixture::new(2);
        let (pool, catalog) = fixture.create_catalog(2 * ROWS);
        let member = fixture.add_member(&pool, Role::Spare);
        checkpoint(&catalog).unwrap();
        fixture.lose_row(20);
        if is_one_absent {
            fixture.machine.unplug(&fixture.disks[0], Unplug::Move);
            fixture.watch(&pool);
        }
        catalog.place_replicas().unwrap();
        assert_eq!(pool.has_replica(&member), !is_one_absent);
    }
}

#[test]
fn a_returning_replica_that_is_slow_to_say_what_it_has_is_sent_every_page() {
    let fixture = Fixture::new(3).threaded();
    let (pool, catalog) = fixture.create_catalog(3);
    let member = member_at(&pool, &fixture.disks[2]);
    fixture.machine.unplug(&member.path(), Unplug::Move);
    log_rows(&catalog, 3..5).unwrap();
    fixture.machine.replug(&member.path());
    while !member.is_readable() {
        fixture.watch(&pool);
    }
    // The nodes of the three upper levels are read first.
    let slow = fixture.on(&member.path(), "read", PAGES).numbered(3..4).delay(FAST_RESPONSE * 2);
    slow.during(|| checkpoint(&catalog)).unwrap();
    assert!(pool.has_replica(&member));
    fixture.assert_rows(5);
}

#[test]
fn a_page_comes_from_another_metadata_backend_if_the_first_is_slow() {
    let mut fixture = Fixture::uncached(2).threaded();
    let (pool, catalog) = fixture.create_catalog(3);
    let [slow, _] = [(); 2].map(|()| fixture.add_member(&pool, Role::METADATA));
    while catalog.place_replicas().unwrap().is_some() {}
    // A read that has had to wait would leave the pages around it in memory.
    log_rows(&catalog, 3..ROWS).unwrap();
    checkpoint(&catalog).unwrap();
    let hang = fixture.on(&slow.path(), "read", PAGES).delay(20 * FAST_RESPONSE);
    hang.during(|| verify_rows(&catalog, ROWS)).unwrap();
    assert!(slow.is_late());
}

#[test]
fn rows_that_fit_neither_in_a_record_nor_in_pages_are_not_committed() {
    let fixture = Fixture::new(2);
    // There is space for a record of these rows, but not for their pages.
    fixture.disks.iter().for_each(|disk| fixture.machine.set_capacity(disk, 40 << 20));
    let (_, catalog) = fixture.create_catalog(3);
    assert!(matches!(log_rows(&catalog, 3..13_500), Err(Fault::NoSpace)));
    fixture.assert_rows(3);
}

#[test]
fn a_bad_sector_among_its_neighbours_does_not_fail_a_page() {
    let original = Fixture::uncached(2);
    original.create_catalog(ROWS);
    let fixture = original.fork().threaded();
    // After a read that needed a seek, pages are read together with their neighbours.
    let reads = || fixture.on_all("read", PAGES);
    let _seek = reads().once().delay(Duration::from_millis(5));
    let bad_sector = reads().numbered(1..2).fail(Errno::IO);
    let (pool, catalog) = bad_sector.during(|| fixture.open_catalog()).unwrap();
    verify_rows(&catalog, ROWS).unwrap();
    assert!(pool.members().iter().all(|member| member.counters().io_errors == 0));
}
