use std::os::unix::fs::{PermissionsExt, symlink};

use super::*;
use crate::backend::Buffer;

fn write_block(directory: &Directory, file: &FileName) -> io::Result<()> {
    directory.write(file, 0, &[IoSlice::new(&Buffer::padded(b"twill"))])
}

#[test]
fn planted_symlinks_are_not_followed() {
    let (inside, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let victim = outside.path().join("victim");
    std::fs::write(&victim, "precious").unwrap();
    symlink(&victim, inside.path().join("file")).unwrap();
    symlink(outside.path(), inside.path().join("folder")).unwrap();
    let directory = Directory::open(inside.path()).unwrap();

    assert!(write_block(&directory, &FileName::direct("file")).is_err());
    assert!(directory.create(&FileName::direct("folder/victim")).is_err());
    assert!(directory.remove("folder/victim").is_err());
    directory.create(&FileName::direct("file")).unwrap();
    write_block(&directory, &FileName::direct("file")).unwrap();

    assert_eq!(std::fs::read(&victim).unwrap(), b"precious");
    let created = std::fs::symlink_metadata(inside.path().join("file")).unwrap();
    assert_eq!(created.permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_file_deleted_behind_our_back_does_not_sync() {
    let scratch = tempfile::tempdir().unwrap();
    let (directory, file) = (Directory::open(scratch.path()).unwrap(), FileName::direct("file"));
    directory.create(&file).unwrap();
    write_block(&directory, &file).unwrap();
    std::fs::remove_file(scratch.path().join("file")).unwrap();
    assert_eq!(directory.sync(&file).unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn only_the_changes_of_other_programs_are_a_disturbance() {
    let scratch = tempfile::tempdir().unwrap();
    let directory = Directory::open(scratch.path()).unwrap();
    let [top, first, second] = ["top", "folder/first", "folder/second"].map(FileName::direct);
    directory.make_directory("folder").unwrap();
    for file in [&top, &first, &second] {
        directory.create(file).unwrap();
        write_block(&directory, file).unwrap();
    }
    directory.remove(first.as_str()).unwrap();
    assert!(!directory.was_modified_externally().unwrap());

    for file in [&second, &top] {
        // Longer than a tick of the clock that the kernel stamps files by.
        std::thread::sleep(std::time::Duration::from_millis(20));
        std::fs::remove_file(scratch.path().join(file.as_str())).unwrap();
        directory.create(&first).unwrap();
        assert!(directory.was_modified_externally().unwrap());
        assert!(!directory.was_modified_externally().unwrap());
    }
}

#[test]
fn a_moved_directory_is_out_of_place_and_still_locked() {
    let scratch = tempfile::tempdir().unwrap();
    let (before, after) = (scratch.path().join("before"), scratch.path().join("after"));
    std::fs::create_dir(&before).unwrap();
    let directory = Directory::open(&before).unwrap();
    directory.lock(true).unwrap();
    assert!(directory.is_in_place().unwrap());

    std::fs::rename(&before, &after).unwrap();
    std::fs::create_dir(&before).unwrap();
    assert!(!directory.is_in_place().unwrap());
    let refused = Directory::open(&after).unwrap().lock(false).unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::WouldBlock);
}
