//! `top`: rates, peerings and alerts on one screen.

use std::collections::VecDeque;
use std::io::IsTerminal;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bgp_inspect_engine::records::{Alert, Ends, MessageKind, PeeringReport, PeeringState, Record, Severity, Summary};
use bgp_inspect_output::control::{Ask, Request, ShowRequest, Socket};
use bgp_inspect_output::show::{Among, MessageFilter, Peer, Rendering};
use bgp_inspect_output::text::{peerings, status};
use bgp_inspect_wire::words::{counted, grouped, join};
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Borders, Paragraph, RenderDirection, Row, Sparkline, Table, TableState};
use ratatui::{DefaultTerminal, Frame};

const INTERVAL: Duration = Duration::from_secs(1);
const RATES: [&str; 4] = ["packets/s", "BGP packets/s", "UPDATEs/s", "findings/s"];
const HISTORY: usize = 256;
/// The messages of one peering that can be scrolled through.
const MESSAGES: usize = 500;
/// The table's columns after those of `sessions`, the order in which all give way on a narrow screen, and the least
/// room for the last error.
const COUNTS: [&str; 2] = ["UPDATES", "FINDINGS"];
const DISPENSABLE: [usize; 10] = [3, 12, 4, 13, 5, 1, 8, 10, 9, 2];
const LAST_ERROR: usize = 11;
const LAST_ERROR_WIDTH: usize = 22;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Pane {
    #[default]
    Overview,
    Messages,
    Details,
}

#[derive(Default)]
struct Dashboard {
    summary: Summary,
    peerings: Vec<PeeringReport>,
    alerts: Vec<Alert>,
    /// The latest totals and when they were read, and the rates with the newest first.
    totals: Option<(Instant, [u64; 4])>,
    rates: [VecDeque<u64>; 4],
    table: TableState,
    pane: Pane,
    /// What an open pane shows of the selected peering, and how far it is scrolled from its start and to the right.
    text: Vec<String>,
    scroll: (usize, u16),
    keepalives: bool,
    problem: Option<String>,
}

pub fn run(socket: &Path) -> Result<()> {
    let mut screen = Dashboard::default();
    screen.refresh(socket)?;
    ensure!(std::io::stdout().is_terminal(), "`top` needs a terminal: use `stats --watch` in a pipe");
    let result = screen.show(&mut ratatui::try_init()?, socket);
    ratatui::restore();
    result
}

impl Dashboard {
    fn refresh(&mut self, socket: &Path) -> Result<()> {
        let requests = [Request::Stats, Request::Peerings, Request::Alerts { all: false }];
        let answers = requests.iter().map(|request| Socket(socket).all(request)).collect::<Result<Vec<_>, _>>()?;
        let selected = self.selected().map(|peering| peering.ends.place());
        self.peerings.clear();
        self.alerts.clear();
        for record in answers.into_iter().flatten() {
            match record {
                Record::Summary(summary) => self.summary = *summary,
                Record::Peering(peering) => self.peerings.push(*peering),
                Record::Alert(alert) => self.alerts.push(*alert),
                _ => {}
            }
        }
        self.table.select(self.peerings.iter().position(|peering| Some(peering.ends.place()) == selected).or(Some(0)));
        // Messages stand still while they are scrolled back.
        if self.pane != Pane::Messages || self.scroll.0 == 0 {
            self.text = self.read_pane(socket)?.lines().map(str::to_owned).collect();
        }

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

    fn selected(&self) -> Option<&PeeringReport> {
        self.peerings.get(self.table.selected()?)
    }

    fn read_pane(&self, socket: &Path) -> Result<String> {
        let Some(peering) = self.selected().filter(|_| self.pane != Pane::Overview) else { return Ok(String::new()) };
        let mut text = Vec::new();
        if self.pane == Pane::Details {
            for record in [Request::Sessions { explain: true }, Request::Events { after: 0, latest: None }]
                .iter()
                .map(|request| Socket(socket).all(request))
                .collect::<Result<Vec<_>, _>>()?
                .into_iter()
                .flatten()
            {
                match record {
                    Record::Session(session) if session.ends.place() == peering.ends.place() => {
                        status::session(&mut text, &session)?;
                    }
                    Record::Event(change) if change.ends.place() == peering.ends.place() => {
                        peerings::change(&mut text, &change)?;
                    }
                    _ => {}
                }
            }
            return Ok(String::from_utf8_lossy(&text).into_owned());
        }
        let peers = vec![Peer::Network(peering.ends.src.into(), peering.ends.interface.clone())];
        let kinds = MessageKind::ALL.into_iter().filter(|kind| self.keepalives || *kind != MessageKind::Keepalive);
        let filter = MessageFilter {
            among: Among { peers, ..Among::default() },
            kinds: kinds.collect(),
            ..MessageFilter::default()
        };
        let rendering = Rendering::Text { verbose: false, hex: false, colour: false };
        let request =
            ShowRequest { filter, rendering, follow: false, latest: Some(MESSAGES as u64), min_severity: None };
        let answer = Socket(socket).all(&Request::Show(Box::new(request)))?;
        let lines = answer
            .iter()
            .flat_map(|record| if let Record::Output { text } = record { text.as_str() } else { "" }.lines());
        Ok(join(lines.filter_map(|line| shortened(line, &peering.ends)), "\n"))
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
            let before = (self.pane, self.keepalives);
            let page = terminal.size()?.height.saturating_sub(4).cast_signed();
            match (key.code, self.pane) {
                (KeyCode::Char('c'), _) if key.modifiers.contains(KeyModifiers::CONTROL) => return Ok(()),
                (KeyCode::Char('q'), _) | (KeyCode::Esc, Pane::Overview) => return Ok(()),
                (KeyCode::Enter | KeyCode::Char('m'), Pane::Overview) | (KeyCode::Char('m'), _) => {
                    self.pane = Pane::Messages;
                }
                (KeyCode::Char('d'), _) => self.pane = Pane::Details,
                (KeyCode::Enter | KeyCode::Esc, _) => self.pane = Pane::Overview,
                (KeyCode::Char('a'), Pane::Messages) => self.keepalives ^= true,
                (KeyCode::Down | KeyCode::Char('j'), _) => self.step(1),
                (KeyCode::Up | KeyCode::Char('k'), _) => self.step(-1),
                (KeyCode::PageDown, _) => self.step(page),
                (KeyCode::PageUp, _) => self.step(-page),
                (KeyCode::Right | KeyCode::Char('l'), _) => self.scroll.1 = self.scroll.1.saturating_add(20),
                (KeyCode::Left | KeyCode::Char('h'), _) => self.scroll.1 = self.scroll.1.saturating_sub(20),
                _ => {}
            }
            if before != (self.pane, self.keepalives) {
                self.scroll = (0, 0);
                due = Instant::now();
            }
        }
    }

    /// Messages are scrolled from their end.
    fn step(&mut self, down: i16) {
        match self.pane {
            Pane::Overview if down < 0 => self.table.scroll_up_by(down.unsigned_abs()),
            Pane::Overview => self.table.scroll_down_by(down.unsigned_abs()),
            Pane::Messages => self.scroll.0 = self.scroll.0.saturating_add_signed((-down).into()),
            Pane::Details => self.scroll.0 = self.scroll.0.saturating_add_signed(down.into()),
        }
    }

    fn draw_pane(&mut self, frame: &mut Frame<'_>, title: &str, area: Rect) {
        let height = usize::from(area.height.saturating_sub(1));
        let is_log = self.pane == Pane::Messages;
        let hidden = self.text.len().saturating_sub(height);
        self.scroll.0 = self.scroll.0.min(hidden);
        let shown = self.text.iter().skip(if is_log { hidden - self.scroll.0 } else { self.scroll.0 }).take(height);
        let mut lines: Vec<Line<'_>> = shown
            .map(|text| if is_log && text.ends_with(']') { Line::from(&**text).yellow() } else { Line::from(&**text) })
            .collect();
        lines.extend(lines.is_empty().then(|| Line::from("Nothing of it is in memory.").dim()));
        frame.render_widget(Paragraph::new(lines).scroll((0, self.scroll.1)).block(section(title.to_owned())), area);
    }

    fn draw(&mut self, frame: &mut Frame<'_>) {
        let [title, body, help] =
            Layout::vertical([Constraint::Length(1), Constraint::Fill(1), Constraint::Length(1)]).areas(frame.area());
        frame.render_widget(self.title(), title);
        if let Some(peering) = self.selected().filter(|_| self.pane != Pane::Overview) {
            let title = peering.ends.to_string().replace('→', "↔");
            self.draw_pane(frame, &title, body);
            let keys = if self.pane == Pane::Messages { "a keepalives   d details" } else { "m messages" };
            return frame.render_widget(format!(" ↑↓←→ scroll   {keys}   Esc back   q quit").dim(), help);
        }
        let alert_rows = (2 * self.alerts.len().min(1000) as u16 + 1)
            .min(body.height.saturating_sub(self.peerings.len().min(1000) as u16 + 8).max(body.height / 3));
        let rate_rows = if body.height < 40 { 3 } else { 6 };
        let doubt = self.summary.sensor.as_ref().and_then(|sensor| sensor.unjudged.as_ref());
        let doubt = doubt.map(status::unjudged_lines).unwrap_or_default();
        let rows = |line: &String| (line.chars().count() as u16).div_ceil(body.width.saturating_sub(10).max(1));
        let doubt_rows = doubt.iter().map(rows).fold(0, u16::saturating_add).min(body.height / 2);
        let [rates, table, alerts, unjudged] = Layout::vertical([
            Constraint::Length(rate_rows),
            Constraint::Fill(1),
            Constraint::Length(alert_rows),
            Constraint::Length(doubt_rows),
        ])
        .areas(body);
        frame.render_widget(
            Paragraph::new(doubt.join("\n")).wrap(ratatui::widgets::Wrap { trim: false }).yellow(),
            unjudged,
        );
        let columns: [Rect; 4] = Layout::horizontal([Constraint::Fill(1); 4]).spacing(1).areas(rates);
        for ((name, rates), area) in RATES.into_iter().zip(&self.rates).zip(columns) {
            let block = section(format!("{} {name}", grouped(rates.front().copied().unwrap_or(0))));
            let line = Sparkline::default().block(block).data(rates).direction(RenderDirection::RightToLeft);
            frame.render_widget(line.cyan(), area);
        }
        self.draw_peerings(frame, table);
        self.draw_alerts(frame, alerts);
        frame.render_widget(" ↑↓ select   Enter messages   d details   q quit".dim(), help);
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

    fn draw_peerings(&mut self, frame: &mut Frame<'_>, area: Rect) {
        let cells = |peering: &PeeringReport| {
            let mut cells: Vec<String> =
                peerings::cells(peering).into_iter().chain([peering.updates, peering.findings].map(grouped)).collect();
            // The row says who it is about already.
            cells[LAST_ERROR] = cells[LAST_ERROR].replace(&format!("{} ", peering.ends.src), "it ");
            cells
        };
        let header: Vec<String> = peerings::COLUMNS.into_iter().chain(COUNTS).map(str::to_owned).collect();
        let rows: Vec<Vec<String>> = self.peerings.iter().map(cells).collect();
        let width =
            |column: usize| rows.iter().chain([&header]).map(|row| row[column].chars().count()).max().unwrap_or(0);
        let mut columns: Vec<(usize, usize)> =
            (0..header.len()).filter(|column| *column != LAST_ERROR).map(|column| (column, width(column))).collect();
        let needed = |columns: &[(usize, usize)]| {
            columns.iter().map(|(_, width)| width + 1).sum::<usize>() + width(LAST_ERROR).min(LAST_ERROR_WIDTH)
        };
        for dispensable in DISPENSABLE {
            if needed(&columns) > area.width.into() {
                columns.retain(|(column, _)| *column != dispensable);
            }
        }
        let row = |cells: &[String]| {
            Row::new(columns.iter().map(|(column, _)| *column).chain([LAST_ERROR]).map(|column| cells[column].clone()))
        };
        let styled = rows.iter().zip(&self.peerings).map(|(cells, peering)| match peering.standing.state {
            PeeringState::Up => row(cells),
            PeeringState::Down | PeeringState::Stalled => row(cells).red(),
            PeeringState::Failing | PeeringState::Unseen => row(cells).yellow(),
            PeeringState::Shutdown => row(cells).dim(),
        });
        let widths = columns.iter().map(|(_, width)| Constraint::Length(*width as u16)).chain([Constraint::Fill(1)]);
        let up = self.peerings.iter().filter(|peering| peering.standing.state == PeeringState::Up).count() as u64;
        let title = format!("{}, {} up", counted(self.peerings.len() as u64, "peering"), grouped(up));
        let spacing = if needed(&columns) + 4 * columns.len() <= area.width.into() { 2 } else { 1 };
        let table =
            Table::new(styled, widths).header(row(&header).bold()).column_spacing(spacing).block(section(title));
        frame.render_stateful_widget(table.row_highlight_style(Style::new().reversed()), area, &mut self.table);
    }

    fn draw_alerts(&self, frame: &mut Frame<'_>, area: Rect) {
        let lines = self.alerts.iter().flat_map(|alert| {
            let colour = if alert.severity == Severity::Error { Color::Red } else { Color::Yellow };
            let routes = if alert.prefixes == 0 { String::new() } else { counted(alert.prefixes, "prefix") };
            let place = alert.ends().map_or(String::new(), |ends| format!("{} → {}", ends.src, ends.dst));
            [
                Line::from(format!("{}  {}  {place}  {routes}", alert.severity, alert.rule)).fg(colour),
                Line::from(format!("  {}", alert.message)),
            ]
        });
        let silenced = status::silenced(&self.summary).map_or(String::new(), |text| format!("; {text}"));
        let title = format!("{} firing{silenced}", counted(self.alerts.len() as u64, "alert"));
        frame.render_widget(Paragraph::new(lines.collect::<Vec<_>>()).block(section(title)), area);
    }
}

/// A line of `show` with only the time of day and its direction, or `None` if it is of another peering.
fn shortened(line: &str, ends: &Ends) -> Option<String> {
    let [time, src, _, dst, rest] = line.splitn(5, ' ').collect::<Vec<_>>()[..] else { return None };
    let pair = [src, dst.split('%').next()?].map(|address| address.parse().ok());
    let way = if pair == [Some(ends.src), Some(ends.dst)] {
        "from"
    } else {
        Some("to  ").filter(|_| pair == [Some(ends.dst), Some(ends.src)])?
    };
    Some(format!("{} {way} {rest}", time.get(11..23)?))
}

fn section(title: String) -> Block<'static> {
    Block::new().borders(Borders::TOP).title(title + " ")
}
