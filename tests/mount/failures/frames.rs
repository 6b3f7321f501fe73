//! Compressed and encrypted data is protected, repaired and promoted as it is stored.

use crate::harness::*;

/// Takes an unmounted pool of four backends and one parity through losses, a scrub, a promotion and a
/// replacement.
fn survives_and_migrates(pool: &Pool) {
    pool.mount();
    let texts = Files::write_text(&pool.at("texts"), 1, [1, 5000, 300 * KIB + 1, 30 * MIB]);
    let random = Files::assorted(&pool.at("random"), 2);
    let verify = || [&texts, &random].into_iter().for_each(Files::verify);
    pool.unmount();
    pool.verify_without_any(1, &[0, 1, 2, 3], verify);

    for column in pool.columns(1) {
        corrupt_bytes(&column, 0, column.metadata().unwrap().len());
    }
    pool.mount();
    pool.twillfs("scrub mnt --wait").succeeds();
    let status = pool.status();
    let has_errors = [0, 1, 2, 3].map(|index| status.backend(index).checksum_errors > 0);
    assert_eq!(has_errors, [false, true, false, false]);
    pool.unmount_and_check(&[]);

    pool.mount();
    let (columns, before) = (pool.fingerprint(4), pool.status());
    assert!(before.stored_bytes < before.used_bytes / 2, "{:#}", before.json);
    pool.twillfs("add mnt --backend d4 --wait").succeeds();
    let after = pool.status();
    let written_bytes = after.written_bytes() - before.written_bytes();
    assert_near("read", after.read_bytes() - before.read_bytes(), before.stored_bytes, 5);
    // A stripe has four diagonal parities for twelve data elements.
    assert_near("written", written_bytes, before.stored_bytes * 4 / 12, 5);
    assert_eq!(after.backend(4).written_bytes, written_bytes);
    assert!(pool.fingerprint(4) == columns, "an old backend's columns changed");

    pool.unplug(2);
    wait_until("the loss is seen", || pool.status().backend(2).state != "online");
    pool.twillfs("replace mnt --backend d2 --with d5 --wait").succeeds();
    pool.set_members([0, 1, 3, 4, 5]);
    pool.wait_until_healthy();
    pool.unmount_and_check(&[]);
    pool.verify_without_any(2, &[0, 1, 4], verify);
}

#[test]
fn a_compressed_pool_survives_losses_a_scrub_promotion_and_replacement() {
    survives_and_migrates(&Pool::create(4, "--parity 1"));
}

#[test]
fn an_encrypted_pool_survives_losses_a_scrub_promotion_and_replacement() {
    survives_and_migrates(&Pool::encrypted(4, "--parity 1"));
}
