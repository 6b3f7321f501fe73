//! Asking for a passphrase on a terminal, which `script` provides.

use std::fs::{self, File};
use std::io::Write;

use super::unlock;
use crate::harness::*;

/// Runs `twillfs` on a new terminal, and answers each prompt. No answer may appear on the screen.
#[track_caller]
fn converse(pool: &Pool, arguments: &str, dialogue: &[(&str, &str)]) -> Outcome {
    pool.shell("rm -f keyboard terminal; mkfifo keyboard").succeeds();
    let mut keyboard = File::options().read(true).write(true).open(pool.path("keyboard")).unwrap();
    let script = pool.start(&format!(
        "env SHELL=/bin/sh script -qefc 'tty >terminal; twillfs {arguments}' /dev/null <keyboard"
    ));
    let mut answered_bytes = 0;
    for (prompt, answer) in dialogue {
        wait_until(&format!("`{arguments}` asks {prompt:?}"), || {
            assert!(script.is_running(), "expected {prompt:?} from {}", script.wait());
            script.stdout()[answered_bytes..].contains(prompt)
                && pool.shell("stty -aF $(<terminal)").stdout.contains(" -echo ")
        });
        answered_bytes = script.stdout().len();
        keyboard.write_all(format!("{answer}\n").as_bytes()).unwrap();
    }
    let outcome = script.wait();
    assert!(dialogue.iter().all(|(_, answer)| !outcome.stdout.contains(answer)), "{outcome}");
    outcome
}

#[test]
fn a_new_passphrase_is_typed_twice_and_is_the_same_as_in_a_key_file() {
    let (pool, create) = (Pool::blank(3), "create --encrypt d0 d1 d2");
    let twice = |again| [("New passphrase: ", PASSPHRASE), ("again: ", again)];
    pool.twillfs_without_terminal(create).exits(1).says("no terminal").says("--key-file");
    converse(&pool, create, &twice("a typing error")).exits(1).says("differ");
    assert!(!pool.backend(0).exists());

    let created = converse(&pool, create, &twice(PASSPHRASE)).succeeds();
    for key in [PASSPHRASE, &recovery_key_in(&created)] {
        fs::write(pool.path("key"), key).unwrap();
        unlock(&pool, "key").succeeds();
    }
}

#[test]
fn mount_asks_again_after_a_wrong_passphrase_and_outlives_its_terminal() {
    let pool = Pool::encrypted(3, "");
    let dialogue = [("recovery key: ", "a typing error"), ("try again: ", PASSPHRASE)];
    converse(&pool, "mount d0 d1 d2 mnt", &dialogue).succeeds();
    let files = Files::write(&pool.at("files"), 1, [MIB]);
    pool.try_unmount().succeeds();
    pool.mount();
    files.verify();
}

#[test]
fn a_command_gives_up_after_three_wrong_keys() {
    let pool = Pool::encrypted(3, "");
    pool.twillfs("key remove d0 --slot 0 --key-file recovery-key").succeeds();
    let dialogue =
        [("recovery key: ", "first"), ("try again: ", "second"), ("try again: ", "third")];
    pool.stays_unchanged(|| {
        drop(converse(&pool, "scrub d0", &dialogue).exits(1).says("wrong key"))
    });
}
