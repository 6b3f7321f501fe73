//! Copies of backends are made, mounted and put back, and files are deleted from backends.

use crate::harness::*;

/// A pool with `old` files, copied to `backup/`, and `new` ones since. It is not mounted.
fn backed_up(backends: usize, options: &str) -> (Pool, [Files; 2]) {
    let pool = Pool::mounted(backends, options);
    let old = Files::assorted(&pool.at("old"), 1);
    pool.unmount();
    pool.shell("mkdir backup other; cp -a d? backup").succeeds();
    pool.mount();
    let new = Files::assorted(&pool.at("new"), 2);
    pool.unmount();
    (pool, [old, new])
}

fn mount_backup(pool: &Pool, script: &str) {
    pool.shell(&format!("twillfs mount backup/d? other; {script}; twillfs unmount other"))
        .succeeds();
}

fn restore(pool: &Pool, indexes: &[usize]) {
    for index in indexes {
        pool.shell(&format!("rm -r d{index}; mv backup/d{index} d{index}")).succeeds();
    }
}

/// Requires that the unmounted pool survives the loss of any `survives` of its other backends.
fn survives_losing_others(pool: &Pool, survives: usize, files: &[Files]) {
    assert_eq!(pool.status().survives, survives as i64);
    pool.verify_without_any(survives, &[1, 2, 3], || files.iter().for_each(Files::verify));
}

#[test]
fn an_older_copy_adds_no_redundancy_until_it_has_been_repaired_automatically() {
    let (pool, files) = backed_up(5, "");
    restore(&pool, &[0]);
    pool.twillfs(&format!("status {}", pool.dirs())).exits(3).says("d0 is an older copy");
    survives_losing_others(&pool, 1, &files);

    pool.mount();
    pool.twillfs("wait mnt").succeeds();
    pool.twillfs("status mnt").succeeds();
    pool.unmount_and_check(&[]);
    survives_losing_others(&pool, 2, &files);
}

#[test]
fn an_older_copy_that_appears_in_a_running_pool_is_repaired() {
    let (pool, files) = backed_up(5, "");
    pool.mount();
    pool.twillfs("jobs mnt pause").succeeds();
    restore(&pool, &[0]);
    wait_until("it is seen for what it is", || {
        pool.status().json.to_string().contains("\"incomplete\":true")
    });
    assert_eq!(pool.status().survives, 1);
    pool.finish_jobs();
    pool.unmount_and_check(&[]);
    survives_losing_others(&pool, 2, &files);
}

#[test]
fn a_copy_that_is_written_over_a_running_backend_is_repaired() {
    let (pool, files) = backed_up(5, "");
    pool.mount();
    pool.shell("cp -a backup/d0/. d0").succeeds();
    wait_until("it has been scrubbed", || pool.status().json["last_scrub"].is_number());
    pool.wait_until_healthy();
    pool.unmount_and_check(&[]);
    survives_losing_others(&pool, 2, &files);
}

#[test]
fn a_copy_that_is_written_over_a_backend_is_not_hidden_by_the_next_labels() {
    let (pool, files) = backed_up(2, "");
    pool.mount();
    pool.shell("date >mnt/logged; cp -a backup/d1/. d1; twillfs unmount mnt").succeeds();
    assert_eq!(pool.status().survives, 0);
    pool.mount();
    pool.wait_until_healthy();
    pool.unmount();
    pool.verify_without_any(1, &[0], || files.iter().for_each(Files::verify));
}

#[test]
fn an_older_copy_is_remembered_until_a_scrub_has_run_to_its_end() {
    let pool = Pool::mounted(2, "");
    pool.shell("twillfs jobs mnt pause; cp -a d1 copy").succeeds();
    pool.remount();
    pool.unmount();
    pool.shell("rm -r d1; mv copy d1").succeeds();
    for _ in 0..2 {
        pool.mount();
        assert_eq!(pool.status().survives, 0);
        pool.unmount();
    }
    pool.mount();
    pool.finish_jobs();
    pool.unmount();
    assert_eq!(pool.status().survives, 1);
}

#[test]
fn an_older_copy_does_not_make_a_majority() {
    let (pool, _) = backed_up(4, "--parity 2");
    restore(&pool, &[1]);
    pool.unplug(0);
    pool.twillfs("mount d1 d2 d3 mnt").succeeds().says("read-only").says("older copies");
    pool.twillfs("unmount mnt").succeeds();
}

#[test]
fn a_running_pool_does_not_touch_older_copies_that_it_cannot_repair() {
    for (backends, missing, admitted) in [(2, &[0][..], &[][..]), (5, &[], &[0, 2])] {
        let (pool, _) = backed_up(backends, "");
        missing.iter().for_each(|index| pool.unplug(*index));
        pool.mount_with("degraded");
        pool.twillfs("jobs mnt pause").succeeds();
        for index in admitted {
            restore(&pool, &[*index]);
            wait_until("it is taken in", || {
                pool.status().json["backends"][index]["incomplete"] == true
            });
        }
        let untouched = Tree::read(&pool.path("backup/d1"));
        restore(&pool, &[1]);
        wait_until("it is named", || {
            pool.twillfs("status mnt").stdout.contains("cannot repair it")
        });
        untouched.verify(&pool.backend(1));
    }
}

#[test]
fn columns_are_rebuilt_if_the_data_can_be_read_however_many_are_lost() {
    let pool = Pool::mounted(5, "");
    let files = Files::write(&pool.at("files"), 1, [100]);
    pool.unmount();
    // A lone block is its own parity. The longest column that holds it has the checksums too.
    let needle = content(files.iter().next().unwrap().1, 0, 100);
    let mut replicas: Vec<_> = (0..5).flat_map(|index| pool.columns(index)).collect();
    replicas.retain(|column| std::fs::read(column).unwrap().starts_with(&needle));
    let kept = replicas.iter().max_by_key(|column| column.metadata().unwrap().len()).unwrap();
    let columns = (0..5).flat_map(|index| pool.columns(index));
    columns
        .filter(|column| column != kept)
        .for_each(|column| std::fs::remove_file(column).unwrap());
    pool.mount();
    pool.wait_until_healthy();
    files.verify();
}

#[test]
fn a_backend_from_a_backup_that_was_mounted_is_left_out_untouched() {
    let (pool, files) = backed_up(5, "");
    (0..3).for_each(|_| mount_backup(&pool, "rm -rf other/old; date >other/apart"));
    restore(&pool, &[0]);
    let untouched = Tree::read(&pool.backend(0));
    for _ in 0..2 {
        pool.mount();
        pool.twillfs("status mnt").exits(3).says("diverged").says("d4").says("twillfs replace");
        files.iter().for_each(Files::verify);
        pool.shell("date >mnt/later; sync mnt; test ! -e mnt/apart").succeeds();
        pool.unmount();
    }
    untouched.verify(&pool.backend(0));
    survives_losing_others(&pool, 1, &files);

    pool.mount();
    pool.shell("rm -r d0; twillfs replace mnt --backend d0 --with d0 --wait").succeeds();
    pool.unmount_and_check(&[]);
}

/// Requires that mounting is refused with `words` and all the paths, and changes no backend.
fn is_refused(pool: &Pool, backends: usize, words: &str) {
    let before: Vec<_> = (0..backends).map(|index| Tree::read(&pool.backend(index))).collect();
    for options in ["rw", "ro"] {
        let refusal = pool.twillfs(&format!("mount -o {options} {} mnt", pool.dirs()));
        (0..backends)
            .fold(refusal.exits(1).says(words), |it, index| it.says(&format!("/d{index}")));
    }
    before.iter().enumerate().for_each(|(index, tree)| tree.verify(&pool.backend(index)));
}

#[test]
fn where_either_side_could_be_the_copy_both_are_named_and_neither_wins() {
    for (backends, copies) in [(5, &[0, 1][..]), (5, &[0, 1, 2]), (3, &[0, 1]), (2, &[0])] {
        let (pool, _) = backed_up(backends, "");
        (0..2).for_each(|_| mount_backup(&pool, "true"));
        restore(&pool, copies);
        is_refused(&pool, backends, "diverged");
    }
}

#[test]
fn a_backend_from_before_the_fork_does_not_help_a_mounted_copy_to_win() {
    let (pool, _) = backed_up(4, "--parity 2");
    restore(&pool, &[0]);
    pool.shell("cp -a d0 backup/d0").succeeds();
    mount_backup(&pool, "true");
    restore(&pool, &[1, 2]);
    is_refused(&pool, 4, "diverged");
}

#[test]
fn three_mounted_copies_do_not_win_in_a_pool_with_three_parities() {
    let (pool, files) = backed_up(4, "--parity 3");
    mount_backup(&pool, "true");
    restore(&pool, &[0, 1, 2]);
    is_refused(&pool, 4, "diverged");
    (0..3).for_each(|index| pool.unplug(index));
    pool.mount_with("degraded");
    files.iter().for_each(Files::verify);
}

#[test]
fn a_mounted_copy_of_a_running_pool_does_not_replace_what_was_synced_since() {
    let pool = Pool::create(5, "");
    pool.mount_with("commit=3600");
    pool.shell("mkdir backup other; cp -a d? backup").succeeds();
    let synced = Files::write(&pool.at("synced"), 1, [100]);
    pool.kill();
    mount_backup(&pool, "true");
    restore(&pool, &[0]);
    pool.mount();
    synced.verify();
    pool.twillfs("status mnt").exits(3).says("diverged");
}

#[test]
fn a_backup_that_was_changed_does_not_take_over_a_pool_that_was_not() {
    let pool = Pool::mounted(5, "");
    Files::assorted(&pool.at("files"), 1);
    pool.unmount();
    pool.shell("mkdir backup other; cp -a d? backup").succeeds();
    mount_backup(&pool, "rm -r other/files");
    restore(&pool, &[0]);
    is_refused(&pool, 5, "earlier state");
}

#[test]
fn more_older_copies_than_parity_covers_are_refused_but_the_pool_can_revert_to_them() {
    let (pool, [old, _]) = backed_up(5, "");
    restore(&pool, &[0, 1, 2, 3]);
    is_refused(&pool, 5, "earlier state");
    pool.unplug(4);
    pool.mount();
    old.verify();
    assert!(!pool.at("new").exists());
}

#[test]
fn older_copies_of_all_catalog_replicas_are_refused_with_advice_that_works() {
    let (pool, [old, _]) = backed_up(5, "");
    let replicas = pool.status().replicas();
    let newer = (0..5).find(|index| !replicas.contains(index)).unwrap();
    restore(&pool, &replicas);
    let untouched = Tree::read(&pool.backend(newer));
    for options in ["rw", "degraded"] {
        let refusal = pool.twillfs(&format!("mount -o {options} {} mnt", pool.dirs()));
        refusal.exits(1).says("later state's catalog").says("move the other side's directories");
    }
    untouched.verify(&pool.backend(newer));

    pool.unplug(newer);
    pool.mount_with("degraded");
    old.verify();
    pool.shell(&format!(
        "mkdir d{newer}; twillfs replace mnt --backend d{newer} --with d{newer} --wait"
    ))
    .succeeds();
    pool.unmount_and_check(&[]);
}

#[test]
fn naming_part_of_a_backup_does_not_join_it_to_the_pool() {
    let (pool, _) = backed_up(5, "");
    let untouched = Tree::read(&pool.path("backup"));
    pool.twillfs("mount backup/d0 other").exits(1).says("backup/d0").says("is a clone of");
    untouched.verify(&pool.path("backup"));
    assert_eq!(pool.status().state, "healthy");
}

#[test]
fn lost_and_truncated_columns_reduce_redundancy_and_are_rebuilt() {
    let (pool, files) = backed_up(5, "");
    pool.shell(
        "find d0/segments -type f -delete; find d4/segments -type f -exec truncate -s 4096 {} +",
    )
    .succeeds();
    pool.twillfs(&format!("status {}", pool.dirs())).exits(3).says("incomplete");
    assert_eq!(pool.status().survives, 0);
    pool.mount();
    pool.twillfs("wait mnt").succeeds();
    pool.unmount_and_check(&[]);
    survives_losing_others(&pool, 2, &files);
}

#[test]
fn files_that_are_deleted_from_an_idle_pool_are_noticed() {
    let (pool, files) = backed_up(5, "");
    pool.mount();
    pool.shell("twillfs wait mnt; twillfs jobs mnt pause").succeeds();
    for (survives, deletion) in [(1, "rm d0/segments/*/*"), (0, "rm -r d4/segments")] {
        pool.shell(deletion).succeeds();
        wait_until("the loss is noticed", || pool.status().survives == survives);
    }
    pool.twillfs("jobs mnt resume").succeeds();
    pool.wait_until_healthy();
    pool.unmount_and_check(&[]);
    survives_losing_others(&pool, 2, &files);
}

#[test]
fn nothing_is_swept_while_the_catalog_names_data_that_is_not_there() {
    let pool = Pool::mounted(5, "");
    Files::assorted(&pool.at("old"), 1);
    pool.remount();
    pool.shell("twillfs wait mnt; mkdir backup; cp -a d? backup; rm -r mnt/old").succeeds();
    Files::assorted(&pool.at("new"), 2);
    pool.unmount();
    let newer = pool.status().replicas()[0];
    let older: Vec<_> = (0..5).filter(|index| *index != newer).collect();
    restore(&pool, &older);
    let columns = pool.columns(older[0]);
    pool.mount_with("degraded");
    wait_until("the loss is named", || !pool.status().damaged_files.is_empty());
    pool.twillfs("wait mnt");
    pool.unmount();
    assert!(!columns.is_empty() && columns.iter().all(|column| column.exists()));
}
