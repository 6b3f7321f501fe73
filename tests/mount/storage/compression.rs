//! What compression saves and costs, and changing it on a pool that has data.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::harness::*;

/// What `df` says is used.
fn df_used_bytes(pool: &Pool) -> u64 {
    let numbers = rustix::fs::statvfs(pool.mount_point()).unwrap();
    (numbers.f_blocks - numbers.f_bfree) * numbers.f_frsize
}

fn all_column_bytes(pool: &Pool) -> u64 {
    pool.members().into_iter().map(|index| pool.column_bytes(index)).sum()
}

#[test]
fn text_takes_less_space_by_default_and_status_and_df_show_the_saving() {
    let pool = Pool::mounted(4, "--parity 1");
    let files = Files::write_text(&pool.at("files"), 1, [4 * MIB; 4]);
    for _ in ["as written", "after a remount"] {
        let status = pool.status();
        assert_eq!((&*status.compression, status.used_bytes), ("zstd", files.total_bytes()));
        assert!(status.stored_bytes < status.used_bytes / 2, "{:#}", status.json);
        assert_near("df", df_used_bytes(&pool), status.stored_bytes, 1);
        assert_near("columns", all_column_bytes(&pool), status.stored_bytes * 4 / 3, 10);
        pool.twillfs("status mnt").succeeds().says("compressed with zstd (saving ");
        pool.remount();
        files.verify();
    }
    fs::remove_dir_all(pool.at("files")).unwrap();
    pool.sync();
    wait_until("nothing is stored", || pool.status().stored_bytes == 0);
    pool.unmount_and_check(&[]);
}

#[test]
fn random_data_costs_under_half_a_percent_more_and_under_one_percent_when_encrypted() {
    let allocated_bytes_in = |pool: Pool| -> u64 {
        pool.mount();
        Files::write(&pool.at("files"), 1, [8 * MIB; 6].into_iter().chain([70 * KIB; 20]));
        pool.unmount();
        (0..4).map(|index| allocated_bytes(&pool.backend(index))).sum()
    };
    let off_bytes = allocated_bytes_in(Pool::create(4, "--compression off"));
    let zstd_bytes = allocated_bytes_in(Pool::create(4, "--compression zstd"));
    let encrypted_bytes = allocated_bytes_in(Pool::encrypted(4, ""));
    println!("{off_bytes} bytes plain, {zstd_bytes} with zstd, {encrypted_bytes} encrypted");
    assert!(zstd_bytes < off_bytes + off_bytes / 200);
    assert!(encrypted_bytes < off_bytes + off_bytes / 100);
}

#[test]
fn a_full_pool_keeps_every_accepted_write_whether_or_not_it_compressed() {
    for is_encrypted in [false, true] {
        let pool = Pool::blank(4);
        (0..4).for_each(|index| pool.make_disk(index, Disk::Tmpfs(24 * MIB)));
        match is_encrypted {
            true => pool.encrypt_with("create --parity 1 d0 d1 d2 d3"),
            false => drop(pool.twillfs("create --parity 1 d0 d1 d2 d3").succeeds()),
        }
        pool.mount();
        let empty_bytes = pool.available_bytes();
        let mut texts = Filling::write_text(&pool.at("texts"), 1, MIB + 1);
        assert!(texts.total_bytes() > 2 * empty_bytes, "only {} bytes fit", texts.total_bytes());
        let last = Filling::write(&pool.at("last"), 2, 200 * KIB);
        pool.remount();
        texts.verify();
        last.verify();

        texts.delete_half();
        pool.sync();
        let predicted_bytes = pool.available_bytes();
        assert_near("free after deleting half", predicted_bytes, empty_bytes / 2, 15);
        let random = Filling::write(&pool.at("random"), 3, MIB);
        assert_near("what df predicted", predicted_bytes, random.total_bytes(), 10);
        pool.remount();
        [texts, last, random].iter().for_each(Filling::verify);

        pool.shell("rm -r mnt/*").succeeds();
        pool.sync();
        wait_until("the space is free", || pool.available_bytes() > empty_bytes * 95 / 100);
        pool.unmount_and_check(&[]);
    }
}

#[test]
fn parts_of_compressed_frames_are_overwritten_and_read() {
    let pool = Pool::mounted(3, "");
    let mut expected = text(1, 0, 2 * MIB);
    fs::write(pool.at("file"), &expected).unwrap();
    pool.sync();
    let file = File::options().write(true).open(pool.at("file")).unwrap();
    for offset in (1000..2 * MIB - 5000).step_by(100_003) {
        let patch = content(2, offset, 5000);
        file.write_all_at(&patch, offset).unwrap();
        expected[offset as usize..][..patch.len()].copy_from_slice(&patch);
    }
    drop(file);
    pool.remount();
    let (file, mut found) = (File::open(pool.at("file")).unwrap(), [0; 7000]);
    for offset in (0..expected.len() - found.len()).step_by(50_021).rev() {
        file.read_exact_at(&mut found, offset as u64).unwrap();
        assert!(found == expected[offset..][..found.len()], "wrong bytes at {offset}");
    }
    assert!(fs::read(pool.at("file")).unwrap() == expected);
}

#[test]
fn convert_compresses_and_decompresses_files_and_snapshots() {
    let pool = Pool::mounted_on_tmpfs(4, 64 * MIB, "--compression off");
    Files::write_text(&pool.at("deleted"), 1, [3 * MIB; 2]);
    let kept = Files::write_text(&pool.at("kept"), 2, [100, 70 * KIB, 6 * MIB]);
    let (tree, snapshot) = (Tree::read(&pool.mount_point()), pool.snapshot("before"));
    fs::remove_dir_all(pool.at("deleted")).unwrap();
    pool.remount();
    let (plain, plain_bytes) = (pool.status(), all_column_bytes(&pool));
    assert_eq!((&*plain.compression, plain.stored_bytes), ("off", plain.used_bytes));

    for setting in ["zstd", "off", "zstd:5"] {
        pool.twillfs(&format!("convert mnt --compression {setting} --wait")).succeeds();
        pool.unmount_and_check(&[]);
        pool.mount();
        let (status, column_bytes) = (pool.status(), all_column_bytes(&pool));
        assert_eq!((&*status.compression, status.used_bytes), (setting, plain.used_bytes));
        if setting == "off" {
            assert_eq!(status.stored_bytes, plain.used_bytes);
            assert_near("columns", column_bytes, plain_bytes, 5);
        } else {
            assert!(status.stored_bytes < plain.used_bytes / 2, "{:#}", status.json);
            assert!(column_bytes < plain_bytes / 2, "{column_bytes} bytes of {plain_bytes}");
        }
        kept.verify();
        tree.verify(&snapshot);
    }
    pool.twillfs("convert mnt --compression zstd:5").succeeds().says("nothing to do");
    pool.twillfs("convert mnt --compression zstd:20").exits(2).says("19");
}

#[test]
fn a_full_pool_is_compressed_and_decompression_is_refused_if_it_would_not_fit() {
    let pool = Pool::mounted_on_tmpfs(4, 24 * MIB, "--parity 1 --compression off");
    let first = Filling::write_text(&pool.at("first"), 1, MIB);
    pool.twillfs("convert mnt --compression zstd --wait").succeeds();
    let second = Files::write_text(&pool.at("second"), 2, [first.total_bytes()]);
    pool.twillfs("convert mnt --compression off --wait").exits(1).says("would hold only");
    assert_eq!(pool.status().compression, "zstd");
    pool.unmount_and_check(&[]);
    pool.mount();
    first.verify();
    second.verify();
}
