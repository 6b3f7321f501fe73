//! `twillfs codes`: draws the codes and compares their costs. It needs no pool.

mod compare;
mod show;
mod table;
#[cfg(test)]
mod tests;

use std::error::Error;

use crate::code::{Code, Raid5Layout, Shape};

#[derive(Debug, clap::Subcommand)]
pub(super) enum CodesCommand {
    /// Draw a stripe with its chains
    #[command(after_help = "Example:\n  twillfs codes show code56 --backends 5")]
    Show {
        /// code56, short, pcode or rdp; or a baseline: rdp-classic, evenodd, xcode, hcode or hdp
        code: Code,
        /// The width of the stripe
        #[arg(long, value_name = "N")]
        backends: usize,
        /// How many backends it may lose
        #[arg(long, value_name = "1|2|3", default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=3))]
        parity: u8,
        /// For code56: left-symmetric (as in a new pool), left-asymmetric (as in its paper, and the
        /// default here), right-symmetric or right-asymmetric
        #[arg(long)]
        layout: Option<Raid5Layout>,
        /// Print the data cells and chains as JSON
        #[arg(long)]
        json: bool,
    },
    /// Compare the costs of every code that fits, and say which to pick
    #[command(after_help = "Example:\n  twillfs codes compare --backends 7")]
    Compare {
        /// How many backends the pool has
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(2..=64))]
        backends: u8,
        /// How many backends it may lose
        #[arg(long, value_name = "2|3", default_value_t = 2, value_parser = clap::value_parser!(u8).range(2..=3))]
        parity: u8,
        /// Print the costs as JSON
        #[arg(long)]
        json: bool,
    },
}

impl CodesCommand {
    /// The text to print, ending in a newline.
    pub(super) fn run(self) -> Result<String, Box<dyn Error>> {
        let text = match self {
            Self::Show { code, backends, parity, layout, json } => {
                if layout.is_some() && code != Code::Code56 {
                    let why = "has no choice of RAID-5 layout, only code56 has; leave out --layout";
                    return Err(format!("{code} {why}").into());
                }
                let layout = layout.unwrap_or(Raid5Layout::LeftAsymmetric);
                let shape = Shape::new(code, layout, backends, parity.into())?;
                if json {
                    serde_json::to_string(&show::Description::of(shape))?
                } else {
                    show::picture(shape)
                }
            }
            Self::Compare { backends, parity, json } => {
                let too_few = match parity {
                    2 => {
                        "two parities need at least 3 backends; on 2 the only choice is code56 with one parity, which is a mirror"
                    }
                    _ => "three parities need at least 4 backends",
                };
                let comparison =
                    compare::Comparison::of(backends.into(), parity.into()).ok_or(too_few)?;
                if json { serde_json::to_string_pretty(&comparison)? } else { comparison.report() }
            }
        };
        Ok(text + "\n")
    }
}
