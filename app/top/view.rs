//! Draws the screen: a row for each volume, then the history and the zones of the selected one.

use bdev_zcache::fault::Fault;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, RenderDirection, Row, Sparkline, Table, TableState};
use zcache_text::size;

use super::watch::{Rates, Volume, Watch};
use super::zone_map;
use crate::stats::{blocks, fault_line, fault_state};
use crate::table::printable;

const MOST_ROWS: usize = 8;
const CHART_LINES: u16 = 6;
/// Each column's title and minimum width. Usual values fit that width, so the columns do not shift between
/// samples.
const COLUMNS: [(&str, usize); 10] = [
    ("VOLUME", 6),
    ("MODE", 4),
    ("HITS", 6),
    ("DISK", 6),
    ("READ/S", 6),
    ("R-LAT", 6),
    ("WRITE/S", 7),
    ("W-LAT", 6),
    ("DIRTY", 9),
    ("STATE", 5),
];

pub fn draw(frame: &mut Frame, watch: &Watch, trouble: Option<&str>) {
    let table_lines = watch.volumes.len().min(MOST_ROWS) as u16 + 1;
    let heights = [
        Constraint::Length(table_lines),
        Constraint::Length(CHART_LINES),
        Constraint::Fill(1),
        Constraint::Length(1),
    ];
    let [table_area, charts_area, map_area, footer_area] = Layout::vertical(heights).areas(frame.area());

    let rows: Vec<_> = watch.volumes.iter().map(|volume| row(volume, &watch.faults)).collect();
    let widths = COLUMNS.iter().enumerate().map(|(column, (_, least))| {
        let width = rows.iter().map(|row| Line::from(row[column].as_str()).width()).fold(*least, usize::max);
        Constraint::Length(width as u16)
    });
    let table = Table::new(rows.iter().cloned().map(Row::new), widths)
        .header(Row::new(COLUMNS.map(|(name, _)| name)).bold())
        .row_highlight_style(Style::new().reversed());
    frame.render_stateful_widget(table, table_area, &mut TableState::new().with_selected(watch.selected));

    if let Some(volume) = watch.volumes.get(watch.selected) {
        draw_charts(frame, charts_area, volume);
        let title = format!(
            "{}, {}",
            printable(&volume.stats.cache_bdev),
            blocks(volume.stats.cache.capacity_blocks)
        );
        zone_map::draw(frame, map_area, &title, &watch.zones);
    }
    let selected = watch.volumes.get(watch.selected);
    let fault = watch
        .faults
        .iter()
        .find(|fault| selected.is_some_and(|volume| volume.stats.has(fault)))
        .or(watch.faults.first());
    let footer = match trouble.map(str::to_owned).or(fault.map(fault_line)) {
        Some(message) => Line::from(printable(&message)).red(),
        None if watch.volumes.is_empty() => Line::from("The target has no volumes.  q quit"),
        None => Line::from("q quit  ↑↓ select a volume").dim(),
    };
    frame.render_widget(footer, footer_area);
}

fn row(volume: &Volume, faults: &[Fault]) -> [String; COLUMNS.len()] {
    if let Some(fault) = faults.iter().find(|fault| volume.is_down && fault.down && volume.stats.has(fault)) {
        let (name, state) = (printable(&volume.stats.name), fault_state(fault));
        return [&name, "-", "-", "-", "-", "-", "-", "-", "-", &state].map(str::to_owned);
    }
    let rates = volume.history.front().copied().unwrap_or_default();
    [
        printable(&volume.stats.name),
        volume.stats.mode.to_string(),
        ratio(rates.hit_ratio),
        ratio(rates.disk_share),
        format!("{:.0}", rates.reads_per_s),
        latency(rates.read_latency_s),
        format!("{:.0}", rates.writes_per_s),
        latency(rates.write_latency_s),
        blocks(volume.stats.volume.dirty_blocks),
        volume.stats.state(faults),
    ]
}

fn draw_charts(frame: &mut Frame, area: Rect, volume: &Volume) {
    let now = volume.history.front().copied().unwrap_or_default();
    let guessing = Constraint::Fill((volume.stats.disk.read_around_blocks > 0).into());
    let [hits_area, guesses_area, iops_area, flash_area] =
        Layout::horizontal([Constraint::Fill(1), guessing, Constraint::Fill(1), Constraint::Fill(1)])
            .areas(area);
    let chart = |title: String, colour: Color, value: fn(&Rates) -> f64| {
        let shown = volume.history.iter().take(hits_area.width.into());
        Sparkline::default()
            .block(Block::bordered().title(title))
            .direction(RenderDirection::RightToLeft)
            .data(shown.map(|rates| value(rates) as u64))
            .fg(colour)
    };
    let hits = chart(format!("Hit ratio {}", ratio(now.hit_ratio)), Color::Green, |rates| {
        100.0 * rates.hit_ratio.unwrap_or(0.0)
    });
    frame.render_widget(hits.max(100), hits_area);
    let guesses = chart(format!("Guesses used {}", ratio(now.used_guess_share)), Color::Yellow, |rates| {
        100.0 * rates.used_guess_share.unwrap_or(0.0)
    });
    frame.render_widget(guesses.max(100), guesses_area);
    let iops = |rates: &Rates| rates.reads_per_s + rates.writes_per_s;
    frame.render_widget(chart(format!("IOPS {:.0}", iops(&now)), Color::Cyan, iops), iops_area);
    let title = format!("Flash writes {}/s", size::format(now.flash_bytes_per_s as u64));
    frame.render_widget(chart(title, Color::Magenta, |rates| rates.flash_bytes_per_s), flash_area);
}

fn ratio(value: Option<f64>) -> String {
    value.map_or("-".into(), |value| format!("{:.1}%", 100.0 * value))
}

fn latency(seconds: Option<f64>) -> String {
    match seconds {
        None => "-".into(),
        Some(seconds @ ..0.001) => format!("{:.0}µs", seconds * 1e6),
        Some(seconds @ ..1.0) => format!("{:.1}ms", seconds * 1e3),
        Some(seconds) => format!("{seconds:.1}s"),
    }
}
