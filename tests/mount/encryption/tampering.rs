//! Changes to the backends whose checksums are right, so that only the key can reveal them.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use twox_hash::XxHash3_64;

use super::{label_paths, position_of, unlock};
use crate::harness::*;

const BLOCK_BYTES: usize = 4096;
/// The generator polynomial of CRC-64/NVME. XORed into a block, it leaves the checksum as it is.
const POLYNOMIAL: u128 = 0x9a6c_9329_ac4b_c9b5 << 1 | 1;

fn edit(path: &Path, change: impl FnOnce(&mut [u8])) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

/// Changes the first block of each column on `d0`.
fn forge_blocks(pool: &Pool) {
    for column in pool.columns(0) {
        edit(&column, |bytes| {
            let flips = POLYNOMIAL.to_le_bytes();
            bytes[100..].iter_mut().zip(flips).for_each(|(byte, flip)| *byte ^= flip);
        });
    }
}

/// Changes the last known path of `d1` in both labels of a backend.
fn forge_labels(pool: &Pool, index: usize) {
    for path in label_paths(pool, index) {
        edit(&path, |label| {
            let end = 32 + u32::from_le_bytes(label[20..24].try_into().unwrap()) as usize;
            assert_eq!(label[8..16], XxHash3_64::oneshot(&label[16..end]).to_le_bytes());
            let known_path = pool.backend(1).into_os_string().into_encoded_bytes();
            label[position_of(&known_path, label).unwrap() + known_path.len() - 1] = b'x';
            let checksum = XxHash3_64::oneshot(&label[16..end]);
            label[8..16].copy_from_slice(&checksum.to_le_bytes());
        });
    }
}

/// Changes a byte in the body of each record in a backend's log.
fn forge_log(pool: &Pool, index: usize) {
    let mut forged = 0;
    for path in ["catalog/log.0", "catalog/log.1"].map(|name| pool.backend(index).join(name)) {
        edit(&path, |log| {
            for start in (0..log.len()).step_by(BLOCK_BYTES) {
                let len = u32::from_le_bytes(log[start + 24..][..4].try_into().unwrap()) as usize;
                let Some(record) = log.get_mut(start..start + 32 + len) else { continue };
                if record[..8] == XxHash3_64::oneshot(&record[8..]).to_le_bytes() {
                    record[32 + len / 2] ^= 1;
                    let checksum = XxHash3_64::oneshot(&record[8..]);
                    record[..8].copy_from_slice(&checksum.to_le_bytes());
                    forged += 1;
                }
            }
        });
    }
    assert!(forged > 0, "the log of d{index} has no record");
}

/// Reads a file block by block, and counts the blocks that give `EIO`. No other may be wrong.
fn count_unreadable_blocks(path: &Path, expected: &[u8]) -> usize {
    let (file, mut found) = (File::open(path).unwrap(), [0; BLOCK_BYTES]);
    let blocks = (0..).step_by(BLOCK_BYTES).zip(expected.chunks(BLOCK_BYTES));
    let is_unreadable = |(offset, block): &(u64, &[u8])| {
        let outcome = file.read_exact_at(&mut found, *offset);
        match &outcome {
            Ok(()) => assert!(found == *block, "wrong bytes at {offset}"),
            Err(error) => assert_eq!(error.raw_os_error(), Some(libc::EIO), "{error}"),
        }
        outcome.is_err()
    };
    blocks.filter(is_unreadable).count()
}

/// An unmounted pool with one file, in which a block has been forged. It must be a data block.
fn with_forged_block(backends: usize, options: &str, contents: &[u8]) -> Pool {
    let pool = Pool::encrypted(backends, options);
    pool.mount();
    fs::write(pool.at("victim"), contents).unwrap();
    pool.unmount();
    forge_blocks(&pool);
    pool
}

#[test]
fn with_one_parity_a_forged_frame_gives_eio_and_check_names_its_file() {
    for contents in [content(1, 0, 2 * MIB), text(1, 0, 4 * MIB)] {
        let pool = with_forged_block(4, "--parity 1", &contents);
        pool.mount();
        let unreadable = count_unreadable_blocks(&pool.at("victim"), &contents);
        assert!((1..=64).contains(&unreadable), "{unreadable} blocks are unreadable");
        assert_eq!(pool.status().backend(0).checksum_errors, 0, "the checksum has noticed");
        pool.unmount();
        pool.twillfs(&format!("check {}", pool.dirs_and_key())).exits(4).says("/victim");
        let extracted = pool.twillfs(&format!("extract --to saved {}", pool.dirs_and_key()));
        extracted.exits(4).says("/victim");
        assert!(!pool.path("saved/victim").exists());
    }
}

#[test]
fn with_two_parities_a_scrub_repairs_a_forged_frame() {
    let contents = content(1, 0, 2 * MIB);
    let pool = with_forged_block(5, "--parity 2", &contents);
    pool.twillfs(&format!("check {}", pool.dirs_and_key())).says("bad block");
    pool.mount();
    pool.twillfs("scrub mnt --wait").succeeds();
    assert_eq!(count_unreadable_blocks(&pool.at("victim"), &contents), 0);
    pool.unmount_and_check(&[]);
}

#[test]
fn a_backend_with_a_forged_label_is_left_out_until_a_mount_repairs_it() {
    let pool = Pool::encrypted(3, "");
    pool.mount();
    let files = Files::write(&pool.at("files"), 1, [100, MIB]);
    pool.unmount();
    forge_labels(&pool, 0);
    let status = pool.twillfs(&format!("status {}", pool.dirs_and_key()));
    status.exits(3).says("changed by someone without the key");
    pool.mount();
    files.verify();
    pool.wait_until_healthy();
    pool.unmount_and_check(&[]);
    pool.verify_without_any(1, &[1, 2], || files.verify());
}

#[test]
fn a_pool_whose_labels_are_all_forged_is_refused() {
    let pool = Pool::encrypted(3, "");
    (0..3).for_each(|index| forge_labels(&pool, index));
    pool.stays_unchanged(|| {
        for command in ["mount d0 d1 d2 mnt", "check d0 d1 d2", "repair d0 d1 d2 --force"] {
            let outcome = pool.twillfs(&format!("{command} --key-file recovery-key"));
            outcome.exits(1).says("changed by someone without the key");
        }
    });
}

#[test]
fn a_forged_log_record_is_taken_from_another_replica_or_refused() {
    let pool = Pool::encrypted(3, "");
    pool.mount_with("commit=3600");
    let files = Files::write(&pool.at("files"), 1, [100]);
    let replicas = pool.status().replicas();
    pool.kill();
    let (last, others) = replicas.split_last().unwrap();
    others.iter().for_each(|index| forge_log(&pool, *index));
    pool.mount_with("ro");
    files.verify();
    pool.unmount();

    forge_log(&pool, *last);
    pool.stays_unchanged(|| {
        unlock(&pool, "recovery-key").exits(1).says("the intent log");
        pool.twillfs("mount d0 d1 d2 mnt --key-file recovery-key").exits(1).says("the intent log");
    });
}

#[test]
fn a_forged_path_in_the_only_named_backend_hides_no_other_backend() {
    let pool = Pool::encrypted(3, "");
    forge_labels(&pool, 0);
    let outcome = pool.twillfs("status --json --key-file recovery-key d0").exits(3);
    let status: serde_json::Value = serde_json::from_str(&outcome.stdout).unwrap();
    let backends = status["backends"].as_array().unwrap();
    let states: Vec<_> =
        backends.iter().map(|backend| backend["state"].as_str().unwrap()).collect();
    assert_eq!(states, ["missing", "online", "online"]);
}
