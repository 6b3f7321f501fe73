//! The reasons for which a command with new backends is refused without `--force`.

use std::path::Path;

use super::{Failure, output};
use crate::pool::refuse_if_readable_by_all;

#[derive(Default)]
pub(crate) struct Risks {
    /// The risks that this process has found. The pool may report more.
    pub found: Vec<String>,
    pub force: bool,
}

impl Risks {
    pub fn of_new_backends(paths: &[impl AsRef<Path>], force: bool) -> Self {
        let exposed =
            paths.iter().filter_map(|path| refuse_if_readable_by_all(path.as_ref()).err());
        Self { found: exposed.map(|refusal| refusal.to_string()).collect(), force }
    }

    /// Fails if there is any risk, unless the command is forced. The risks are then warnings.
    pub fn accept_with(&self, reported: &[String]) -> Result<(), Failure> {
        let risks = [reported, &self.found].concat();
        if self.force || risks.is_empty() {
            risks.iter().for_each(output::warning);
            return Ok(());
        }
        Err(Failure::Refused(format!("{}. To proceed anyway, use --force", risks.join(". "))))
    }
}
