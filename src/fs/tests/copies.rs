//! Files that share bytes: what they read, what they take, and what happens when the bytes move.

use fastrand::Rng;

use super::{Backends, FRAGMENTS, ROOT, name};
use crate::catalog::Rows;
use crate::fs::data::extents;
use crate::fs::tables::{Extents, Owners, ShareTotals, Shares};
use crate::fs::{Changes, Filesystem, InodeId, MAX_FILE_BYTES, Node, Tolerance};
use crate::store::Tier;

const MIB: usize = 1 << 20;

impl Filesystem {
    pub(super) fn make_with(&self, text: &str, bytes: &[u8]) -> InodeId {
        let file = self.make(ROOT, text, Node::File);
        self.write(file, 0, bytes).unwrap();
        file
    }

    fn make_copy(&self, source: InodeId, text: &str) -> InodeId {
        let copy = self.make(ROOT, text, Node::File);
        self.copy_range((source, 0..u64::MAX), (copy, 0)).unwrap();
        copy
    }

    fn used_and_saved_bytes(&self) -> (usize, usize) {
        (self.capacity().used_bytes as usize, self.sharing().unwrap().saved_bytes as usize)
    }

    fn share_count(&self) -> usize {
        self.catalog().scan::<Shares>(.., usize::MAX).unwrap().len()
    }
}

pub(super) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[test]
fn delayed_writes_are_shared_like_any_other_bytes() {
    let (backends, fs) = Backends::create();
    let original = fs.make_fragmented();
    let (expected, copy) = (fs.contents(original), fs.make_copy(original, "copy"));
    assert_eq!(fs.used_and_saved_bytes(), (FRAGMENTS as usize, FRAGMENTS as usize));
    let fs = backends.crash(fs);
    fs.unlink(ROOT, name("fragmented")).unwrap();
    assert_eq!((fs.contents(copy), fs.used_and_saved_bytes()), (expected, (FRAGMENTS as usize, 0)));
    fs.assert_consistent();
}

#[test]
fn random_copies_changes_and_moves_agree_with_a_model_and_leave_nothing_behind() {
    let ((backends, mut fs), mut random) = (Backends::create(), Rng::with_seed(1));
    let names = ["a", "b", "c", "d"];
    let files = names.map(|text| fs.make(ROOT, text, Node::File));
    let mut model = names.map(|_| Vec::new());
    let mut most_saved_bytes = 0;
    for step in 1..=3000 {
        let (from, to) = (random.usize(..4), random.usize(..4));
        let (offset, len) = (random.usize(..60_000), random.usize(1..[300, 60_000][step % 2]));
        let start = random.usize(..=model[from].len());
        let range = start..model[from].len().min(start + len);
        let written = match random.u8(..10) {
            0..3 => {
                let bytes = noise(random.u64(..), len.min(3000));
                fs.write(files[to], offset as u64, &bytes).map(|()| bytes).unwrap()
            }
            3 if step % 8 == 0 => {
                let size_bytes = Some(offset as u64);
                fs.set_attributes(files[to], Changes { size_bytes, ..Changes::default() }).unwrap();
                model[to].resize(offset, 0);
                continue;
            }
            4 => {
                fs.punch_hole(files[from], range.start as u64..range.end as u64).unwrap();
                model[from][range].fill(0);
                continue;
            }
            _ => {
                let source = (files[from], start as u64..(start + len) as u64);
                let copied = fs.copy_range(source, (files[to], offset as u64));
                if from == to && offset.max(start) < offset.min(start) + range.len() {
                    assert_eq!(copied.unwrap_err().errno(), libc::EINVAL);
                    continue;
                }
                assert_eq!(copied.unwrap(), range.len() as u64);
                model[from][range].to_vec()
            }
        };
        if !written.is_empty() {
            let size = model[to].len().max(offset + written.len());
            model[to].resize(size, 0);
            model[to][offset..][..written.len()].copy_from_slice(&written);
        }
        if step % 100 == 1 {
            let (before, span) = (fs.used_and_saved_bytes(), fs.written_span());
            assert_eq!((fs.evacuate(span).unwrap(), fs.owners(span).unwrap()), (vec![], vec![]));
            fs.window_from(files[to], 0).unwrap().inspect(|window| fs.rewrite(window).unwrap());
            most_saved_bytes = most_saved_bytes.max(before.1);
            fs = backends.crash(fs);
            assert_eq!(fs.used_and_saved_bytes(), before);
            assert!(files.map(|file| fs.contents(file)) == model, "step {step}");
            fs.assert_consistent();
        }
    }
    assert!(most_saved_bytes > 10_000, "{most_saved_bytes}");
    names.iter().for_each(|text| fs.unlink(ROOT, name(text)).unwrap());
    assert_eq!((fs.used_and_saved_bytes(), fs.share_count()), ((0, 0), 0));
    assert!(fs.catalog().last::<Owners>(..).unwrap().is_none());
}

#[test]
fn moving_shared_bytes_changes_no_file_and_keeps_their_rows_few() {
    let ((_backends, fs), bytes) = (Backends::create(), noise(1, 5 * MIB));
    let original = fs.make_with("original", &bytes);
    let copies: Vec<_> = (0..300).map(|index| fs.make_copy(original, &index.to_string())).collect();
    let extents = || fs.catalog().scan::<Extents>(.., usize::MAX).unwrap();
    let (before, span) = (extents(), fs.written_span());
    assert_eq!(fs.owners(span).unwrap().len(), 301);
    assert_eq!((fs.evacuate(span).unwrap(), fs.owners(span).unwrap()), (vec![], vec![]));
    assert_eq!((extents(), fs.share_count()), (before, 1));
    assert_eq!(fs.used_and_saved_bytes(), (bytes.len(), 300 * bytes.len()));
    assert!(fs.contents(copies[299]) == bytes);
    fs.assert_consistent();
}

#[test]
fn bytes_that_are_copied_while_they_move_are_moved_once_for_all_copies() {
    for deletes_original in [false, true] {
        let ((_backends, fs), bytes) = (Backends::create(), noise(1, 3 * MIB));
        let original = fs.make_with("original", &bytes);
        let span = fs.written_span();
        let owners = extents::owners_in(fs.catalog(), span, usize::MAX).unwrap();
        let batch = fs.pin(owners, u64::MAX).unwrap();

        let part = fs.make(ROOT, "part", Node::File);
        fs.copy_range((original, 1000..2_000_000), (part, 0)).unwrap();
        if deletes_original {
            fs.unlink(ROOT, name("original")).unwrap();
        }
        let before = fs.used_and_saved_bytes();
        assert_eq!(fs.relocate(batch, Tier::Move).unwrap(), []);
        assert_eq!((fs.owners(span).unwrap(), fs.used_and_saved_bytes()), (vec![], before));
        assert!(fs.contents(part) == bytes[1000..2_000_000]);
        fs.assert_consistent();
    }
}

#[test]
fn a_copy_is_defragmented_only_once_it_has_its_bytes_to_itself() {
    let ((_backends, fs), bytes) = (Backends::create(), noise(1, MIB));
    let original = fs.make(ROOT, "original", Node::File);
    for offset in (0..MIB).step_by(16 << 10).rev() {
        fs.write(original, offset as u64, &bytes[offset..][..16 << 10]).unwrap();
        fs.store.commit().unwrap();
    }
    let copy = fs.make_copy(original, "copy");
    let window = || fs.window_from(copy, 0).unwrap().unwrap();
    assert!(!window().is_fragmented(Tolerance::Strict));
    fs.rewrite(&window()).unwrap();
    assert_eq!(fs.used_and_saved_bytes(), (MIB, MIB));

    fs.unlink(ROOT, name("original")).unwrap();
    assert!(window().is_fragmented(Tolerance::Strict));
    fs.rewrite(&window()).unwrap();
    assert_eq!((fs.extent_count(), fs.share_count(), fs.contents(copy)), (1, 0, bytes));
    fs.assert_consistent();
}

#[test]
fn one_extent_over_many_shares_is_changed_in_bounded_steps() {
    let ((_backends, fs), bytes) = (Backends::create(), noise(1, 2 * FRAGMENTS as usize));
    let original = fs.make_with("original", &bytes);
    let worn = fs.make_copy(original, "worn");
    (0..FRAGMENTS).for_each(|index| fs.punch_hole(worn, 2 * index..2 * index + 1).unwrap());
    let third = fs.make(ROOT, "third", Node::File);
    assert!(fs.copy_some((original, 0..u64::MAX), (third, 0)).unwrap() < FRAGMENTS);
    fs.copy_range((original, 0..u64::MAX), (third, 0)).unwrap();
    fs.begin_truncating(original, 0);
    fs.assert_consistent();
    assert_eq!(fs.contents(third), bytes);
    fs.unlink(ROOT, name("third")).unwrap();
    fs.reclaim_bytes().unwrap();
    assert_eq!(fs.used_and_saved_bytes(), (FRAGMENTS as usize, 0));
    fs.assert_consistent();
}

#[test]
fn overwriting_a_copy_leaves_the_original_in_one_piece() {
    let (_backends, fs) = Backends::create();
    let copy = fs.make_copy(fs.make_with("original", &noise(1, MIB)), "copy");
    for offset in (0..MIB as u64).step_by(4096) {
        fs.write(copy, offset, &[1; 4096]).unwrap();
        assert!(fs.share_count() <= 2);
    }
    assert_eq!(fs.share_count(), 1);
    fs.assert_consistent();
}

#[test]
fn deleting_copies_that_have_moved_adds_no_share() {
    let (_backends, fs) = Backends::create();
    for (index, len) in [2 * MIB, 100, 100, 100].into_iter().enumerate() {
        let original = fs.make_with(&format!("original {index}"), &noise(1, len));
        fs.make_copy(original, &format!("copy {index}"));
    }
    fs.evacuate(fs.written_span()).unwrap();
    let before = fs.share_count();
    fs.unlink(ROOT, name("copy 2")).unwrap();
    assert_eq!((before, fs.share_count()), (4, 4));
}

#[test]
fn a_copy_that_cannot_be_made_changes_nothing() {
    let (_backends, fs) = Backends::create();
    let (file, other) = (fs.make_with("file", b"bytes"), fs.make_with("other", b"kept"));
    for (source, target, offset, errno) in [
        (file, file, 4, libc::EINVAL),
        (file, other, MAX_FILE_BYTES - 4, libc::EFBIG),
        (file, ROOT, 0, libc::EISDIR),
        (ROOT, other, 0, libc::EISDIR),
        (file, InodeId(99), 0, libc::ESTALE),
    ] {
        assert_eq!(fs.copy_range((source, 0..5), (target, offset)).unwrap_err().errno(), errno);
    }
    assert_eq!(fs.copy_range((file, 5..9), (other, 100)).unwrap(), 0);
    assert_eq!(fs.contents(other), b"kept");
    assert_eq!(fs.share_count(), 0);
}

#[test]
fn the_audit_finds_shares_that_miscount_or_are_gone() {
    let (_backends, fs) = Backends::create();
    let copy = fs.make_copy(fs.make_with("original", &[1; 100]), "copy");
    let (alias, (address, len, ..)) = fs.catalog().last::<Shares>(..).unwrap().unwrap();
    let mut txn = fs.store.begin().unwrap();
    txn.put::<Shares>(&alias, &(address, len, 3, 0));
    txn.put::<ShareTotals>(&(), &[2 * len, 0]);
    txn.apply();
    assert_eq!(fs.findings(), ["shared bytes miscount the extents that hold them"]);

    let mut txn = fs.store.begin().unwrap();
    txn.delete::<Shares>(&alias);
    txn.apply();
    assert!(fs.findings().iter().any(|finding| finding.contains("totals of shared bytes")));
    assert_eq!(fs.read(copy, 0, &mut [0; 100]).unwrap_err().errno(), libc::EIO);
}
