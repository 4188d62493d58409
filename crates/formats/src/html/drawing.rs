//! Draws a graph as inline SVG, with its nodes around an ellipse in the order of the cycle.

use std::f64::consts::{PI, TAU};

use maud::{Markup, html};
use racewarden_report::text;

use crate::graph::{Arrow, Graph};

/// The size of a character of the monospaced font, and the space around a node's text.
const CHARACTER: Point = Point(7.3, 16.0);
const PADDING: Point = Point(14.0, 8.0);
const LABEL_LIMIT: usize = 40;
/// How far the middle of an arrow bends from the straight line, so that opposite ones part.
const BEND: f64 = 20.0;
const LOOP_HEIGHT: f64 = 44.0;
const HEAD: f64 = 9.0;

#[derive(Clone, Copy)]
struct Point(f64, f64);

impl Point {
    fn plus(self, other: Self, times: f64) -> Self {
        Self(self.0 + other.0 * times, self.1 + other.1 * times)
    }

    fn direction_to(self, other: Self) -> Self {
        let length = (other.0 - self.0).hypot(other.1 - self.1).max(1.0);
        Self((other.0 - self.0) / length, (other.1 - self.1) / length)
    }

    /// This direction, a quarter turn anticlockwise on the screen.
    fn left(self) -> Self {
        Self(self.1, -self.0)
    }
}

impl std::fmt::Display for Point {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{} {}", rounded(self.0), rounded(self.1))
    }
}

fn rounded(length: f64) -> String {
    format!("{length:.1}")
}

/// A node's box.
#[derive(Clone, Copy)]
struct Shape {
    centre: Point,
    half: Point,
}

impl Shape {
    /// Where a line from the centre to `target` has just left the box.
    fn exit_towards(self, target: Point) -> Point {
        let way = self.centre.direction_to(target);
        let distance = (self.half.0 / way.0.abs()).min(self.half.1 / way.1.abs());
        self.centre
            .plus(way, distance.min(self.half.0 + self.half.1) + 4.0)
    }
}

/// The drawing so far, and the corners of what it covers.
struct Canvas {
    elements: Vec<Markup>,
    least: Point,
    most: Point,
}

pub fn render(graph: &Graph) -> Markup {
    let shapes = layout(graph);
    let mut canvas = Canvas {
        elements: Vec::new(),
        least: shapes[0].centre,
        most: shapes[0].centre,
    };
    for arrow in &graph.arrows {
        canvas.arrow(arrow, shapes[arrow.from], shapes[arrow.to]);
    }
    for (node, &Shape { centre, half }) in graph.nodes.iter().zip(&shapes) {
        let (class, radius) = if node.is_thread {
            ("thread", half.1)
        } else {
            ("object", 4.0)
        };
        let corner = centre.plus(half, -1.0);
        canvas.elements.push(html! {
            rect class=(class) x=(rounded(corner.0)) y=(rounded(corner.1))
                width=(rounded(2.0 * half.0)) height=(rounded(2.0 * half.1)) rx=(radius) {}
        });
        canvas.text("name", &node.label, centre);
    }
    let size = canvas.most.plus(canvas.least, -1.0);
    html! {
        figure {
            svg role="img" aria-label="The cycle" viewBox={ (canvas.least) " " (size) }
                width=(format!("{:.0}", size.0)) {
                @for element in &canvas.elements { (element) }
            }
        }
    }
}

fn layout(graph: &Graph) -> Vec<Shape> {
    let count = graph.nodes.len();
    let mut ranks = vec![None; count];
    let mut next_rank = 0.0;
    for start in 0..count {
        let mut next = Some(start);
        while let Some(node) = next.filter(|&node| ranks[node].is_none()) {
            ranks[node] = Some(next_rank);
            next_rank += 1.0;
            let mut arrows = graph.arrows.iter().filter(|arrow| arrow.from == node);
            next = arrows
                .find(|arrow| ranks[arrow.to].is_none())
                .map(|arrow| arrow.to);
        }
    }
    let halves = graph
        .nodes
        .iter()
        .map(|node| half_size(&node.label).plus(PADDING, 1.0));
    let halves: Vec<_> = halves.collect();
    let widest = halves.iter().fold(0.0, |most, half| half.0.max(most));
    let growth = (count as f64 / 4.0).max(1.0);
    let radius = Point((widest + 150.0) * growth, 70.0 * growth);
    let shape = |(rank, half): (Option<f64>, Point)| {
        let angle = PI + TAU * rank.unwrap_or(0.0) / count as f64;
        let centre = Point(radius.0 * angle.cos(), radius.1 * angle.sin());
        Shape { centre, half }
    };
    ranks.into_iter().zip(halves).map(shape).collect()
}

fn half_size(lines: &[String]) -> Point {
    let longest = lines
        .iter()
        .map(|line| text::columns(&text::clip(line, LABEL_LIMIT)))
        .max();
    Point(
        longest.unwrap_or(0) as f64 * CHARACTER.0 / 2.0,
        lines.len() as f64 * CHARACTER.1 / 2.0,
    )
}

impl Canvas {
    fn arrow(&mut self, arrow: &Arrow, from: Shape, to: Shape) {
        let (outward, middle) = if arrow.from == arrow.to {
            let up = Point(0.0, -1.0);
            (up, from.centre.plus(up, from.half.1 + LOOP_HEIGHT / 2.0))
        } else {
            let outward = from.centre.direction_to(to.centre).left();
            let halfway = from.centre.plus(to.centre.plus(from.centre, -1.0), 0.5);
            (outward, halfway.plus(outward, BEND))
        };
        let control = middle.plus(outward, BEND);
        let apart = Point(if arrow.from == arrow.to { 16.0 } else { 0.0 }, 0.0);
        let start = from.exit_towards(control).plus(apart, -1.0);
        let tip = to.exit_towards(control).plus(apart, 1.0);
        let back = tip.direction_to(control);
        let base = tip.plus(back, HEAD);
        let [left, right] = [0.5, -0.5].map(|side| base.plus(back.left(), side * HEAD));
        let class = if arrow.is_hold { "hold" } else { "want" };
        self.elements.push(html! {
            g class=(class) {
                path d={ "M" (start) " Q" (control) " " (base) } {}
                polygon points={ (tip) " " (left) " " (right) } {}
            }
        });
        let half = half_size(&arrow.label);
        let clearance = half.0 * outward.0.abs() + half.1 * outward.1.abs() + 16.0;
        self.text("label", &arrow.label, middle.plus(outward, clearance));
    }

    fn text(&mut self, class: &str, lines: &[String], centre: Point) {
        let half = half_size(lines);
        for (line, row) in lines.iter().zip(0u32..) {
            let y = centre.1 - half.1 + (f64::from(row) + 0.5) * CHARACTER.1;
            self.elements.push(html! {
                text class=(class) x=(rounded(centre.0)) y=(rounded(y)) {
                    (text::clip(line, LABEL_LIMIT))
                }
            });
        }
        let [least, most] = [-1.0, 1.0].map(|side| centre.plus(half.plus(PADDING, 1.3), side));
        self.least = Point(self.least.0.min(least.0), self.least.1.min(least.1));
        self.most = Point(self.most.0.max(most.0), self.most.1.max(most.1));
    }
}
