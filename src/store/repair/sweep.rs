//! Finds column files that no segment refers to. A crash leaves such files, and so does a backend
//! that was missing.
//!
//! A file whose name is not a column's is never touched.

use crate::backend::{FileName, SEGMENTS_DIRECTORY};
use crate::pool::{CATALOG_DIRECTORY, Fault, MemberId, list_if_directory, wait_for_all};
use crate::store::base::Segment;
use crate::store::facade::Store;
use crate::store::space::Context;

impl Store {
    /// Returns the leaked files of one backend. With `remove`, they are removed too.
    pub(crate) fn sweep(&self, member: MemberId, remove: bool) -> Result<Vec<String>, Fault> {
        let Context { pool, index, pending_frees, .. } = &*self.context;
        let Some(link) = pool.member(member).and_then(|member| member.link()) else {
            return Ok(Vec::new());
        };
        let list =
            |name: String| link.read(move |backend| list_if_directory(backend, &name)).wait();
        let mut leaks = Vec::new();
        for subdirectory in list(SEGMENTS_DIRECTORY.to_owned())? {
            let directory = format!("{SEGMENTS_DIRECTORY}/{subdirectory}");
            for name in list(directory.clone())? {
                let Some(start) = Segment::start_named_by(&name) else {
                    continue;
                };
                let file = FileName::direct(&format!("{directory}/{name}"));
                let names_it = |segment: &Segment| {
                    let mut columns = segment.members().into_iter().enumerate();
                    columns.any(|(column, owner)| owner == member && segment.file(column) == file)
                };
                let is_recorded = || {
                    index.segment_at(start).map(|segment| segment.as_deref().is_some_and(names_it))
                };
                if is_recorded()? {
                    continue;
                }
                // Only the writer's lock keeps a file from changing between open, recorded and freed
                // during this check.
                let mut guard = self.writer.lock();
                let writer = guard.segments();
                if writer.open_segment().is_some_and(names_it)
                    || is_recorded()?
                    || pending_frees.holds(&file)
                {
                    continue;
                }
                leaks.push(file.to_string());
                if remove {
                    writer.accounting.free_file(member, file);
                }
            }
        }
        if remove && !leaks.is_empty() {
            self.commit()?;
        }
        Ok(leaks)
    }

    /// Makes sure that no crash brings back a column file or a replica that has been removed from a backend.
    pub(crate) fn sync_removals(&self) -> Result<(), Fault> {
        wait_for_all(self.pool().present().iter().map(|link| {
            link.write_data(|backend| {
                for name in list_if_directory(backend, SEGMENTS_DIRECTORY)? {
                    if u64::from_str_radix(&name, 16).is_ok() {
                        backend.sync_directory(&format!("{SEGMENTS_DIRECTORY}/{name}"))?;
                    }
                }
                backend.sync_directory(CATALOG_DIRECTORY)
            })
        }))
    }
}
