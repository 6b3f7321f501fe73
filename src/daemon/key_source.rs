//! Where a command gets a passphrase: from a key file, from a systemd credential, or by asking.
//!
//! The process gives up core dumps before it reads any.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use parking_lot::Mutex;
use zeroize::Zeroizing;

use super::control::wait_for_release::when_released;
use super::error::Error;
use super::process::resources::forbid_core_dumps;
use crate::backend::RawPath;
use crate::crypto::{MAX_KEY_FILE_BYTES, Secret};
use crate::engine::Options;
use crate::jobs::Rejection;
use crate::pool::{Credential, Refusal};

/// The name of the systemd credential.
const CREDENTIAL: &str = "twillfs-key";
const ATTEMPTS: usize = 3;

pub(crate) struct KeySource {
    file: Option<PathBuf>,
    /// The mount point for which systemd's password agents may ask, if there is no terminal.
    asks_systemd_for: Option<RawPath>,
    /// What has been read or typed, since a pipe can be read only once.
    known: Mutex<Option<Secret>>,
}

impl KeySource {
    /// The key that unlocks a pool. Without a `file`, it is the systemd credential if there is one.
    pub fn new(file: Option<&Path>) -> Self {
        let directory = std::env::var_os("CREDENTIALS_DIRECTORY").map(PathBuf::from);
        let credential = directory.map(|it| it.join(CREDENTIAL)).filter(|path| path.exists());
        Self::without_credential(file.or(credential.as_deref()))
    }

    pub fn without_credential(file: Option<&Path>) -> Self {
        Self { file: file.map(Path::to_owned), asks_systemd_for: None, known: Mutex::default() }
    }

    pub fn asking_systemd_for(self, mount_point: &Path) -> Self {
        Self { asks_systemd_for: Some(RawPath(mount_point.to_owned())), ..self }
    }

    /// The secret that can be had without asking.
    pub fn given(&self) -> Result<Option<Secret>, Error> {
        let mut known = self.known.lock();
        if let Some(path) = self.file.as_deref().filter(|_| known.is_none()) {
            forbid_core_dumps()?;
            let secret = File::open(path).and_then(read_secret);
            *known = Some(secret.map_err(|cause| Error::KeyFile(RawPath(path.into()), cause))?);
        }
        Ok(known.clone())
    }

    /// Runs `open` with the key added to `options`, once the pool's locks are free. If the pool turns out
    /// to need a key and none was given, this asks for one.
    pub fn unlock<T, E: Into<Rejection>>(
        &self,
        options: &Options,
        mut open: impl FnMut(&Options) -> Result<T, E>,
    ) -> Result<T, Error> {
        let mut open_with = |secret: Option<Secret>| {
            let options = Options { credential: secret.map(Credential::Secret), ..options.clone() };
            when_released(|| open(&options))
        };
        let mut outcome = open_with(self.given()?);
        for attempt in 0..ATTEMPTS {
            let prompt = match outcome.as_ref().err().and_then(Error::refusal) {
                Some(Refusal::Locked) => "Passphrase or recovery key",
                Some(Refusal::WrongKey { .. }) if attempt > 0 => "Wrong key; try again",
                _ => break,
            };
            let Some(secret) = self.ask(prompt)? else { break };
            *self.known.lock() = Some(secret.clone());
            outcome = open_with(Some(secret));
        }
        outcome
    }

    /// A passphrase for a new key slot. `option` is the one that would have named its file.
    pub fn new_passphrase(&self, option: &str) -> Result<Secret, Error> {
        if let Some(secret) = self.given()? {
            return Ok(secret);
        }
        let first = self.ask("New passphrase")?.ok_or_else(|| {
            Error::Refused(format!(
                "there is no terminal on which to ask for a passphrase; name a file that holds it \
                 with `{option} FILE`"
            ))
        })?;
        if self.ask("The same passphrase again")?.as_ref() != Some(&first) {
            return Err(Error::Refused("the passphrases differ, and nothing was changed".into()));
        }
        Ok(first)
    }

    /// Returns `None` if there is nobody to ask.
    fn ask(&self, prompt: &str) -> Result<Option<Secret>, Error> {
        forbid_core_dumps()?;
        let answer = if File::open("/dev/tty").is_ok() {
            let typed = rpassword::prompt_password(format!("{prompt}: ")).map(Zeroizing::new);
            typed.and_then(|typed| read_secret(typed.as_bytes()))
        } else if let Some(mount_point) = &self.asks_systemd_for
            && Path::new("/run/systemd/system").exists()
        {
            ask_systemd(&format!("{prompt} (twillfs at {mount_point}):"))
        } else {
            return Ok(None);
        };
        answer.map(Some).map_err(Error::NoPassphrase)
    }
}

fn ask_systemd(prompt: &str) -> io::Result<Secret> {
    let mut command = Command::new("systemd-ask-password");
    command.args(["--icon=drive-harddisk", "--", prompt]).stdin(Stdio::null());
    let mut agent = command.stdout(Stdio::piped()).spawn()?;
    let answer = read_secret(agent.stdout.take().expect("its output is a pipe"));
    match agent.wait()? {
        status if status.success() => answer,
        status => Err(io::Error::other(format!("systemd-ask-password has failed ({status})"))),
    }
}

fn read_secret(input: impl Read) -> io::Result<Secret> {
    // It never has to grow, which would leave a copy behind.
    let mut contents = Zeroizing::new(Vec::with_capacity(2 * MAX_KEY_FILE_BYTES));
    input.take(MAX_KEY_FILE_BYTES as u64 + 1).read_to_end(&mut contents)?;
    Secret::parse(&contents).map_err(io::Error::other)
}
