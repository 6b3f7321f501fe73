//! Each code in each state that a release can leave it in, from `make-states.sh`.

use super::old_pool::OldPool;

const RELEASES: [&str; 2] = ["0.1.0", "0.2.0"];

fn opens_in_each_state(code: &str, backends: usize) {
    let states = |release| ["clean", "killed", "behind"].map(|state| (release, state));
    for (release, state) in RELEASES.into_iter().flat_map(states) {
        let pool = OldPool::unpack(&format!("{release}/{code}-{state}"), backends);
        if state == "behind" {
            assert_ne!(pool.status().backend(1).state, "online");
        } else {
            pool.check();
        }
        for lost in [[0, 1], [2, backends - 1]] {
            pool.verify_without_any(2, &lost, || pool.verify());
        }
        pool.mount();
        pool.writes_and_loses_two(backends);
    }
}

#[test]
fn code56() {
    opens_in_each_state("code56", 5);
}

#[test]
fn short_code() {
    opens_in_each_state("short", 5);
}

#[test]
fn pcode() {
    opens_in_each_state("pcode", 6);
}

#[test]
fn rdp() {
    opens_in_each_state("rdp", 6);
}

#[test]
fn half_promoted() {
    for release in RELEASES {
        let pool = OldPool::unpack(&format!("{release}/code56-promoting"), 5);
        pool.survives(1, 5);
        pool.mount();
        let status = pool.status();
        assert_eq!(status.jobs[0].kind, "promote");
        assert_eq!(status.json["paused"], true);
        assert_eq!(status.json["limit_bytes_per_second"], 1);
        pool.writes_and_loses_two(5);
    }
}

#[test]
fn one_parity_with_the_default_options() {
    for release in RELEASES {
        let pool = OldPool::unpack(&format!("{release}/single-killed"), 4);
        pool.check();
        pool.survives(1, 4);
        pool.mount();
        pool.twillfs("add mnt --backend d4").succeeds();
        pool.set_members(0..5);
        pool.writes_and_loses_two(5);
    }
}
