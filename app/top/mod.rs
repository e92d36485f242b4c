//! `zcache top`: a live view of a running target. It keeps running while the target restarts.

mod view;
mod watch;
mod zone_map;

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};

use self::watch::Watch;
use crate::rpc::Client;

#[derive(clap::Args)]
pub struct Args {
    /// Milliseconds between two samples
    #[arg(long, value_name = "MS", default_value_t = 1000, value_parser = clap::value_parser!(u64).range(100..=3_600_000))]
    interval_ms: u64,
    #[command(flatten)]
    client: Client,
}

pub fn run(args: Args) -> Result<()> {
    ensure!(io::stdout().is_terminal(), "top needs a terminal; scripts can use `zcache status --json`");
    let mut watch = Watch::default();
    watch.sample(&args.client)?;
    let outcome = ratatui::try_init().and_then(|mut terminal| interact(&mut terminal, watch, &args));
    ratatui::restore();
    Ok(outcome?)
}

fn interact(terminal: &mut DefaultTerminal, mut watch: Watch, args: &Args) -> io::Result<()> {
    let interval = Duration::from_millis(args.interval_ms);
    let mut due = Instant::now() + interval;
    let mut trouble = None;
    loop {
        terminal.draw(|frame| view::draw(frame, &watch, trouble.as_deref()))?;
        if !event::poll(due.saturating_duration_since(Instant::now()))? {
            trouble = watch.sample(&args.client).err().map(|error| error.to_string());
            due = Instant::now() + interval;
        } else if let Event::Key(key) = event::read()? {
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return Ok(()),
                KeyCode::Down | KeyCode::Char('j') => watch.select(watch.selected + 1),
                KeyCode::Up | KeyCode::Char('k') => watch.select(watch.selected.saturating_sub(1)),
                _ => {}
            }
        }
    }
}
