use std::sync::Arc;

use super::key::Cipher;
use super::secret::SecretError;
use super::*;
use crate::backend::simulated::Machine;
use crate::backend::{Host, Limits};

const POOL: u64 = 7;

fn host() -> Arc<dyn Host> {
    let limits = Limits { passphrase_memory_bytes: 64 << 10, ..Limits::default() };
    Machine::new(1).host_with(limits, None)
}

fn secret(text: &str) -> Secret {
    Secret::parse(text.as_bytes()).unwrap()
}

fn unlock(keyring: &Keyring, secret: &Secret, pool: u64) -> Option<Key> {
    keyring.open(secret, pool).unwrap()
}

#[test]
fn a_key_file_gives_the_same_passphrase_however_an_editor_saved_it() {
    for saved in ["päss word\n", "päss word\r\n", "päss word\n\n", "\u{feff}päss word\r\n"] {
        assert_eq!(secret(saved), secret("päss word"), "{saved:?}");
    }
    assert_ne!(secret("päss word \n"), secret("päss word"));
    assert_eq!(Secret::parse(b"\r\n"), Err(SecretError::Empty));
    assert_eq!(Secret::parse(b"\xff\xfea\0"), Err(SecretError::Utf16));
    assert_eq!(Secret::parse(&[b'a'; MAX_KEY_FILE_BYTES + 1]), Err(SecretError::TooLong));
}

#[test]
fn each_slot_opens_with_its_own_secret_and_only_in_its_own_pool() {
    let (host, passphrase) = (host(), secret("first"));
    let (recovery_slot, recovery_key) = NewSlot::for_recovery(&*host);
    let slots = [NewSlot::for_passphrase(&passphrase, &*host).unwrap(), recovery_slot];
    let (mut keyring, master) = Keyring::create(POOL, &slots, &*host).unwrap();
    let printed = str::from_utf8(recovery_key.as_bytes()).unwrap();
    let retyped = secret(&printed.to_uppercase().replace('-', " "));
    for right in [&passphrase, &recovery_key, &retyped] {
        assert_eq!(unlock(&keyring, right, POOL), Some(master.clone()));
        assert_eq!(unlock(&keyring, right, POOL + 1), None);
    }
    for wrong in ["second", &printed[1..], &format!("{printed}0")] {
        assert_eq!(unlock(&keyring, &secret(wrong), POOL), None);
    }

    keyring.remove(0).unwrap();
    assert_eq!(unlock(&keyring, &passphrase, POOL), None);
    assert_eq!(keyring.remove(0), Err(KeyringError::NoSuchSlot(0)));
    assert_eq!(keyring.remove(1), Err(KeyringError::LastSlot));
    let added: Vec<_> = (0..16).map(|_| keyring.add(&slots[0], &master, &*host)).collect();
    assert_eq!((&added[0], &added[1], &added[15]), (&Ok(0), &Ok(2), &Err(KeyringError::Full)));
    assert!(keyring.is_plausible());
}

#[test]
fn a_ciphertext_is_accepted_only_with_its_purpose_nonce_and_whole_tag() {
    for cipher in [Cipher::Aes256Gcm, Cipher::ChaCha20Poly1305] {
        let host = host();
        let slots = [NewSlot::for_recovery(&*host).0];
        let (_, key) = Keyring::create_with(cipher, POOL, &slots, &*host).unwrap();
        let (encryptor, mut ciphertext) = (key.encryptor(Purpose::Frames, &*host), [0; 9]);
        let tag = encryptor.encrypt(3, b"header", b"plaintext", &mut ciphertext);
        let decrypt = |purpose, nonce, associated: &[u8], tag: &[u8]| {
            let (decryptor, mut out) = (key.decryptor(purpose, encryptor.salt()), [0; 9]);
            decryptor.decrypt(nonce, associated, (&ciphertext, tag), &mut out).then_some(out)
        };
        assert_eq!(decrypt(Purpose::Frames, 3, b"header", &tag), Some(*b"plaintext"));
        assert_eq!(decrypt(Purpose::Pages, 3, b"header", &tag), None);
        assert_eq!(decrypt(Purpose::Frames, 4, b"header", &tag), None);
        assert_eq!(decrypt(Purpose::Frames, 3, b"", &tag), None);
        assert_eq!(decrypt(Purpose::Frames, 3, b"header", &tag[..12]), None);
    }
}

#[test]
#[should_panic(expected = "two plaintexts")]
fn the_simulated_machine_notices_a_nonce_that_is_used_twice() {
    let host = host();
    let (_, key) = Keyring::create(POOL, &[NewSlot::for_recovery(&*host).0], &*host).unwrap();
    let encryptor = key.encryptor(Purpose::Frames, &*host);
    for plaintext in [b"one", b"two"] {
        encryptor.encrypt(0, &[], plaintext, &mut [0; 3]);
    }
}

#[test]
fn no_secret_is_shown_by_debug_formatting() {
    let host = host();
    let (slot, recovery_key) = NewSlot::for_recovery(&*host);
    let (_, key) = Keyring::create(POOL, std::slice::from_ref(&slot), &*host).unwrap();
    let shown = format!("{slot:?} {recovery_key:?} {key:?}");
    assert_eq!(shown, "NewSlot { kind: Recovery, .. } Secret { .. } Key { .. }");
}
