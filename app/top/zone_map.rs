//! The map of a cache's zones. A cell's colour shows its class, and its height shows its rank by hits per
//! written block. If the zones do not all fit on the screen, neighbouring zones share a cell.

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Paragraph};
use zcache_engine::{ZoneState, ZoneStats};

const HEIGHTS: [&str; 7] = ["▂", "▃", "▄", "▅", "▆", "▇", "█"];
const MOST_CELL_WIDTH: usize = 3;
/// Each kind of zone, with a mark of its own if it holds no data.
const KINDS: [(&str, Color, Option<&str>); 8] = [
    ("hot", Color::Red, None),
    ("warm", Color::Yellow, None),
    ("cold", Color::Blue, None),
    ("dirty", Color::Magenta, None),
    ("other", Color::Green, None),
    ("journal", Color::Cyan, Some("J")),
    ("free", Color::DarkGray, Some("·")),
    ("retired", Color::White, Some("x")),
];
const OTHER: usize = 4;

pub fn draw(frame: &mut Frame, area: Rect, cache: &str, zones: &[ZoneStats]) {
    let inner = Block::bordered().inner(area);
    let (width, height) = (usize::from(inner.width), usize::from(inner.height));
    if inner.is_empty() {
        return;
    }
    let cell_width =
        (1..=MOST_CELL_WIDTH).rev().find(|cell| width / cell * height >= zones.len().max(1)).unwrap_or(1);
    let zones_in_cell = zones.len().div_ceil(width / cell_width * height).max(1);
    let mut ranking: Vec<_> = zones.chunks(zones_in_cell).map(temperature).collect();
    ranking.sort_by(f64::total_cmp);
    ranking.dedup();
    let cells: Vec<_> = zones.chunks(zones_in_cell).map(|zones| cell(zones, &ranking, cell_width)).collect();
    let lines: Vec<_> = cells.chunks(width / cell_width).map(|cells| Line::from(cells.to_vec())).collect();

    let scale = if zones_in_cell > 1 { format!(", {zones_in_cell} to a cell") } else { String::new() };
    let legend = KINDS.map(|(name, colour, mark)| {
        format!(" {}{name}", mark.map_or("█".into(), |mark| format!("{mark} "))).fg(colour)
    });
    let block = Block::bordered()
        .title(format!("{cache}: {} zones{scale}; taller is hotter", zones.len()))
        .title_bottom(Line::from(legend.to_vec()));
    frame.render_widget(Paragraph::new(lines).block(block), area);
}

fn temperature(zones: &[ZoneStats]) -> f64 {
    let written_blocks: u64 = zones.iter().map(|zone| u64::from(zone.written_blocks)).sum();
    zones.iter().map(|zone| zone.hits).sum::<u64>() as f64 / written_blocks.max(1) as f64
}

/// An index into [`KINDS`]. A zone that was opened for dirty data is `other` once it is clean.
fn kind(zone: &ZoneStats) -> usize {
    let name = match (zone.state, zone.class.as_deref()) {
        (ZoneState::Open | ZoneState::Full, _) if zone.dirty_blocks > 0 => "dirty".to_owned(),
        (ZoneState::Open | ZoneState::Full, class) => {
            class.filter(|class| *class != "dirty").unwrap_or_default().to_owned()
        }
        (state, _) => state.to_string(),
    };
    KINDS.iter().position(|(known, ..)| *known == name).unwrap_or(OTHER)
}

fn cell(zones: &[ZoneStats], ranking: &[f64], width: usize) -> Span<'static> {
    let mut counts = [0; KINDS.len()];
    zones.iter().for_each(|zone| counts[kind(zone)] += 1);
    let (_, colour, mark) = KINDS[(0..KINDS.len()).max_by_key(|kind| counts[*kind]).unwrap_or(OTHER)];
    let own = temperature(zones);
    let level =
        ranking.partition_point(|other| *other < own) * (HEIGHTS.len() - 1) / (ranking.len() - 1).max(1);
    let text = mark.unwrap_or(HEIGHTS[level]).repeat((width - 1).max(1));
    format!("{text:width$}").fg(colour)
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use ratatui::buffer::Buffer;

    use super::*;

    fn zone(class: &str, hits: u64, dirty_blocks: u32) -> ZoneStats {
        let json = serde_json::json!({
            "zone": 0, "state": "full", "class": class, "generation": 0, "capacity_blocks": 100, "score": 0.0,
            "written_blocks": 100, "cached_blocks": 90, "dirty_blocks": dirty_blocks, "hits": hits,
        });
        serde_json::from_value(json).unwrap()
    }

    fn drawn(width: u16, height: u16, zones: &[ZoneStats]) -> Buffer {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| draw(frame, frame.area(), "flash", zones)).unwrap().buffer.clone()
    }

    #[test]
    fn colour_is_class_and_height_is_temperature() {
        let screen = drawn(
            80,
            5,
            &[zone("hot", 400, 0), zone("cold", 0, 0), zone("dirty", 100, 1), zone("dirty", 0, 0)],
        );
        let cells = [1, 4, 7, 10].map(|x| (screen[(x, 1)].symbol(), screen[(x, 1)].fg));
        assert_eq!(
            cells,
            [("█", Color::Red), ("▂", Color::Blue), ("▅", Color::Magenta), ("▂", Color::Green)]
        );
    }

    #[test]
    fn the_last_zone_shows_on_any_screen() {
        let mut zones = vec![zone("cold", 0, 0); 40_704];
        zones[40_703].hits = 1;
        for (width, height) in [(4, 3), (4, 9), (80, 12), (300, 200)] {
            let screen = drawn(width, height, &zones);
            assert!(screen.content.iter().any(|cell| cell.symbol() == "█" && cell.fg == Color::Blue));
        }
    }
}
