//! One bar for each target, on a logarithmic scale.

use std::fmt::Write;

use crate::Score;

const TARGET_X: f64 = 340.0;
const PER_DOUBLING: f64 = 50.0;

pub fn draw(scores: &[Score]) -> String {
    let height = 70 + 30 * scores.len();
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='860' height='{height}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='10' y='20' font-weight='bold'>How many times better than its target each result is</text>\n"
    );
    for doubling in -1..=5 {
        let (x, label) = (TARGET_X + PER_DOUBLING * f64::from(doubling), format!("{}×", 2_f64.powi(doubling)));
        let (colour, label) = if doubling == 0 { ("black", "target") } else { ("#ddd", &*label) };
        let _ = writeln!(svg, "<path d='M{x} 35V{}' stroke='{colour}'/>", height - 28);
        let _ = writeln!(svg, "<text x='{x}' y='{}' text-anchor='middle'>{label}</text>", height - 12);
    }
    for (Score { name, text, margin }, y) in scores.iter().zip((42..).step_by(30)) {
        let length = PER_DOUBLING * margin.log2().clamp(-1.0, 5.0);
        let (x, colour) = if length < 0.0 { (TARGET_X + length, "#c44") } else { (TARGET_X, "#37a") };
        let _ = writeln!(svg, "<rect x='{x:.1}' y='{y}' width='{:.1}' height='18' fill='{colour}'/>", length.abs());
        let _ = writeln!(svg, "<text x='10' y='{0}'>{name}</text><text x='605' y='{0}'>{text}</text>", y + 14);
    }
    svg + "</svg>\n"
}
