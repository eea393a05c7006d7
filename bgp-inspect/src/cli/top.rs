//! `top`: rates, sessions and alerts on one screen.

use std::collections::VecDeque;
use std::io::IsTerminal;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Borders, Paragraph, RenderDirection, Row, Sparkline, Table, TableState};
use ratatui::{DefaultTerminal, Frame};

use crate::alerts::Alert;
use crate::config::Severity;
use crate::control::{self, Request};
use crate::engine::report::{SessionReport, Summary};
use crate::output::{Record, status};
use crate::words::{counted, grouped, join};

const INTERVAL: Duration = Duration::from_secs(1);
const RATES: [&str; 4] = ["packets/s", "BGP packets/s", "UPDATEs/s", "findings/s"];
const HISTORY: usize = 256;

#[derive(Default)]
struct Screen {
    summary: Summary,
    sessions: Vec<SessionReport>,
    alerts: Vec<Alert>,
    /// The latest totals and when they were read, and the rates with the newest first.
    totals: Option<(Instant, [u64; 4])>,
    rates: [VecDeque<u64>; 4],
    table: TableState,
    /// How far the selected session's details are scrolled, while they are open.
    details: Option<u16>,
    problem: Option<String>,
}

pub fn run(socket: &Path) -> Result<()> {
    let mut screen = Screen::default();
    screen.refresh(socket)?;
    ensure!(std::io::stdout().is_terminal(), "`top` needs a terminal: use `stats --watch` in a pipe");
    let result = screen.show(&mut ratatui::try_init()?, socket);
    ratatui::restore();
    result
}

impl Screen {
    fn refresh(&mut self, socket: &Path) -> Result<()> {
        let requests =
            [Request::Stats, Request::Sessions { explain: self.details.is_some() }, Request::Alerts { all: false }];
        let answers = requests.iter().map(|request| control::ask(socket, request)).collect::<Result<Vec<_>>>()?;
        let name = |session: &SessionReport| (session.ends.src, session.ends.dst, session.first);
        let selected = self.selected().map(name);
        (self.sessions, self.alerts) = Default::default();
        for record in answers.into_iter().flatten() {
            match record {
                Record::Summary(summary) => self.summary = *summary,
                Record::Session(session) => self.sessions.push(*session),
                Record::Alert(alert) => self.alerts.push(*alert),
                _ => {}
            }
        }
        self.table.select(self.sessions.iter().position(|session| Some(name(session)) == selected).or(Some(0)));

        let kernel = self.summary.kernel.clone().unwrap_or_default();
        let totals =
            [kernel.packets, kernel.bgp_packets, self.summary.messages.update, self.summary.findings.values().sum()];
        if self.totals.is_none_or(|(then, _)| then.elapsed() >= INTERVAL / 2)
            && let Some((then, before)) = self.totals.replace((Instant::now(), totals))
        {
            for (index, rates) in self.rates.iter_mut().enumerate() {
                rates.push_front(
                    (totals[index].saturating_sub(before[index]) as f64 / then.elapsed().as_secs_f64()).round() as u64,
                );
                rates.truncate(HISTORY);
            }
        }
        Ok(())
    }

    fn selected(&self) -> Option<&SessionReport> {
        self.sessions.get(self.table.selected()?)
    }

    fn show(&mut self, terminal: &mut DefaultTerminal, socket: &Path) -> Result<()> {
        let mut due = Instant::now() + INTERVAL;
        loop {
            if Instant::now() >= due {
                self.problem = self.refresh(socket).err().map(|error| error.to_string());
                due = Instant::now() + INTERVAL;
            }
            terminal.draw(|frame| self.draw(frame))?;
            if !event::poll(due.saturating_duration_since(Instant::now()))? {
                continue;
            }
            let Event::Key(key) = event::read()? else { continue };
            match (key.code, &mut self.details) {
                (KeyCode::Char('c'), _) if key.modifiers.contains(KeyModifiers::CONTROL) => return Ok(()),
                (KeyCode::Char('q'), _) | (KeyCode::Esc, None) => return Ok(()),
                (KeyCode::Enter | KeyCode::Esc, Some(_)) => self.details = None,
                (KeyCode::Enter, None) => (self.details, due) = (Some(0), Instant::now()),
                (KeyCode::Down | KeyCode::Char('j'), Some(scroll)) => *scroll += 1,
                (KeyCode::Up | KeyCode::Char('k'), Some(scroll)) => *scroll = scroll.saturating_sub(1),
                (KeyCode::Down | KeyCode::Char('j'), None) => self.table.select_next(),
                (KeyCode::Up | KeyCode::Char('k'), None) => self.table.select_previous(),
                _ => {}
            }
        }
    }

    fn draw(&mut self, frame: &mut Frame<'_>) {
        let [title, body, help] =
            Layout::vertical([Constraint::Length(1), Constraint::Fill(1), Constraint::Length(1)]).areas(frame.area());
        frame.render_widget(self.title(), title);
        if let (Some(scroll), Some(session)) = (self.details, self.selected()) {
            let mut text = Vec::new();
            let _ = status::session(&mut text, session);
            let text = String::from_utf8_lossy(&text).into_owned();
            let scroll = scroll.min((text.lines().count() as u16).saturating_sub(body.height));
            self.details = Some(scroll);
            frame.render_widget(Paragraph::new(text).scroll((scroll, 0)), body);
            return frame.render_widget(" ↑↓ scroll   Enter back   q quit".dim(), help);
        }
        let alert_rows = (2 * self.alerts.len().max(1) as u16 + 1).min(body.height / 3);
        let [rates, sessions, alerts] =
            Layout::vertical([Constraint::Length(4), Constraint::Fill(1), Constraint::Length(alert_rows)]).areas(body);
        let columns: [Rect; 4] = Layout::horizontal([Constraint::Fill(1); 4]).spacing(1).areas(rates);
        for ((name, rates), area) in RATES.into_iter().zip(&self.rates).zip(columns) {
            let block = section(format!("{} {name}", grouped(rates.front().copied().unwrap_or(0))));
            let line = Sparkline::default().block(block).data(rates).direction(RenderDirection::RightToLeft);
            frame.render_widget(line.cyan(), area);
        }
        self.draw_sessions(frame, sessions);
        self.draw_alerts(frame, alerts);
        frame.render_widget(" ↑↓ select   Enter details   q quit".dim(), help);
    }

    fn title(&self) -> Line<'static> {
        if let Some(problem) = &self.problem {
            return Line::from(problem.clone()).red().bold();
        }
        let interfaces = self.summary.sensor.iter().flat_map(|sensor| &sensor.interfaces);
        let interfaces =
            join(interfaces.map(|i| format!("{} ({})", i.name, i.hook.as_deref().unwrap_or("DETACHED"))), ", ");
        let drops = self.summary.kernel.as_ref().map_or(0, |kernel| kernel.ring_drops);
        Line::from(format!(
            "bgp-inspect  {}, {}  {interfaces}",
            counted(drops, "ring drop"),
            counted(self.summary.gaps, "gap")
        ))
        .bold()
    }

    fn draw_sessions(&mut self, frame: &mut Frame<'_>, area: Rect) {
        let rows = self.sessions.iter().map(|session| {
            let total = |count: fn(&crate::engine::report::DirectionReport) -> u64| {
                format!("{:>9}", grouped(session.directions.iter().map(count).sum()))
            };
            let ends = &session.ends;
            let row = Row::new([
                ends.src_name.clone().unwrap_or_else(|| ends.src.to_string()),
                ends.dst_name.clone().unwrap_or_else(|| ends.dst.to_string()),
                ends.session_kind.to_string(),
                session.state.replace("established", "up"),
                total(|half| half.messages.update),
                total(|half| half.findings.values().sum()),
            ]);
            if session.state == "established" { row } else { row.dim() }
        });
        let widths = [
            Constraint::Fill(1),
            Constraint::Fill(1),
            Constraint::Length(15),
            Constraint::Length(7),
            Constraint::Length(9),
            Constraint::Length(9),
        ];
        let header = Row::new(["Between", "and", "Kind", "State", "  UPDATEs", " Findings"]).bold();
        let table =
            Table::new(rows, widths).header(header).block(section(counted(self.sessions.len() as u64, "session")));
        frame.render_stateful_widget(table.row_highlight_style(Style::new().reversed()), area, &mut self.table);
    }

    fn draw_alerts(&self, frame: &mut Frame<'_>, area: Rect) {
        let lines = self.alerts.iter().flat_map(|alert| {
            let colour = if alert.severity == Severity::Error { Color::Red } else { Color::Yellow };
            let routes = if alert.prefixes == 0 { String::new() } else { counted(alert.prefixes, "prefix") };
            let place = alert.ends().map_or_else(|| alert.message.clone(), ToString::to_string);
            [
                Line::from(format!("{}  {}  {routes}", alert.severity, alert.rule)).fg(colour),
                Line::from(format!("  {place}")),
            ]
        });
        let title = format!("{} firing", counted(self.alerts.len() as u64, "alert"));
        frame.render_widget(Paragraph::new(lines.collect::<Vec<_>>()).block(section(title)), area);
    }
}

fn section(title: String) -> Block<'static> {
    Block::new().borders(Borders::TOP).title(title + " ")
}
