//! A picture of a placement: a graph where the code is one, else a grid of disks by packets.

use std::f64::consts::TAU;

use super::placement::flagged;
use super::{Code, Transfer, plan_repair};

const INK: &str = "#1f2937";
const PLAIN: &str = "#64748b";
const FAINT: &str = "#e2e8f0";
const LOST: &str = "#c2410c";
const HELPER: &str = "#1d4ed8";

const MARGIN: f64 = 30.0;
const HEADER: f64 = 70.0;
const FOOTER: f64 = 30.0;
/// The height of a line of the notes, and a generous width of one of their characters.
const NOTE_LINE: f64 = 20.0;
const NOTE_CHARACTER: f64 = 7.5;
const MIN_WIDTH: f64 = 560.0;
const DISK_RADIUS: f64 = 15.0;
const CELL: f64 = 24.0;
/// With more edges than this in one graph, their numbers would hide it.
const MAX_LABELLED_EDGES: usize = 21;

type Point = (f64, f64);

/// The drawing of one connected component, with its own origin.
struct Panel {
    size: Point,
    svg: String,
}

struct Picture<'a> {
    code: &'a Code,
    lost: &'a [bool],
    transfers: Vec<Transfer>,
}

/// Draws a code as an SVG document, marking the `lost` slots and the helpers that rebuild them.
pub fn draw(code: &Code, lost: &[bool]) -> String {
    draw_with_notes(code, lost, &[])
}

/// As [`draw`], with lines of text under the picture.
pub fn draw_with_notes(code: &Code, lost: &[bool], notes: &[String]) -> String {
    let placement = code.placement();
    let present: Vec<_> = (0..placement.disks())
        .map(|slot| !flagged(lost, slot))
        .collect();
    let picture = Picture {
        code,
        lost,
        transfers: plan_repair(code, &present, lost),
    };
    let is_graph = placement.copies() == 2 && placement.largest_overlap() == 1;
    let mut components = placement.components(&vec![true; placement.disks()]);
    components
        .iter_mut()
        .for_each(|slots| slots.sort_unstable());
    let panel = |slots: &Vec<_>| {
        if is_graph {
            picture.graph(slots)
        } else {
            picture.grid(slots)
        }
    };
    let body = arrange(&components.iter().map(panel).collect::<Vec<_>>());

    let longest_note = notes.iter().map(|note| note.chars().count()).max();
    let notes_width = longest_note.unwrap_or(0) as f64 * NOTE_CHARACTER;
    let width = (body.size.0.max(notes_width) + 2.0 * MARGIN).max(MIN_WIDTH);
    let below = |lines: usize| HEADER + body.size.1 + MARGIN + lines as f64 * NOTE_LINE;
    let height = below(notes.len()) + FOOTER;
    let title = format!(
        "{}: {} disks, {} data packets of {}",
        escaped(code.spec()),
        placement.disks(),
        code.data_packets(),
        placement.packets()
    );
    let key = match is_graph {
        true => "Circles are disks. Each line is a packet, stored at both of its ends.",
        false => "Rows are disks and columns are packets. Each square is a copy.",
    };
    let verdict = match (picture.transfers.is_empty(), code.tolerates(&present)) {
        (_, None) => "Too many disks are lost (orange) to decode.".to_owned(),
        (true, Some(safe)) => format!("Any {safe} may be lost. Space: {:.2}x.", code.overhead()),
        (false, Some(safe)) => {
            format!("Orange: lost. Blue: copied from. Further safe losses: {safe}.")
        }
    };
    let (middle, left) = (width / 2.0, (width - body.size.0) / 2.0);
    [
        format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='{width:.0}' height='{height:.0}' \
             viewBox='0 0 {width:.0} {height:.0}' font-family='sans-serif' text-anchor='middle'>\n\
             <title>{title}</title>\n<rect width='100%' height='100%' fill='white'/>\n"
        ),
        text((middle, 24.0), 17, INK, &title),
        text((middle, 48.0), 13, PLAIN, key),
        placed((left, HEADER), &body),
        text((middle, below(0)), 13, INK, &verdict),
        (1..)
            .zip(notes)
            .map(|(line, note)| text((middle, below(line)), 13, PLAIN, escaped(note)))
            .collect(),
        "</svg>\n".to_owned(),
    ]
    .concat()
}

impl Picture<'_> {
    fn disk_colour(&self, slot: usize) -> &'static str {
        match self
            .transfers
            .iter()
            .any(|transfer| transfer.from == Some(slot))
        {
            _ if flagged(self.lost, slot) => LOST,
            true => HELPER,
            false => PLAIN,
        }
    }

    fn copy_colour(&self, slot: usize, packet: usize) -> &'static str {
        match self
            .transfers
            .iter()
            .any(|t| t.from == Some(slot) && t.packet == packet)
        {
            _ if flagged(self.lost, slot) => LOST,
            true => HELPER,
            false => PLAIN,
        }
    }

    fn graph(&self, slots: &[usize]) -> Panel {
        let placement = self.code.placement();
        let packets = self.code.placement().packets_of(slots);
        // The one graph of this size and girth is Petersen's: a pentagon around a pentagram.
        let petersen = slots.len() == 10 && packets.len() == 15 && placement.girth() == 5;
        let ring = if petersen { 5 } else { slots.len() };
        let radius = (70.0 + 11.0 * slots.len() as f64).round();
        let centre = radius + DISK_RADIUS;
        let position = |slot: usize| {
            let index = slots.partition_point(|&other| other < slot);
            let distance = if index < ring { radius } else { radius * 0.55 };
            let (sin, cos) = (TAU * index as f64 / ring as f64).sin_cos();
            (centre + distance * sin, centre - distance * cos)
        };
        let (mut lines, mut marks) = (String::new(), String::new());
        for &packet in &packets {
            let ends = [0, 1].map(|end| placement.holders(packet)[end]);
            let (colour, style) = match ends.map(|slot| self.copy_colour(slot, packet)) {
                [LOST, LOST] => (LOST, "stroke-width='2' stroke-dasharray='5'"),
                [PLAIN, PLAIN] => (PLAIN, "stroke-width='1.5'"),
                _ => (HELPER, "stroke-width='4'"),
            };
            let [(x1, y1), (x2, y2)] = ends.map(position);
            lines += &format!(
                "<path d='M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}' stroke='{colour}' {style}/>\n"
            );
            if packets.len() <= MAX_LABELLED_EDGES {
                // Off centre, except in Petersen's star, since diameters share their midpoint.
                let share = if petersen { 0.5 } else { 0.42 };
                let at = (x1 + (x2 - x1) * share, y1 + (y2 - y1) * share);
                marks += &(circle(at, 8.0, "white") + &text(at, 11, colour, packet));
            }
        }
        for &slot in slots {
            marks += &circle(position(slot), DISK_RADIUS, self.disk_colour(slot));
            marks += &text(position(slot), 13, "white", slot);
        }
        let bottom = slots
            .iter()
            .map(|&slot| position(slot).1)
            .fold(0.0, f64::max);
        Panel {
            size: (2.0 * centre, bottom + DISK_RADIUS),
            svg: lines + &marks,
        }
    }

    fn grid(&self, slots: &[usize]) -> Panel {
        let packets = self.code.placement().packets_of(slots);
        let offset = |index: usize| (index as f64 + 1.5) * CELL;
        let mut svg = String::new();
        for (column, packet) in packets.iter().enumerate() {
            svg += &text((offset(column), CELL / 2.0), 11, PLAIN, packet);
        }
        let side = CELL - 4.0;
        for (row, &slot) in slots.iter().enumerate() {
            let label = (CELL / 2.0 - 2.0, offset(row));
            svg += &(circle(label, 11.0, self.disk_colour(slot)) + &text(label, 11, "white", slot));
            for (column, &packet) in packets.iter().enumerate() {
                let held = self.code.placement().packets_on(slot).contains(&packet);
                let fill = if held {
                    self.copy_colour(slot, packet)
                } else {
                    FAINT
                };
                let (x, y) = (offset(column) - side / 2.0, offset(row) - side / 2.0);
                svg += &format!(
                    "<rect x='{x}' y='{y}' width='{side}' height='{side}' fill='{fill}'/>\n"
                );
            }
        }
        let span = |cells: usize| (cells + 1) as f64 * CELL;
        Panel {
            size: (span(packets.len()), span(slots.len())),
            svg,
        }
    }
}

/// Sets panels out in a roughly square table.
fn arrange(panels: &[Panel]) -> Panel {
    let columns = (panels.len() as f64).sqrt().ceil() as usize;
    let width = panels.iter().map(|panel| panel.size.0).fold(0.0, f64::max) + MARGIN;
    let height = panels.iter().map(|panel| panel.size.1).fold(0.0, f64::max) + MARGIN;
    let corner = |index: usize| {
        (
            (index % columns) as f64 * width,
            (index / columns) as f64 * height,
        )
    };
    let rows = panels.len().div_ceil(columns);
    Panel {
        size: (
            columns as f64 * width - MARGIN,
            rows as f64 * height - MARGIN,
        ),
        svg: panels
            .iter()
            .enumerate()
            .map(|(index, panel)| placed(corner(index), panel))
            .collect(),
    }
}

fn placed((x, y): Point, panel: &Panel) -> String {
    format!(
        "<g transform='translate({x:.1} {y:.1})'>\n{}</g>\n",
        panel.svg
    )
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}

fn circle((x, y): Point, radius: f64, fill: &str) -> String {
    format!("<circle cx='{x:.1}' cy='{y:.1}' r='{radius}' fill='{fill}'/>\n")
}

fn text((x, y): Point, size: u32, fill: &str, content: impl std::fmt::Display) -> String {
    format!(
        "<text x='{x:.1}' y='{y:.1}' dy='.35em' font-size='{size}' fill='{fill}'>{content}</text>\n"
    )
}
