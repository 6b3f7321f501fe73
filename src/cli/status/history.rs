//! `twillfs history`.

use serde_json::json;

use crate::cli::Failure;
use crate::cli::output::{self, sanitized, utc_time};
use crate::cli::pool_argument::{ListArguments, PoolLocation, with_engine};
use crate::daemon::{Call, Client};
use crate::engine::Engine;

pub(crate) fn run(ListArguments { json, pool }: &ListArguments) -> Result<(), Failure> {
    let entries = match pool.location()? {
        PoolLocation::Mounted(mount) => Client::connect(&mount)?.call(&Call::History)?,
        PoolLocation::Unmounted(paths) => with_engine(paths, &pool.key, true, Engine::history)?,
    };
    if *json {
        return Ok(output::say_json(&json!({ "history": entries }))?);
    }
    let Some(width) = entries.iter().map(|entry| entry.event.len()).max() else {
        return Ok(output::say("The history is empty.")?);
    };
    let say = |time: &str, event: &str, message: &str| {
        output::say(sanitized(format_args!("{time:19}  {event:0$}  {message}", width.clamp(5, 20))))
    };
    say("time, UTC", "event", "what happened")?;
    Ok(entries
        .iter()
        .try_for_each(|entry| say(&utc_time(entry.time), &entry.event, &entry.message))?)
}
