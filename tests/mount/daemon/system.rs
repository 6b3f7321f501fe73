//! fstab, syslog, manual pages and completions. `packaging/check-installs.sh` tries them installed.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use super::link_helpers;
use crate::harness::*;

#[test]
fn the_mount_helper_takes_what_fstab_passes_along() {
    let pool = Pool::create(3, "");
    link_helpers(&pool);
    let source = format!("{0}/d0:{0}/d1:{0}/d2", pool.root().display());
    let options = "rw,defaults,noatime,noexec,nofail,_netdev,allow_other,cache=64M,\
        x-systemd.automount,x-systemd.after=/disks/a,x-systemd.mount-timeout=5min";
    pool.shell(&format!("./mount.twillfs {source} mnt -f -o {options}")).succeeds();
    assert!(!pool.is_mount_point("mnt"));

    pool.shell(&format!("./mount.twillfs {source} mnt -n -v -o {options}")).succeeds();
    let entry =
        pool.shell("findmnt --noheadings --raw --output SOURCE,FSTYPE,OPTIONS mnt").succeeds();
    let listed = source.replace(':', "+");
    entry.says(&format!("{listed} fuseblk.twillfs rw,")).says("noexec").says("allow_other");
    pool.shell(
        "echo kept >mnt/file; ./umount.fuse.twillfs mnt -t fuse.twillfs; flock -n d0/lock true",
    )
    .succeeds();

    pool.shell("./mount.twillfs d1 mnt -s -o ro,unheard-of; cat mnt/file").succeeds().says("kept");
    pool.shell("touch mnt/file").exits(1).says("Read-only");
}

#[test]
fn a_background_daemon_logs_to_syslog() {
    let pool = Pool::blank(3);
    make_jail(&pool);
    pool.shell("mount -t proc proc proc; touch dev/{fuse,null}; mount -B /dev/fuse dev/fuse; mount -B /dev/null dev/null")
        .succeeds();
    let syslog = UnixDatagram::bind(pool.path("dev/log")).unwrap();
    syslog.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let next_line = || {
        let mut line = [0; 1000];
        let length = syslog.recv(&mut line).unwrap();
        String::from_utf8_lossy(&line[..length]).into_owned()
    };
    pool.shell("chroot . /twillfs create d0 d1 d2; chroot . /twillfs mount d0 mnt").succeeds();
    let tag = format!("twillfs[{}]: /mnt: ", pool.status().pid.unwrap());
    assert!(next_line().starts_with(&format!("<30>{tag}mounted")));
    pool.unplug(1);
    while !next_line().starts_with(&format!("<27>{tag}backend /d1 is lost")) {}
    pool.twillfs("unmount mnt").succeeds();
}

/// The commands that `--help` lists, with `codes` standing for those below it.
fn commands(scratch: &Scratch, parent: &str) -> Vec<String> {
    let help = scratch.twillfs(&format!("{parent} --help")).succeeds().stdout;
    let Some((_, list)) = help.split_once("Commands:\n") else {
        return vec![parent.to_owned()];
    };
    let lines =
        list.lines().take_while(|line| !line.is_empty()).filter(|line| !line.starts_with("   "));
    let names =
        lines.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help");
    names.flat_map(|name| commands(scratch, format!("{parent} {name}").trim())).collect()
}

#[test]
fn every_command_has_an_example_a_manual_page_completions_and_a_place_in_the_reference() {
    let scratch = Scratch::new();
    let commands = commands(&scratch, "");
    assert!(commands.len() >= 15, "{commands:?}");
    scratch.twillfs("manual man").succeeds();
    let completions =
        scratch.shell("twillfs completions bash | tee script; bash -n script").succeeds().stdout;
    let reference =
        fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/commands.md")).unwrap();
    for command in commands {
        let example = format!("twillfs {command} ");
        scratch
            .twillfs(&format!("{command} --help | sed -n '/^Example/,$p'"))
            .succeeds()
            .says(&example);
        let page = fs::read_to_string(
            scratch.path(format!("man/twillfs-{}.8", command.replace(' ', "-"))),
        );
        assert!(page.unwrap().contains(&example), "{command}");
        assert!(completions.contains(command.rsplit(' ').next().unwrap()), "{command}");
        assert!(reference.contains(&format!("`{command} ")), "{command}");
    }
}
