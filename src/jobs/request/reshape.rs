//! Computes the shape that a pool should have after a request. Each error is a complete message.

use crate::code::{Code, MAX_PARITY, Shape, max_new_width};

/// The widest shape like `like`, of `code` and `parity`, that fits on `backends`.
fn widest(like: Shape, code: Code, parity: usize, backends: usize) -> Result<Shape, String> {
    let widths = Shape::widths(code, parity);
    let fitting =
        widths.iter().copied().filter(|&width| width <= backends.min(max_new_width(parity))).max();
    match (fitting, widths.first()) {
        (Some(width), _) => exactly(like, code, parity, width),
        (None, Some(least)) => Err(format!(
            "{code} with {} needs at least {least} backends, and the pool would have {backends}",
            parities(parity),
        )),
        (None, None) => exactly(like, code, parity, backends),
    }
}

fn exactly(like: Shape, code: Code, parity: usize, width: usize) -> Result<Shape, String> {
    Shape::new(code, like.raid5_layout(), width, parity).map_err(|error| error.to_string())
}

/// Whether stripes are as wide as `backends` allow. If not, the user chose their width.
fn spans(shape: Shape, backends: usize) -> bool {
    widest(shape, shape.code(), shape.parity(), backends)
        .is_ok_and(|widest| widest.width() <= shape.width())
}

/// For a pool that goes from `before` to `after` backends and keeps its parities.
pub(super) fn resized(shape: Shape, before: usize, after: usize) -> Result<Shape, String> {
    if after < shape.width() {
        return widest(shape, shape.code(), shape.parity(), after);
    }
    let wider = widest(shape, shape.code(), shape.parity(), after).ok();
    Ok(wider.filter(|wider| wider.width() > shape.width() && spans(shape, before)).unwrap_or(shape))
}

/// The shape with one more parity and one more column.
pub(super) fn promoted(shape: Shape) -> Result<Shape, String> {
    shape.with_parity(shape.parity() + 1).ok_or_else(|| match shape.parity() {
        MAX_PARITY => {
            "the pool has three parities, which is the most; add with `--as capacity`".into()
        }
        _ => format!(
            "{} cannot have a third parity, only code56 can; add with `--as capacity`, then \
             `convert --code code56 --parity 3`",
            shape.code()
        ),
    })
}

/// The shape with one parity and one column fewer. A code that has no such form is replaced by Code
/// 5-6.
pub(super) fn demoted(shape: Shape) -> Result<Shape, String> {
    let parity = shape.parity() - 1;
    shape
        .with_parity(parity)
        .map_or_else(|| widest(shape, Code::Code56, parity, shape.width() - 1), Ok)
}

pub(super) fn converted(
    shape: Shape,
    backends: usize,
    code: Option<Code>,
    parity: Option<usize>,
    width: Option<usize>,
) -> Result<Shape, String> {
    let code = code.unwrap_or(shape.code());
    // A pool gains the parity that a code needs, but drops none unless the request says so.
    let fewest = if Shape::widths(code, 1).is_empty() { 2 } else { 1 };
    let parity = parity.unwrap_or(shape.parity().max(fewest));
    if !(1..=MAX_PARITY).contains(&parity) {
        return Err(format!("a pool has one, two or three parities, not {parity}"));
    }
    let max_width = max_new_width(parity);
    match width {
        Some(width) if width > max_width => {
            Err(format!("a stripe spans 2 to {max_width} backends; lower --width"))
        }
        Some(width) if width > backends => Err(format!(
            "stripes {width} wide need {width} backends, and the pool has {backends}; add {} more first",
            width - backends,
        )),
        Some(width) => exactly(shape, code, parity, width),
        None if (code, parity) == (shape.code(), shape.parity()) => Ok(shape),
        None if spans(shape, backends) => widest(shape, code, parity, backends),
        None => widest(shape, code, parity, shape.width())
            .or_else(|_| widest(shape, code, parity, backends)),
    }
}

pub(super) fn describe(shape: Shape) -> String {
    format!("{} {} wide with {}", shape.code(), shape.width(), parities(shape.parity()))
}

fn parities(count: usize) -> String {
    format!("{count} {}", if count == 1 { "parity" } else { "parities" })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Raid5Layout;

    fn shape(code: Code, width: usize, parity: usize) -> Shape {
        Shape::new(code, Raid5Layout::default(), width, parity).unwrap()
    }

    #[test]
    fn stripes_follow_the_backends_unless_their_width_was_chosen() {
        let five = shape(Code::Code56, 5, 2);
        assert_eq!(resized(five, 5, 7), Ok(shape(Code::Code56, 7, 2)));
        assert_eq!(resized(five, 5, 40), Ok(shape(Code::Code56, 17, 2)));
        assert_eq!(resized(five, 5, 4), Ok(shape(Code::Code56, 4, 2)));
        assert_eq!(resized(five, 6, 7), Ok(five));
        assert_eq!(resized(five, 6, 5), Ok(five));
    }

    #[test]
    fn a_code_keeps_its_width_until_there_are_backends_for_the_next() {
        let five = shape(Code::Short, 5, 2);
        assert_eq!(resized(five, 5, 6), Ok(five));
        assert_eq!(resized(five, 6, 7), Ok(shape(Code::Short, 7, 2)));
    }

    #[test]
    fn too_few_backends_are_refused_with_the_number_needed() {
        let refusal = resized(shape(Code::Code56, 3, 2), 3, 2).unwrap_err();
        assert!(refusal.contains("at least 3 backends"), "{refusal}");
        let refusal = converted(shape(Code::Code56, 4, 1), 4, None, None, Some(6)).unwrap_err();
        assert!(refusal.contains("need 6 backends"), "{refusal}");
    }

    #[test]
    fn conversion_refuses_the_widths_that_creation_refuses() {
        let promoted = shape(Code::Code56, 18, 2);
        let refusal = converted(shape(Code::Code56, 5, 2), 20, None, None, Some(18)).unwrap_err();
        assert!(refusal.contains("2 to 17 backends"), "{refusal}");
        assert_eq!(converted(promoted, 20, None, None, None), Ok(promoted));
        assert_eq!(
            converted(promoted, 20, None, Some(3), Some(18)),
            Ok(shape(Code::Code56, 18, 3))
        );
    }

    #[test]
    fn conversion_keeps_what_the_code_allows() {
        let six = shape(Code::Code56, 6, 1);
        assert_eq!(converted(six, 6, Some(Code::Rdp), None, None), Ok(shape(Code::Rdp, 6, 2)));
        assert_eq!(
            converted(six, 6, Some(Code::Short), Some(2), None),
            Ok(shape(Code::Short, 5, 2))
        );
        assert_eq!(converted(six, 9, None, Some(2), None), Ok(shape(Code::Code56, 6, 2)));
        assert!(converted(six, 6, Some(Code::Rdp), Some(1), None).is_err());
        assert_eq!(demoted(shape(Code::Rdp, 6, 2)), Ok(shape(Code::Code56, 5, 1)));
    }

    #[test]
    fn only_code56_has_a_third_parity_and_it_is_not_given_up_unasked() {
        let (two, three) = (shape(Code::Code56, 7, 2), shape(Code::Code56, 8, 3));
        assert_eq!((promoted(two), demoted(three)), (Ok(three), Ok(two)));
        assert_eq!(resized(three, 8, 40), Ok(shape(Code::Code56, 18, 3)));
        assert!(promoted(three).unwrap_err().contains("the most"));
        for refusal in [
            promoted(shape(Code::Short, 7, 2)),
            converted(three, 8, Some(Code::Rdp), None, None),
            converted(shape(Code::PCode, 6, 2), 6, None, Some(3), None),
        ] {
            assert!(refusal.clone().unwrap_err().contains("only code56 can"), "{refusal:?}");
        }
        assert_eq!(converted(three, 8, Some(Code::Rdp), Some(2), None), Ok(shape(Code::Rdp, 8, 2)));
    }
}
