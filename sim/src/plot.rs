//! Charts as SVG text. Labels are escaped, so they may hold anything.

use std::ops::Range;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

const WIDTH: u32 = 860;
const FONT: &str = "sans-serif";
const LEGEND_ROW: u32 = 20;
/// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(213, 94, 0),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(60, 60, 60),
];

/// The drawing library failed.
#[derive(Debug, thiserror::Error)]
#[error("cannot draw the plot: {0}")]
pub struct PlotError(#[from] DrawingAreaErrorKind<std::io::Error>);

/// A named list of points or values.
#[derive(Clone, Debug)]
pub struct Series<T> {
    /// Its name in the legend.
    pub name: String,
    /// Its data.
    pub data: Vec<T>,
}

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

fn colour(index: usize) -> RGBColor {
    let RGBColor(red, green, blue) = COLOURS[index % COLOURS.len()];
    let pale =
        |value: u8| 255 - ((255 - usize::from(value)) * 2 / (2 + 2 * (index / COLOURS.len() % 3))) as u8;
    RGBColor(pale(red), pale(green), pale(blue))
}

/// Replaces the control characters in `text`, most of which XML cannot represent.
fn label(text: &str) -> String {
    text.replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), "\u{fffd}")
}

/// The span of `values`, with a margin.
fn span(values: impl Iterator<Item = f64>) -> Range<f64> {
    let (low, high) = values
        .fold(None, |span, value| {
            let (low, high) = span.unwrap_or((value, value));
            Some((value.min(low), value.max(high)))
        })
        .unwrap_or((0.0, 1.0));
    let margin = if high > low { (high - low) / 20.0 } else { 0.5 };
    (low - margin).max(0.0)..high + margin
}

/// A page with a title, a chart of `chart_height`, and below it the legend, unless there is one series.
fn page<T>(
    title: &str,
    chart_height: u32,
    series: &[Series<T>],
    draw: impl FnOnce(&Area) -> Result<(), PlotError>,
) -> Result<String, PlotError> {
    let named = if series.len() > 1 { series } else { &[] };
    let height = chart_height + named.len().div_ceil(2) as u32 * LEGEND_ROW + 8;
    let mut svg = String::new();
    {
        let root = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
        root.fill(&WHITE)?;
        let (chart, legend) = root.split_vertically(chart_height);
        draw(&chart.margin(10, 0, 0, 0).titled(&label(title), (FONT, 20))?)?;
        for (index, series) in named.iter().enumerate() {
            let (x, y) = (80 + (index % 2) as i32 * 380, (index as u32 / 2 * LEGEND_ROW) as i32);
            legend.draw(&Rectangle::new([(x, y), (x + 12, y + 12)], colour(index).filled()))?;
            legend.draw(&Text::new(label(&series.name), (x + 18, y + 1), (FONT, 16)))?;
        }
        root.present()?;
    }
    Ok(svg)
}

/// A line for each series, with the axes named `[x, y]`.
pub fn lines(title: &str, axes: [&str; 2], series: &[Series<(f64, f64)>]) -> Result<String, PlotError> {
    page(title, 440, series, |area| {
        let points = || series.iter().flat_map(|series| &series.data);
        let mut chart = ChartBuilder::on(area)
            .margin(16)
            .x_label_area_size(44)
            .y_label_area_size(60)
            .build_cartesian_2d(span(points().map(|point| point.0)), span(points().map(|point| point.1)))?;
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0).label_style((FONT, 16)).x_desc(axes[0]).y_desc(axes[1]).draw()?;
        for (index, series) in series.iter().enumerate() {
            let line = LineSeries::new(series.data.iter().copied(), colour(index).filled().stroke_width(2));
            chart.draw_series(line.point_size(if series.data.len() <= 24 { 3 } else { 0 }))?;
        }
        Ok(())
    })
}

/// For each of `groups`, a bar of each series, from zero and with its value at its end.
pub fn bars(title: &str, axis: &str, groups: &[String], series: &[Series<f64>]) -> Result<String, PlotError> {
    let rows = (series.len() as f64 + 0.6) * groups.len() as f64;
    let longest = groups.iter().map(|group| group.chars().count()).max().unwrap_or(0);
    page(title, 110 + (rows * 17.0) as u32, series, |area| {
        let most = series.iter().flat_map(|series| &series.data).fold(1.0, |most, &value| value.max(most));
        let mut chart = ChartBuilder::on(area)
            .margin(16)
            .margin_left(24 + 7 * longest.min(60) as u32)
            .x_label_area_size(44)
            .build_cartesian_2d(0.0..most * 1.08, -rows..0.0)?;
        chart
            .configure_mesh()
            .disable_y_mesh()
            .max_light_lines(0)
            .label_style((FONT, 16))
            .x_desc(axis)
            .draw()?;
        let text = |text: String, (x, y), gap: i32| {
            let anchor = Pos::new(if gap < 0 { HPos::Right } else { HPos::Left }, VPos::Center);
            let (x, y) = chart.backend_coord(&(x, y));
            let (left, top) = area.get_base_pixel();
            area.draw(&Text::new(text, (x + gap - left, y - top), TextStyle::from((FONT, 16)).pos(anchor)))
        };
        for (place, group) in groups.iter().enumerate() {
            let top = -(series.len() as f64 + 0.6) * place as f64 - 0.3;
            text(label(group), (0.0, top - series.len() as f64 / 2.0), -8)?;
            for (index, series) in series.iter().enumerate() {
                let (Some(&value), y) = (series.data.get(place), top - index as f64) else { continue };
                chart
                    .plotting_area()
                    .draw(&Rectangle::new([(0.0, y), (value, y - 0.9)], colour(index).filled()))?;
                text(format!("{value:.1}"), (value, y - 0.45), 5)?;
            }
        }
        Ok(())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_stay_text() {
        let name = "<script>&\u{1}";
        let values =
            [Series { name: name.into(), data: vec![12.34] }, Series { name: "b".into(), data: vec![] }];
        let points = [Series { name: name.into(), data: vec![(1.0, 2.0)] }];
        let bars = bars(name, "x", &[name.into()], &values).unwrap();
        assert!(bars.contains("12.3"));
        for svg in [bars, lines(name, ["x", "y"], &points).unwrap()] {
            assert!(
                svg.contains("&lt;script&gt;&amp;") && !svg.contains("<script") && !svg.contains('\u{1}')
            );
        }
    }
}
