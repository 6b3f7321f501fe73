//! Requests that the kernel seldom or never passes on, and requests that find no space.

use std::io;

use super::*;
use crate::fs::tables::InodeFloor;

fn errno<T>(outcome: Result<T, Error>) -> Option<i32> {
    outcome.err().map(|error| error.errno())
}

#[test]
fn invalid_requests_get_the_error_that_ext4_would_give() {
    let (backends, fs) = Backends::simulate(&Machine::new(1), Limits::default());
    let [file, fifo, link, removed] = [
        ("file", Node::File),
        ("fifo", Node::Fifo),
        ("link", Node::Symlink(name("file"))),
        ("removed", Node::Directory),
    ]
    .map(|(text, node)| fs.make(ROOT, text, node));
    fs.hold(removed).unwrap();
    fs.remove_directory(ROOT, name("removed")).unwrap();
    let creator = Creator::default();
    let create = |parent, node| errno(fs.create(parent, name("new"), node, 0, creator));
    let set_xattr =
        |id, key, value: &[u8]| errno(fs.set_xattr(id, name(key), value, XattrMode::Any));
    let [here, there, free] = ["file", "fifo", "free"].map(|text| (ROOT, name(text)));
    let (long, unknown_flags) = ("x".repeat(4096), postcard::from_bytes(&[1]).unwrap());
    for (index, (errno, expected)) in [
        (create(ROOT, Node::Symlink(name(""))), libc::ENOENT),
        (create(ROOT, Node::Symlink(name(&long))), libc::ENAMETOOLONG),
        (create(ROOT, Node::Symlink(name("a\0b"))), libc::EINVAL),
        (create(removed, Node::File), libc::ENOENT),
        (errno(fs.lookup(removed, name(".."))), libc::ENOENT),
        (errno(fs.link(file, ROOT, name("fifo"))), libc::EEXIST),
        (errno(fs.hold(InodeId(99))), libc::ESTALE),
        (errno(fs.set_flags(fifo, FileFlags::IMMUTABLE)), libc::EINVAL),
        (errno(fs.set_flags(file, unknown_flags)), libc::EINVAL),
        (errno(fs.rename(here, there, RenameMode::NoReplace)), libc::EEXIST),
        (errno(fs.rename(here, free, RenameMode::Exchange)), libc::ENOENT),
        (errno(fs.rename_with_whiteout(here, there, RenameMode::Exchange, creator)), libc::EINVAL),
        (set_xattr(file, "", b""), libc::ERANGE),
        (set_xattr(file, "user.large", &vec![0; (64 << 10) + 1]), libc::ERANGE),
        (set_xattr(link, "system.posix_acl_access", b""), libc::EOPNOTSUPP),
        (set_xattr(link, "system.posix_acl_default", b""), libc::EOPNOTSUPP),
        (set_xattr(file, "system.posix_acl_default", b""), libc::ENOTDIR),
    ]
    .into_iter()
    .enumerate()
    {
        assert_eq!(errno, Some(expected), "request {index}");
    }
    assert!(fs.open_inodes.lock_if_closed(InodeId(99)).is_some());
    assert_eq!(io::Error::from(Error::Exists).kind(), io::ErrorKind::AlreadyExists);
    fs.assert_consistent();

    fs.tamper(|rows| rows.put::<InodeFloor>(&(), &InodeId::LIMIT));
    let outcome = backends.crash(fs).create(ROOT, name("new"), Node::File, 0, creator);
    assert_eq!(errno(outcome), Some(libc::ENOSPC));
}

#[test]
fn the_control_directories_hold_only_the_snapshots() {
    let (_backends, fs) = Backends::simulate(&Machine::new(1), Limits::default());
    let [first, second] = [(); 2].map(|()| fs.take_snapshot(None).unwrap().name);
    assert_eq!(second, *format!("{}-2", first.display()));
    let hidden = fs.lookup(ROOT, name(".twillfs")).unwrap().inode;
    assert_eq!(fs.lookup(hidden, name("..")).unwrap().inode, ROOT);
    assert_eq!(errno(fs.lookup(hidden, name("other"))), Some(libc::ENOENT));
    let [only] = &fs.list(hidden, 0, 9).unwrap()[..] else { panic!("it has not one entry") };
    assert_eq!((&*only.name, only.attributes.inode), (name("snapshots"), InodeId::SNAPSHOTS));
    assert_eq!(fs.list(hidden, only.cookie, 9).unwrap(), []);
    for id in [hidden, InodeId::SNAPSHOTS] {
        assert_eq!(fs.flags(id).unwrap(), FileFlags::NONE);
        assert!(fs.xattr_names(id).unwrap().is_empty());
        assert_eq!(errno(fs.xattr(id, name("user.a"))), Some(libc::ENODATA));
        assert_eq!(errno(fs.read(id, 0, &mut [0])), Some(libc::EISDIR));
    }
}

#[test]
fn a_full_catalog_refuses_all_that_would_add_rows_and_defers_what_a_snapshot_keeps() {
    let machine = Machine::new(1);
    let (backends, fs) = Backends::simulate(&machine, Limits::default());
    let [file, deleted] = ["file", "deleted"].map(|text| fs.make(ROOT, text, Node::File));
    [file, deleted].into_iter().for_each(|id| fs.write(id, 0, b"abc").unwrap());
    fs.take_snapshot(Some(name("kept"))).unwrap();
    fs.await_forgets();
    fs.unlink(ROOT, name("deleted")).unwrap();
    fs.store.commit().unwrap();
    backends.paths.iter().for_each(|disk| machine.fill(disk, 0));
    fs.store.pool().measure_space();
    for errno in [
        errno(fs.punch_hole(file, 1..2)),
        errno(fs.rename((ROOT, name("file")), (ROOT, name("longer")), RenameMode::Replace)),
        errno(fs.roll_back(name("kept"), None)),
    ] {
        assert_eq!(errno, Some(libc::ENOSPC));
    }
    fs.reclaim_bytes().unwrap();
    assert_eq!(fs.contents(deleted), b"abc");

    backends.paths.iter().for_each(|disk| machine.cure(disk));
    fs.reclaim_bytes().unwrap();
    assert!(matches!(fs.attributes(deleted), Err(Error::Stale)));
    fs.assert_consistent();
}

#[test]
fn a_writer_frees_only_as_much_of_a_deleted_snapshot_as_it_needs() {
    let limits =
        Limits { writer_freeing_transactions: 1, freeing_step_versions: 4, ..Limits::default() };
    let (machine, bytes) = (Machine::new(1), vec![1; 256 << 10]);
    let (backends, fs) = Backends::simulate(&machine, limits);
    backends.paths.iter().for_each(|disk| machine.fill(disk, 4 << 20));
    fs.store.pool().measure_space();
    let mut files = Vec::new();
    while fs.capacity().available_bytes > 2 * bytes.len() as u64 {
        files.push(fs.make(ROOT, &files.len().to_string(), Node::File));
        fs.write(files[files.len() - 1], 0, &bytes).unwrap();
        fs.store.commit().unwrap();
    }
    fs.take_snapshot(Some(name("deleted"))).unwrap();
    files.iter().for_each(|file| fs.punch_hole(*file, 0..u64::MAX).unwrap());
    fs.delete_snapshot(name("deleted")).unwrap();
    fs.write(files[0], 0, &bytes.repeat(3)).unwrap();
    assert!(fs.snapshot_bytes().unwrap() > 0);
    fs.assert_consistent();
}
