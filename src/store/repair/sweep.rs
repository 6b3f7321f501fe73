//! Finds column files that no segment refers to. A crash leaves such files, and so does a backend
//! that was missing.
//!
//! A file whose name is not a column's is never touched.

use std::io::ErrorKind;

use crate::backend::{FileName, SEGMENTS_DIRECTORY};
use crate::pool::{Fault, Link};
use crate::store::base::Segment;
use crate::store::space::{PendingFrees, SegmentIndex};
use crate::store::write::Writer;

/// Returns the leaked files of one backend. With `remove`, they are removed after the next commit.
pub(crate) fn sweep(
    link: &Link,
    index: &SegmentIndex,
    pending_frees: &PendingFrees,
    writer: &Writer,
    remove: bool,
) -> Result<Vec<String>, Fault> {
    let (member, mut leaks) = (link.member().id(), Vec::new());
    for subdirectory in list(link, SEGMENTS_DIRECTORY.to_owned())? {
        let directory = format!("{SEGMENTS_DIRECTORY}/{subdirectory}");
        for name in list(link, directory.clone())? {
            let Some(start) = Segment::start_named_by(&name) else {
                continue;
            };
            let file = FileName::direct(&format!("{directory}/{name}"));
            let names_it = |segment: &Segment| {
                let mut columns = segment.members().into_iter().enumerate();
                columns.any(|(column, owner)| owner == member && segment.file(column) == file)
            };
            let is_recorded =
                || index.segment_at(start).map(|segment| segment.as_deref().is_some_and(names_it));
            if is_recorded()? {
                continue;
            }
            // Only the writer's lock keeps a file from changing between open, recorded and freed
            // during this check.
            let mut writer = writer.lock();
            if writer.open_segment().is_some_and(names_it)
                || is_recorded()?
                || pending_frees.holds(&file)
            {
                continue;
            }
            leaks.push(file.to_string());
            if remove {
                writer.accounting().free_file(member, file);
            }
        }
    }
    Ok(leaks)
}

fn list(link: &Link, directory: String) -> Result<Vec<String>, Fault> {
    let request = link.read(move |backend| match backend.list(&directory) {
        // No column file can be in it.
        Err(error) if matches!(error.kind(), ErrorKind::NotADirectory | ErrorKind::NotFound) => {
            Ok(Vec::new())
        }
        other => other,
    });
    request.wait()
}
