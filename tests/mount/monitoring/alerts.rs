//! The alert rules and the dashboard, as `packaging/install.sh` installs them.

use std::collections::BTreeSet;
use std::fs;

use serde_json::json;

use crate::harness::*;

const TOP: &str = env!("CARGO_MANIFEST_DIR");

/// Installs below the scratch directory, and copies the examples to its top.
fn install_examples(scratch: &Scratch) {
    let install = format!("DESTDIR=root '{TOP}/packaging/install.sh' '{TWILLFS}' /usr");
    scratch.shell(&format!("{install}; cp -p root/usr/share/doc/twillfs/examples/* .")).succeeds();
}

/// The words of `text` that start with `prefix`.
fn names(text: &str, prefix: &str) -> BTreeSet<String> {
    let words = text.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
    words.filter(|word| word.starts_with(prefix)).map(Into::into).collect()
}

/// The series and value of each sample.
fn samples(pool: &Pool) -> Vec<(String, f64)> {
    let text = pool.twillfs("status --prometheus mnt").stdout;
    let lines = text.lines().filter(|line| !line.starts_with('#'));
    let pairs = lines.map(|line| line.rsplit_once(' ').unwrap());
    pairs.map(|(series, value)| (series.into(), value.parse().unwrap())).collect()
}

/// Requires that just these alerts would fire if the pool stayed as it is for half an hour.
#[track_caller]
fn fires(pool: &Pool, alerts: &[&str]) {
    let steady = |(series, value)| json!({"series": series, "values": format!("{value}x30")});
    let firing = |name| json!({"labels": format!("{{alertname=\"{name}\"}}"), "value": 1});
    let test = json!({"rule_files": ["twillfs-alerts.yml"], "tests": [{
        "interval": "1m",
        "input_series": samples(pool).into_iter().map(steady).collect::<Vec<_>>(),
        "promql_expr_test": [{
            "eval_time": "30m",
            "expr": "count by (alertname) (ALERTS{alertstate=\"firing\"})",
            "exp_samples": alerts.iter().map(firing).collect::<Vec<_>>(),
        }],
    }]});
    fs::write(pool.path("real.yml"), test.to_string()).unwrap();
    pool.shell("promtool test rules real.yml").succeeds();
}

#[test]
fn every_alert_passes_promtool_and_has_a_case_and_a_line_in_the_manual() {
    let scratch = Scratch::new();
    install_examples(&scratch);
    scratch.shell("promtool check rules twillfs-alerts.yml").succeeds();
    let script = format!("cp '{TOP}/tests/data/alerts.yml' .; promtool test rules alerts.yml");
    scratch.shell(&script).succeeds();
    let alerts = |path| names(&fs::read_to_string(scratch.path(path)).unwrap(), "Twillfs");
    let defined = alerts("twillfs-alerts.yml".to_owned());
    assert_eq!(defined, alerts("alerts.yml".into()));
    assert_eq!(defined, alerts(format!("{TOP}/docs/monitoring.md")));
}

#[test]
fn the_alerts_name_the_metrics_of_a_real_pool_and_follow_it() {
    let pool = Pool::create_on(&[Disk::Tmpfs(256 * MIB); 3], "");
    pool.mount();
    install_examples(&pool);
    Files::assorted(&pool.at("files"), 1);
    pool.twillfs("scrub mnt --wait").succeeds();
    let series: Vec<_> = samples(&pool).into_iter().map(|(series, _)| series).collect();
    let printed = names(&series.join(" "), "twillfs_");
    let named = names(&fs::read_to_string(pool.path("twillfs-alerts.yml")).unwrap(), "twillfs_");
    assert!(named.len() > 20 && named.is_subset(&printed), "{:?}", named.difference(&printed));

    fires(&pool, &[]);
    pool.unmount();
    fires(&pool, &["TwillfsDown"]);
    pool.mount_with("ro");
    fires(&pool, &[]);
    pool.unmount();
    pool.unplug(0);
    pool.mount();
    fires(&pool, &["TwillfsBackendAway", "TwillfsDegraded", "TwillfsNoRedundancy"]);
}

#[test]
fn every_query_of_the_dashboard_parses_and_names_the_metrics_of_a_real_pool() {
    let pool = Pool::mounted(3, "");
    install_examples(&pool);
    pool.shell("twillfs scrub mnt --wait; twillfs jobs mnt pause; twillfs scrub mnt").succeeds();
    let text = fs::read_to_string(pool.path("twillfs-dashboard.json")).unwrap();
    let series: Vec<_> = samples(&pool).into_iter().map(|(series, _)| series).collect();
    let (named, printed) = (names(&text, "twillfs_"), names(&series.join(" "), "twillfs_"));
    assert!(named.len() > 15 && named.is_subset(&printed), "{:?}", named.difference(&printed));

    let dashboard: serde_json::Value = serde_json::from_str(&text).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let queries = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let rule = |(index, query): (usize, &serde_json::Value)| {
        let expression = query["expr"].as_str().unwrap().replace("$__rate_interval", "5m");
        json!({"record": format!("query{index}"), "expr": expression})
    };
    let rules: Vec<_> = queries.enumerate().map(rule).collect();
    let file = json!({"groups": [{"name": "dashboard", "rules": rules}]});
    fs::write(pool.path("queries.yml"), file.to_string()).unwrap();
    pool.shell("promtool check rules queries.yml").succeeds();
}

#[test]
fn the_histogram_has_the_latencies_that_iostat_has() {
    let pool = Pool::mounted(3, "");
    Files::assorted(&pool.at("files"), 1);
    let value = |samples: &[(String, f64)], suffix: &str| -> Vec<f64> {
        let name = format!("twillfs_backend_request_duration_seconds_{suffix}{{");
        let has_path =
            |series: &str| series.starts_with(&name) && series.contains("d0\",operation=\"sync");
        samples.iter().filter(|(series, _)| has_path(series)).map(|(_, value)| *value).collect()
    };
    wait_until("no sync comes between the two", || {
        let (samples, iostat) = (samples(&pool), pool.twillfs("iostat mnt --json").succeeds());
        let report: serde_json::Value = serde_json::from_str(&iostat.stdout).unwrap();
        let syncs = &report["backends"][0]["syncs"];
        let [buckets, sum, count] =
            ["bucket", "sum", "count"].map(|suffix| value(&samples, suffix));
        assert!(buckets.len() == 13 && buckets.is_sorted() && buckets[12] == count[0]);
        assert!(count[0] > 0.0 && buckets[11] == count[0], "{buckets:?}");
        syncs["requests"].as_f64() == Some(count[0])
            && (syncs["latency_seconds"].as_f64().unwrap() - sum[0] / count[0]).abs() < 1e-9
    });
}
