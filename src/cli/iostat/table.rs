//! A report as a table of 80 columns, with a row for each backend.

use std::path::{Path, PathBuf};

use anstyle::Style;

use super::report::{BackendReport, Rates, Report};
use crate::backend::shown;
use crate::cli::output::{WARNING, state_name};

const TABLE_WIDTH: usize = 80;
/// The columns of numbers, each with a width that keeps one report in line with the next.
const COLUMNS: [(&str, usize); 9] = [
    ("rB/s", 5),
    ("r/s", 5),
    ("r_lat", 5),
    ("wB/s", 5),
    ("w/s", 5),
    ("w_lat", 5),
    ("s/s", 5),
    ("s_lat", 5),
    ("waiting", 7),
];
/// A request that has been under way for this long stands out.
const LONG_WAIT_SECONDS: f64 = 1.0;

pub(super) fn render(report: &Report) -> String {
    let states = report.backends.iter().map(|backend| state_name(backend.state).1.len());
    let state_width = states.fold("missing".len(), usize::max);
    let headings = aligned(COLUMNS.map(|(heading, _)| heading.into())).join(" ");
    let widest_name = TABLE_WIDTH - headings.len() - state_width - 3;
    let paths: Vec<&Path> = report.backends.iter().map(|backend| &*backend.path).collect();
    let names = names(&paths, widest_name);
    let widths =
        names.iter().map(|name| name.chars().count()).filter(|width| *width <= widest_name);
    let name_width = widths.fold("backend".len(), usize::max);

    let mut lines = vec![format!("{:name_width$}  {:state_width$} {headings}", "backend", "state")];
    for (backend, mut name) in report.backends.iter().zip(names) {
        // As in `df`, a name that is too long for its column has a line of its own.
        if name.chars().count() > name_width {
            lines.push(std::mem::take(&mut name));
        }
        let (style, state) = state_name(backend.state);
        let [numbers @ .., waiting] = aligned(numbers(backend));
        let is_long = backend.longest_wait_seconds >= LONG_WAIT_SECONDS;
        let highlight = if is_long { WARNING } else { Style::new() };
        lines.push(format!(
            "{name:name_width$}  {style}{state:state_width$}{style:#} {} {highlight}{waiting}{highlight:#}",
            numbers.join(" ")
        ));
    }
    lines.join("\n")
}

/// The paths as text. If any is wider than `width`, the directories that all begin with are left out.
fn names(paths: &[&Path], width: usize) -> Vec<String> {
    let fits = |path: &&Path| shown(path).to_string().chars().count() <= width;
    let is_common = |start: &&Path| {
        start.parent().is_some()
            && paths.iter().all(|path| path.starts_with(start) && path != start)
    };
    let common = paths.first().and_then(|first| first.ancestors().find(is_common));
    let common = common.filter(|_| !paths.iter().all(fits));
    let name = |path: &&Path| match common.and_then(|start| path.strip_prefix(start).ok()) {
        Some(rest) => shown(PathBuf::from("...").join(rest)).to_string(),
        None => shown(path).to_string(),
    };
    paths.iter().map(name).collect()
}

fn numbers(backend: &BackendReport) -> [String; COLUMNS.len()] {
    let BackendReport { reads, writes, syncs, longest_wait_seconds, .. } = backend;
    let bytes = |rates: &Rates| abbreviated(rates.bytes_per_second.round(), 1024.0);
    let requests = |rates: &Rates| abbreviated(rates.requests_per_second, 1000.0);
    [
        bytes(reads),
        requests(reads),
        duration(reads.latency_seconds),
        bytes(writes),
        requests(writes),
        duration(writes.latency_seconds),
        requests(syncs),
        duration(syncs.latency_seconds),
        duration(Some(*longest_wait_seconds).filter(|seconds| *seconds > 0.0)),
    ]
}

fn aligned(cells: [String; COLUMNS.len()]) -> [String; COLUMNS.len()] {
    std::array::from_fn(|column| format!("{:>1$}", cells[column], COLUMNS[column].1))
}

/// At most five characters, with a prefix that counts powers of `base`.
fn abbreviated(number: f64, base: f64) -> String {
    let mut scaled = ["", "K", "M", "G", "T"]
        .into_iter()
        .zip(0..)
        .map(|(prefix, power)| (number / base.powi(power), prefix));
    match scaled.find(|(number, _)| *number < 999.5) {
        Some((0.0, _)) => "0".into(),
        Some((number @ ..99.95, prefix)) => format!("{number:.1}{prefix}"),
        Some((number, prefix)) => format!("{number:.0}{prefix}"),
        None => ">999T".into(),
    }
}

/// At most five characters.
fn duration(seconds: Option<f64>) -> String {
    match seconds {
        None => "-".into(),
        Some(seconds @ ..0.000_999_5) => format!("{:.0}us", seconds * 1e6),
        Some(seconds @ ..0.009_95) => format!("{:.1}ms", seconds * 1e3),
        Some(seconds @ ..0.999_5) => format!("{:.0}ms", seconds * 1e3),
        Some(seconds @ ..99.95) => format!("{seconds:.1}s"),
        Some(seconds @ ..3600.0) => format!("{seconds:.0}s"),
        Some(seconds) => format!("{:.0}h", seconds / 3600.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_number_is_wider_than_its_column() {
        for number in (-16_000..17_000).map(|step| (f64::from(step) / 1000.0).exp()) {
            let rates = [abbreviated(number * 1e8, 1024.0), abbreviated(number, 1000.0)];
            let cells = [duration(Some(number)), rates[0].clone(), rates[1].clone()];
            assert!(cells.iter().all(|cell| cell.len() <= 5), "{number}: {cells:?}");
        }
        assert_eq!([abbreviated(4.5e6, 1024.0), duration(Some(0.000_84))], ["4.3M", "840us"]);
    }

    #[test]
    fn long_paths_lose_only_what_they_have_in_common() {
        let paths = ["/srv/disks/a/pool", "/srv/disks/b/pool"].map(Path::new);
        assert_eq!(names(&paths, 17), ["/srv/disks/a/pool", "/srv/disks/b/pool"]);
        assert_eq!(names(&paths, 15), [".../a/pool", ".../b/pool"]);
        assert_eq!(names(&["/first", "/second"].map(Path::new), 5), ["/first", "/second"]);
    }
}
