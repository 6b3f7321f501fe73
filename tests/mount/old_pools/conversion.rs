//! Compressing and encrypting the pools of release 0.2.0.

use super::old_pool::OldPool;
use crate::harness::*;

/// One of the release's own. Its schedule takes another soon after the mount.
const SNAPSHOT: &str = ".twillfs/snapshots/second";

/// It has snapshots, shared extents, three parities and a metadata backend.
fn unpack(state: &str) -> OldPool {
    let pool = OldPool::unpack_on_tmpfs(&format!("0.2.0/features-{state}"), 8, 64 * MIB);
    pool.mount();
    pool
}

#[test]
fn compression_is_off_until_the_pool_is_converted() {
    let pool = unpack("clean");
    let snapshot = Tree::read(&pool.at(SNAPSHOT));
    let texts = Files::write_text(&pool.at("texts"), 1, [MIB]);
    let plain = pool.status();
    assert_eq!((&*plain.compression, plain.stored_bytes), ("off", plain.used_bytes));
    for setting in ["zstd", "off"] {
        pool.twillfs(&format!("convert mnt --compression {setting} --wait")).succeeds();
        let status = pool.status();
        let saved_bytes = status.used_bytes - status.stored_bytes;
        assert_eq!(status.compression, setting);
        // The new text alone cannot save this much.
        let is_expected = if setting == "off" { saved_bytes == 0 } else { saved_bytes > 800 * KIB };
        assert!(is_expected, "{setting} saves {saved_bytes} bytes");
        pool.unmount_and_check(&[]);
        pool.verify_without_any(3, &[0, 1, 7], || {
            pool.verify();
            texts.verify();
            snapshot.verify(&pool.at(SNAPSHOT));
        });
        pool.mount();
    }
}

#[test]
fn encryption_leaves_none_of_the_old_names_and_contents() {
    let pool = unpack("killed");
    let snapshot = Tree::read(&pool.at(SNAPSHOT));
    let secrets = ["append-only", "immutable", "second", "posix_acl_default", "123456"];
    for secret in secrets {
        assert!(!pool.files_containing(secret).is_empty(), "{secret} is not in the old pool");
    }
    pool.encrypt_with("convert mnt --wait");
    assert_eq!(pool.status().encryption, "on");
    pool.kill();
    for secret in secrets {
        assert_eq!(pool.files_containing(secret), [""; 0], "files with {secret}");
    }
    pool.check();
    pool.verify_without_any(3, &[0, 1, 7], || {
        pool.verify();
        snapshot.verify(&pool.at(SNAPSHOT));
    });
}
