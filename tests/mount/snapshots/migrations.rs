//! Snapshots keep sharing their data while a job moves it.

use crate::harness::*;

#[test]
fn what_snapshots_share_stays_shared_through_every_migration() {
    let pool = Pool::mounted_on_tmpfs(4, 32 * MIB, "--parity 1");
    Files::assorted(&pool.at("files"), 1);
    let mut trees = Vec::new();
    for index in 0..5 {
        let kept = pool.snapshot(&index.to_string());
        trees.push((Tree::read(&kept), kept));
        let overwrite =
            format!("dd if=/dev/urandom of=mnt/files/file-8 bs=100k seek={index} count=3");
        pool.shell(&format!("{overwrite} conv=notrunc")).succeeds();
    }
    let sizes = || (pool.status().used_bytes, pool.status().snapshot_bytes);
    let before = sizes();
    assert_eq!(before.1, 1500 * KIB);
    pool.migrate_every_way(32 * MIB, || {
        assert_eq!(sizes(), before);
    });
    pool.unmount_and_check(&[]);
    pool.verify_without_any(2, &[0, 4], || trees.iter().for_each(|(tree, kept)| tree.verify(kept)));
}
