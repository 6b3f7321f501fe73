//! Sources whose files free less than their size when they are removed.

use super::*;

const MOVE: &str = "import ?/old --to mnt --move";

/// A pool on three btrfs of 128 MiB. On each, `fill` has been run in the subvolume `old`.
fn pool_on_btrfs(mount_options: &str, fill: &str) -> Pool {
    let pool = Pool::blank(0);
    pool.shell(&format!(
        "for disk in a b c; do
             truncate -s 128M $disk.image; mkfs.btrfs -q --mixed $disk.image
             mkdir $disk; mount -o loop,{mount_options} $disk.image $disk
             btrfs subvolume create $disk/old; (cd $disk/old; {fill}); sync -f $disk
         done
         twillfs create --parity 1 {{a,b,c}}/pool; twillfs mount {{a,b,c}}/pool mnt"
    ))
    .succeeds();
    pool
}

/// Writes `count` files of 4 MiB, which compress to half of that.
fn compressible(count: u32) -> String {
    let contents = r#"b"".join(os.urandom(2048) + bytes(2048) for _ in range(1024))"#;
    format!(
        "for n in {{1..{count}}}; do
             python3 -c 'import os; os.write(1, {contents})' >$disk$n
         done"
    )
}

#[track_caller]
fn assert_refused(pool: &Pool) {
    let outcome = pool.twillfs(&format!("{MOVE} --dry-run")).exits(1);
    outcome.says("will not fit").says("is not expected to free");
    pool.twillfs(MOVE).exits(1).says("will not fit");
    assert_eq!(names(pool, "mnt"), "");
}

#[track_caller]
fn assert_moved(pool: &Pool) {
    pool.twillfs(&format!("{MOVE} --dry-run")).succeeds().says("It will fit");
    pool.twillfs(MOVE).succeeds();
    assert_eq!(names(pool, "?/old"), "");
}

#[test]
fn extents_that_reflinks_or_snapshots_hold_are_not_counted_as_freed() {
    let pool = pool_on_btrfs("rw", "for n in {1..12}; do head -c 4M /dev/urandom >$disk$n; done");
    pool.shell("for disk in a b c; do cp -r --reflink=always $disk/old $disk/clone; done")
        .succeeds();
    assert_refused(&pool);
    pool.shell(
        "for disk in a b c; do rm -r $disk/clone; btrfs subvolume snapshot $disk/old $disk/then; done",
    )
    .succeeds();
    assert_refused(&pool);
    pool.shell("rm ?/then/*; sync -f a b c").succeeds();
    assert_moved(&pool);
}

#[test]
fn compressed_files_free_what_they_take_on_the_disk() {
    let pool = pool_on_btrfs("compress-force=zstd", &compressible(21));
    assert_refused(&pool);
    // These fit only if the space that they do free is counted.
    pool.shell("rm ?/old/?{15..21}; sync -f a b c").succeeds();
    assert_moved(&pool);
}
