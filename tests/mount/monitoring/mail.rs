//! Mail about failures. Each daemon here finds the test's own `sendmail` before any other.

use std::fs;
use std::time::Duration;

use crate::harness::*;

/// Gives a daemon the default recipient, and the test's `sendmail`.
const WITH_MAIL: &str = r#"-u TWILLFS_MAIL PATH="$PWD/bin:$PATH""#;

/// Makes `bin/sendmail`, which appends to `mailbox`. It fails while there is a file `broken`, and
/// hangs while there is a file `stuck`.
fn install_sendmail(pool: &Pool) {
    let script = format!(
        r#"#!/bin/sh
cd '{}'
touch called
if [ -e broken ]; then echo "the relay is down" >&2; exit 75; fi
while [ -e stuck ]; do sleep 0.1; done
printf 'sendmail %s\n%s\n' "$*" "$(cat)" >>mailbox
"#,
        pool.root().display()
    );
    fs::write(pool.path("sendmail.txt"), script).unwrap();
    pool.shell("install -D sendmail.txt bin/sendmail; touch mailbox").succeeds();
}

fn mailbox(pool: &Pool) -> String {
    fs::read_to_string(pool.path("mailbox")).unwrap()
}

#[track_caller]
fn wait_for_mail(pool: &Pool) -> String {
    wait_until("a mail has arrived", || mailbox(pool).contains("what to do next"));
    mailbox(pool)
}

#[test]
fn root_is_mailed_once_about_a_backend_that_comes_and_goes_and_its_name_stays_text() {
    let pool = Pool::blank(2);
    install_sendmail(&pool);
    install_recorder(&pool);
    let name = r#"$'$(touch pwned)\nEND\nBcc: x'"#;
    pool.twillfs(&format!("create d0 d1 {name}")).succeeds();
    pool.mount_in(WITH_MAIL, "on_event=record");
    pool.twillfs("scrub mnt --wait").succeeds();

    pool.shell(&format!("mv {name} away")).succeeds();
    let mail = wait_for_mail(&pool);
    let (header, body) = mail.split_once("\n\n").unwrap();
    assert!(header.starts_with("sendmail -i -t\nTo: root\nSubject: twillfs on "), "{mail}");
    assert!(header.contains(": backend-lost\n") && !header.contains("Bcc"), "{mail}");
    assert!(body.contains(r"/$(touch pwned)\x0aEND\x0aBcc: x is lost: no label found"), "{mail}");
    pool.shell("test ! -e pwned && test ! -e /pwned").succeeds();
    wait_for_event(&pool, "backend-lost|");

    pool.shell(&format!("mv away {name}")).succeeds();
    pool.wait_until_healthy();
    pool.shell(&format!("mv {name} away")).succeeds();
    wait_until("the loss is noticed", || pool.status().state == "degraded");
    pool.unmount();
    assert_eq!(mailbox(&pool), mail);
}

#[test]
fn a_mount_without_a_path_mails_about_a_backend_that_is_missing_from_the_start() {
    let pool = Pool::create(3, "");
    install_sendmail(&pool);
    pool.unplug(2);
    let (_holder, namespace) = start_mount_namespace(&pool);
    let root = pool.root().display();
    let script = format!(
        "mount --bind {root}/bin /usr/sbin; env -i {TWILLFS} mount {root}/d0 {root}/mnt
         {TWILLFS} unmount {root}/mnt"
    );
    pool.shell(&format!("nsenter --mount={namespace} sh -ec '{script}'")).succeeds();
    assert!(wait_for_mail(&pool).contains("/d2 is lost"));
}

#[test]
fn the_option_names_another_recipient_or_none() {
    let pool = Pool::create(3, "");
    install_sendmail(&pool);
    pool.unplug(2);
    pool.mount_in(WITH_MAIL, "mail=off");
    pool.unmount();
    pool.mount_in(r#"PATH="$PWD/bin:$PATH""#, "");
    pool.unmount();
    assert!(!pool.path("called").exists());
    pool.mount_in(WITH_MAIL, "mail=owner@example.org");
    assert!(wait_for_mail(&pool).contains("\nTo: owner@example.org\n"));
    pool.twillfs("mount -o 'mail=a b' d0 mnt").exits(2).says("not a mail address");
}

#[test]
fn a_mail_that_fails_is_logged_and_sent_again() {
    let pool = Pool::create(3, "");
    install_sendmail(&pool);
    pool.shell("touch broken").succeeds();
    pool.unplug(2);
    pool.mount_in(WITH_MAIL, "");
    wait_until("the failure is logged", || pool.daemon().stderr().contains("the relay is down"));
    pool.shell("rm broken").succeeds();
    assert!(wait_for_mail(&pool).contains("/d2 is lost"));
}

#[test]
fn a_sendmail_that_hangs_holds_nothing_up() {
    let pool = Pool::create(3, "");
    install_sendmail(&pool);
    install_recorder(&pool);
    pool.shell("touch stuck").succeeds();
    pool.unplug(2);
    pool.mount_in(WITH_MAIL, "on_event=record");
    wait_until("sendmail runs", || pool.path("called").exists());
    within(Duration::from_secs(45), "using the pool", || {
        pool.replug(2);
        wait_for_event(&pool, "backend-back|");
        write_file(&pool.at("file"), 1, MIB);
        pool.unmount();
    });
    pool.daemon().wait().says("not waiting for sendmail");
    pool.shell("flock --nonblock d0/lock rm stuck").succeeds();
    wait_for_mail(&pool);
}
